source("../common.R")

clustered <- function(fit, by) described(fit, sandwich::vcovCL(fit, by, type = "HC0"))
of_glm <- function(formula, family, rows = epil) {
  clustered(glm(formula, family, rows, control = tight), rows$subject)
}

epil <- transform(study_table("epil"), many = y > 4, more = y + 1, four = 4, some = pmin(y, 4))
ages <- epil$age
gaps <- subset(epil, !(period == 2 & subject %% 3 == 0))
counts <- MASS::glm.nb(y ~ trt + base + age, epil, control = tight)

# R has no Tweedie family of its own, but a variance function is all that the errors need.
tweedie <- quasipoisson()
tweedie$variance <- function(mu) mu^1.5
tweedie$dev.resids <- function(y, mu, wt) 4 * wt * (sqrt(y) - sqrt(mu))^2 / sqrt(mu)

save_reference("clusters", list(
  poisson = of_glm(y ~ trt + base + age, poisson),
  logistic = of_glm(many ~ trt + base + age, binomial),
  probit = of_glm(many ~ trt + base + age, binomial("probit")),
  gamma = of_glm(more ~ trt + base + age, Gamma("log")),
  tweedie = of_glm(y ~ trt + base + age, tweedie),
  trials = of_glm(cbind(some, four - some) ~ trt + base + age, binomial),
  `negative-binomial` = clustered(counts, epil$subject),
  squared = clustered(lm(y ~ trt + base + age, epil), epil$subject),
  weighted = clustered(lm(y ~ trt + base + age, epil, weights = period), epil$subject),
  gaps = of_glm(y ~ trt + base + age, poisson, gaps),
  # One name at two sites is two clusters.
  by_age = clustered(lm(y ~ trt + base, epil), interaction(site_of(epil, "subject"), ages, drop = TRUE))
))
