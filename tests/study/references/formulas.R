source("../common.R")
library(splines)

births <- study_table("birthwt")
colon <- study_table("colon")
colon$site <- site_of(colon)
epil <- study_table("epil")

# R's labels have no sign between a factor and its level, so the tests compare them without.
fitted_by <- function(fit, new = NULL) {
  found <- described(fit)
  names(found$estimates) <- names(found$errors) <- names(coef(fit))
  if (!is.null(new)) found$predictions <- unname(predict(fit, new, type = "response"))
  found
}

# Ages and times beyond those of the fit, where a spline goes straight on.
new <- transform(colon[1:8, ], age = c(5, 18, 40, 55, 61, 70, 85, 110), site = "b")
complete <- colon[!is.na(colon$nodes), ]
logistic <- function(formula, rows = colon) fitted_by(glm(formula, binomial, rows, control = tight), new)
releveled <- transform(colon, rx = relevel(rx, "Obs"), site = relevel(site, "c"))

fits <- list(
  interactions = logistic(status ~ age * sex + log(nodes + 1) + I(age^2) + rx:sex),
  factors = logistic(status ~ factor(extent) + cut(age, c(-Inf, 45, 60.5, Inf)) * sex + I(nodes > 4)),
  no_intercept = logistic(status ~ 0 + age + rx * sex + sqrt(nodes)),
  polynomials = logistic(status ~ poly(age, 3) * sex + poly(nodes, 2, raw = TRUE), complete),
  given_knots = logistic(status ~ ns(age, knots = c(50, 65), Boundary.knots = c(30, 80)) + sex),
  # The knots that splitfit finds for ns(age, df = 4).
  pooled_knots = logistic(status ~ ns(age, knots = c(54, 62, 70), Boundary.knots = c(34, 80)) + rx),
  references = logistic(status ~ rx + age + site, releveled),
  site_slopes = logistic(status ~ age * site),
  response = fitted_by(lm(log(time) ~ exp(-nodes) + rx + offset(age / 100), colon), new),
  dot = fitted_by(lm(bwt ~ . - low - ftv + smoke:race, births)),
  offset = fitted_by(glm(y ~ trt * log(age) + offset(log(base)), poisson, epil, control = tight))
)

# Random formulas, for the rule on when a factor keeps all its levels, and the order of columns.
set.seed(20, sample.kind = "Rejection")
variables <- c(
  "rx", "sex", "age", "factor(surg)", "log(time)", "I(age > 60)", "poly(time, 2, raw = TRUE)",
  "cut(time, c(0, 1000, 1001.5, 4000), right = FALSE, include.lowest = TRUE)",
  "ns(age, knots = 60, Boundary.knots = c(25, 75))"
)
designs <- lapply(1:60, function(number) {
  used <- sample(variables, 4)
  terms <- replicate(sample(4, 1), paste(sample(used, sample(3, 1)), collapse = sample(c(":", ":", "*"), 1)))
  text <- paste("status ~", if (number %% 2) "0 +" else "", paste(terms, collapse = " + "))
  x <- model.matrix(as.formula(text), model.frame(as.formula(text), colon, drop.unused.levels = TRUE))
  x <- x[, colnames(x) != "(Intercept)", drop = FALSE]
  list(formula = text, last = tail(colnames(x), 1), sums = I(signif(unname(colSums(x * seq_len(nrow(x)))), 9)))
})

save_reference("formulas", c(fits, list(designs = designs)))
