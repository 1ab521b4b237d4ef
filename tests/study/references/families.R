source("../common.R")
suppressMessages(library(MASS))

# test_families.py adds the same columns.
seizures <- transform(study_table("epil"), weight = 1 + subject %% 3, log_base = log(base))
seizures$amount <- seizures$y * seizures$age / 7
seizures$cost <- seizures$amount + seizures$base / 3
seizures$days <- seizures$y + seizures$base
absences <- study_table("quine")

with_sandwich <- function(fit, more = list()) {
  robust <- by_name(fit, sqrt(diag(sandwich::sandwich(fit))))
  p <- by_name(fit, coef(summary(fit))[, 4])
  c(described(fit), list(sandwich = robust, p = p, predictions = head(unname(fitted(fit)))), more)
}

dispersed <- function(fit) with_sandwich(fit, list(dispersion = summary(fit)$dispersion))

negative_binomial <- function(fit) {
  # glm.nb stops its search for theta at a fixed 1e-4, and takes the error from the step before.
  theta <- theta.ml(fit$y, fitted(fit), weights = fit$prior.weights, limit = 100, eps = 1e-10)
  stopifnot(abs(theta / fit$theta - 1) < 1e-7)
  with_sandwich(fit, list(theta = fit$theta, theta_standard_error = attr(theta, "SE")))
}

tweedie <- function(power) statmod::tweedie(var.power = power, link.power = 0)

# glm stops on the deviance, where Fisher scoring may have only half of the estimates' digits.
fitted_to <- function(formula, family, weighted = FALSE) {
  rows <- if (weighted) seizures else transform(seizures, weight = 1, log_base = 0)
  fit <- NULL
  for (again in 1:10) {
    fit <- glm(formula, family, rows, weight, offset = log_base, start = coef(fit), control = tight)
  }
  fit
}
weighted <- function(formula, family) fitted_to(formula, family, weighted = TRUE)
grouped <- cbind(y, days - y) ~ trt + age + period

save_reference("families", list(
  gamma = dispersed(fitted_to(cost ~ trt + age + period, Gamma("log"))),
  gamma_weighted = dispersed(weighted(cost ~ trt + age + period, Gamma("log"))),
  tweedie = dispersed(fitted_to(amount ~ trt + age + period, tweedie(1.5))),
  tweedie_weighted = dispersed(weighted(amount ~ trt + age + period, tweedie(1.2))),
  negative_binomial = negative_binomial(glm.nb(y ~ trt + age + period, seizures, control = tight)),
  negative_binomial_weighted = negative_binomial(
    glm.nb(y ~ trt + age + period + offset(log_base), seizures, weights = weight, control = tight)
  ),
  logistic = with_sandwich(fitted_to(grouped, binomial)),
  logistic_weighted = with_sandwich(weighted(grouped, binomial)),
  probit = with_sandwich(fitted_to(grouped, binomial("probit"))),
  probit_weighted = with_sandwich(weighted(grouped, binomial("probit"))),
  quine = negative_binomial(glm.nb(Days ~ Eth + Sex + Age + Lrn, absences, control = tight)),
  of_a_formula = negative_binomial(
    glm.nb(y ~ trt * age + offset(log(base)), seizures, subset = period > 1, control = tight)
  ),
  esoph = described(
    glm(cbind(ncases, people - ncases) ~ agegp + alcgp, binomial, study_table("esoph"), control = tight)
  )
))
