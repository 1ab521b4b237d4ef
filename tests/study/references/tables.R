source("../common.R")

statistics <- function(x) {
  known <- x[!is.na(x)]
  found <- list(values = length(known), missing = sum(is.na(x)))
  if (is.factor(x)) {
    return(c(found, list(levels = as.list(table(known)), percentages = as.list(100 * proportions(table(known))))))
  }
  c(found, list(mean = mean(known), sd = sd(known), quartiles = unname(quantile(known, 1:3 / 4))))
}

table_one <- function(rows, by, columns) {
  lapply(rows[columns], function(x) list(overall = statistics(x), groups = lapply(split(x, rows[[by]]), statistics)))
}

# Fitted on `old` and scored on `new`, whose prior weights are `weights`.
scores <- function(formula, family, old, new, weights = rep(1, nrow(new))) {
  fit <- glm(formula, family, old, control = tight)
  e <- predict(fit, new)
  y <- model.response(model.frame(formula, new, na.action = na.pass))
  if (is.matrix(y)) y <- y[, 1] / rowSums(y)
  known <- !is.na(e)
  e <- e[known]
  y <- y[known]
  w <- weights[known]
  mu <- family$linkinv(e)
  refit <- function(form) coef(suppressWarnings(glm(form, family, weights = w, control = tight)))
  found <- list(
    rows = length(y),
    deviance = sum(family$dev.resids(y, mu, w)),
    observed = weighted.mean(y, w),
    expected = weighted.mean(mu, w),
    intercept = refit(y ~ offset(e))[[1]],
    slope = refit(y ~ e)[[2]]
  )
  if (family$family != "binomial") {
    return(c(found, rmse = sqrt(weighted.mean((y - mu)^2, w))))
  }
  events <- rep(round(e, 10), round(w * y))
  others <- rep(round(e, 10), round(w * (1 - y)))
  pairs <- wilcox.test(events, others, exact = FALSE)$statistic[[1]]
  c(found, auc = pairs / length(events) / length(others), brier = weighted.mean(y * (1 - mu)^2 + (1 - y) * mu^2, w))
}

colon <- study_table("colon")
esoph <- study_table("esoph")
epil <- study_table("epil")
men <- subset(colon, sex == "M")
women <- subset(colon, sex == "F")
shown <- c("sex", "age", "obstruct", "nodes", "time")
save_reference("tables", list(
  colon = table_one(colon, "rx", shown),
  older = table_one(subset(colon, age >= 50), "status", c("rx", "age", "nodes")),
  logistic = scores(status ~ rx + age * obstruct + log(nodes + 1), binomial(), men, women),
  probit = scores(status ~ rx + obstruct, binomial("probit"), men, women),
  squared = scores(log(time) ~ rx + poly(age, 2) + nodes, gaussian(), men, women),
  gamma = scores(time ~ rx + nodes, Gamma("log"), men, women),
  poisson = scores(y ~ trt + age + offset(log(base)), poisson(), subset(epil, period < 3), subset(epil, period >= 3)),
  trials = scores(cbind(ncases, people - ncases) ~ alcgp + tobgp, binomial(), esoph, esoph, esoph$people)
))
