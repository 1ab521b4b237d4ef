source("../common.R")
library(survival)

settled <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

of_coxph <- function(fit) {
  list(
    estimates = by_name(fit, coef(fit)),
    errors = by_name(fit, setNames(sqrt(diag(vcov(fit))), names(coef(fit)))),
    rows = fit$n,
    events = fit$nevent,
    log_likelihood = fit$loglik[2],
    deviance = -2 * fit$loglik[2],
    aic = AIC(fit),
    likelihood_ratio = summary(fit)$logtest[["test"]],
    p = summary(fit)$logtest[["pvalue"]]
  )
}

colon <- study_table("colon")
# Whole years tie up to a hundred deaths.
colon <- transform(colon, site = site_of(colon), years = ceiling(time / 365), w = 0.5 + age %% 7 / 3)
cgd <- study_table("cgd")
cgd$inherit <- relevel(cgd$inherit, "autosomal")
cgd$site <- site_of(cgd, "id")

by_site <- function(formula, rows, ...) {
  formula <- update(formula, . ~ . + strata(site))
  of_coxph(do.call(coxph, list(formula, rows, ..., control = settled)))
}
deaths <- Surv(time, status) ~ rx + sex + age + nodes
yearly <- Surv(years, status) ~ rx + sex + age + nodes
infections <- Surv(tstart, tstop, status) ~ treat + age + inherit

# ridge() takes theta/2 times the squared coefficients from the log-likelihood.
ridged <- coxph(
  Surv(years, status) ~ ridge(age, obstruct, extent, theta = 0.05 * nrow(colon), scale = FALSE) +
    strata(site),
  colon,
  control = settled
)

save_reference("cox", list(
  plain = by_site(deaths, colon),
  ties = by_site(yearly, colon),
  strata = by_site(update(yearly, . ~ . + strata(extent, surg)), colon),
  weights = by_site(yearly, colon, weights = colon$w, robust = FALSE),
  robust = by_site(yearly, colon, weights = colon$w, robust = TRUE),
  formula = by_site(
    Surv(time / 365, status) ~ sex * age + log(nodes + 1) + offset(obstruct) + strata(rx),
    subset(colon, age >= 40)
  ),
  entry = by_site(infections, cgd),
  cluster = by_site(infections, cgd, cluster = cgd$id),
  ridge = list(
    estimates = unname(coef(ridged)),
    objective = -ridged$loglik[2] / nrow(colon) + 0.05 * sum(coef(ridged)^2) / 2
  )
))
