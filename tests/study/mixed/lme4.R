# lme4's fits, run to the digits that the tests compare. Source it after common.R.
suppressMessages(library(lme4))

close <- list(rhobeg = 1e-2, rhoend = 1e-11, maxfun = 1e5)

linear_mixed <- function(formula, rows, reml = TRUE) {
  control <- lmerControl("bobyqa", optCtrl = close, check.scaleX = "ignore")
  mixed(suppressMessages(lmer(formula, rows, REML = reml, control = control)), 0)
}

general_mixed <- function(formula, rows, family) {
  control <- glmerControl("bobyqa", optCtrl = close, tolPwrss = 1e-13)
  fit <- suppressMessages(glmer(formula, rows, family, nAGQ = 25, control = control))
  y <- getME(fit, "y")
  n <- weights(fit)
  # Under quadrature glmer leaves out the saturated model's log-likelihood.
  poisson <- stats::family(fit)$family == "poisson"
  mixed(fit, sum(if (poisson) dpois(y, y, log = TRUE) else dbinom(round(n * y), n, y, log = TRUE)))
}

mixed <- function(fit, saturated) {
  named <- list(xlevels = lapply(Filter(is.factor, model.frame(fit)), levels))
  list(
    estimates = by_name(named, fixef(fit)),
    errors = by_name(named, setNames(sqrt(diag(as.matrix(vcov(fit)))), names(fixef(fit)))),
    covariance = unname(as.matrix(vcov(fit))),
    log_likelihood = as.numeric(logLik(fit)) + saturated,
    aic = AIC(fit) - 2 * saturated,
    random_sd = unname(attr(VarCorr(fit)[[1]], "stddev")),
    residual_sd = if (isLMM(fit)) sigma(fit) else NA,
    groups = unname(ngrps(fit)),
    rows = nobs(fit)
  )
}
