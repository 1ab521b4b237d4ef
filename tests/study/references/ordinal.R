source("../common.R")
library(MASS)

# polr searches by BFGS, which leaves a small coefficient with five digits. Newton steps on R's own
# scores and Hessian give it the rest, but estfun ignores an offset.
settled <- function(formula, rows, ...) {
  fit <- do.call(polr, list(formula, rows, ..., Hess = TRUE, control = list(reltol = 0)))
  for (again in seq_len(if (is.null(model.offset(fit$model))) 4 else 0)) {
    start <- c(coef(fit), fit$zeta) + drop(vcov(fit) %*% colSums(sandwich::estfun(fit)))
    unmoved <- list(start = start, Hess = TRUE, control = list(maxit = 0))
    fit <- do.call(polr, c(list(formula, rows, ...), unmoved))
  }
  fit
}

of_polr <- function(fit, covariance = vcov(fit)) {
  errors <- sqrt(diag(covariance))
  c(described(fit, covariance[names(coef(fit)), names(coef(fit)), drop = FALSE]), list(
    thresholds = as.list(fit$zeta),
    threshold_errors = as.list(errors[names(fit$zeta)]),
    probabilities = unname(fitted(fit)[1:5, ])
  ))
}

housing <- study_table("housing")
housing$Sat <- factor(housing$Sat, c("Low", "Medium", "High"))

# Columns of a size near 1 suit polr's steps of 0.001.
colon <- transform(study_table("colon"), extent = factor(extent), decades = (age - 60) / 10)
spread <- settled(extent ~ rx + sex + decades + obstruct, colon)
epil <- transform(study_table("epil"), grade = factor(findInterval(y, c(2, 5, 10))), base = base / 30)
visits <- settled(grade ~ trt + base + period, epil)

save_reference("ordinal", list(
  housing = of_polr(settled(Sat ~ Infl + Type + Cont, housing, weights = housing$Freq)),
  colon = of_polr(spread),
  sandwich = of_polr(spread, sandwich::sandwich(spread)),
  offset = of_polr(settled(extent ~ sex + obstruct + offset(decades), colon)),
  formula = of_polr(settled(extent ~ sex * decades + log(nodes + 1), subset(colon, age >= 40))),
  cluster = of_polr(visits, sandwich::vcovCL(visits, epil$subject, type = "HC0"))
))
