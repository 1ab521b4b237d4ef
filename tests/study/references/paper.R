source("../common.R")
library(splines)

births <- study_table("birthwt")
colon <- study_table("colon")
quine <- study_table("quine")
housing <- study_table("housing")
housing$Sat <- factor(housing$Sat, c("Low", "Medium", "High"))

# Wald's test of each term of several columns, by F if the fit has t.
joint <- function(fit, covariance = vcov(fit), freedom = Inf) {
  term <- attr(model.matrix(fit), "assign")
  several <- which(tabulate(term) > 1)
  setNames(lapply(several, function(each) {
    b <- coef(fit)[term == each]
    distance <- drop(b %*% solve(covariance[term == each, term == each], b))
    statistic <- if (is.finite(freedom)) distance / length(b) else distance
    p <- pf(distance / length(b), length(b), freedom, lower.tail = FALSE)
    list(statistic = statistic, df = length(b), p = p)
  }), attr(terms(fit), "term.labels")[several])
}

tabled <- function(fit, covariance = vcov(fit), freedom = Inf) {
  reach <- qt(0.975, freedom) * sqrt(diag(covariance))
  ratios <- function(values) by_name(fit, exp(values)[-1])
  list(
    ratio = ratios(coef(fit)),
    ratio_low = ratios(coef(fit) - reach),
    ratio_high = ratios(coef(fit) + reach),
    joint = joint(fit, covariance, freedom),
    null_deviance = fit$null.deviance
  )
}

white <- transform(births, race = relevel(race, "white"))
logistic <- glm(low ~ age + race * smoke + poly(lwt, 2), binomial, white, control = tight)
counts <- glm(Days ~ Eth + Age, poisson, quine, control = tight)
gamma <- glm(bwt ~ race + smoke, Gamma("log"), births, control = tight)
linear <- lm(bwt ~ race + lwt, births)

tested <- function(family, rows, test, ...) {
  fits <- lapply(list(...), glm, family, rows, control = tight)
  found <- do.call(anova, c(fits, test = test))
  list(
    deviance = found$`Resid. Dev`,
    df = found$Df[-1],
    statistic = found[[if (test == "F") "F" else "Deviance"]][-1],
    p = found[[ncol(found)]][-1]
  )
}

by_likelihood <- function(found, statistic, df, p) {
  list(df = found[[df]][-1], statistic = found[[statistic]][-1], p = found[[p]][-1])
}
dispersed <- function(formula) MASS::glm.nb(formula, quine, control = tight)
graded <- function(formula) {
  MASS::polr(formula, housing, Freq, Hess = TRUE, control = list(reltol = 1e-15, maxit = 1000))
}

# One model is within another if its columns add nothing to the other's rank.
sides <- c(
  "1", "age", "0 + age", "race", "0 + race", "age + race", "age * race", "age:race", "race + age:race",
  "age + lwt", "age:lwt", "age:lwt + age:race", "age + I(age^2)", "I(age^2)", "poly(age, 2)",
  "0 + poly(age, 2)", "poly(age, 3, raw = TRUE)", "poly(age, 2) * race", "log(age)",
  "ns(age, knots = 23, Boundary.knots = c(15, 35))",
  "ns(age, knots = c(20, 23), Boundary.knots = c(15, 35))",
  "ns(age, knots = c(20, 25, 28), Boundary.knots = c(15, 35))",
  "cut(age, c(0, 20, 99))", "cut(age, c(0, 20, 25, 99))", "cut(age, c(0, 18, 22, 25, 99))",
  "ftv", "factor(ftv)", "sqrt(ftv)"
)
designs <- lapply(paste("~", sides), function(side) model.matrix(as.formula(side), births))
rank <- function(x) qr(x)$rank
inside <- function(large) {
  I(sides[sapply(designs, function(x) rank(x) < rank(large) && rank(cbind(large, x)) == rank(large))])
}

seizures <- study_table("epil")
by_period <- glm(y ~ factor(period) + trt, poisson, seizures, control = tight)
satisfied <- graded(Sat ~ Infl + Type)
influence <- c("InflLow", "InflMedium")

save_reference("paper", list(
  logistic = tabled(logistic),
  robust = tabled(counts, sandwich::sandwich(counts)),
  gamma = tabled(gamma, freedom = df.residual(gamma)),
  clustered = tabled(by_period, sandwich::vcovCL(by_period, seizures$subject, type = "HC0")),
  ordinal = list(
    ratio = by_name(satisfied, exp(coef(satisfied))),
    joint = drop(coef(satisfied)[influence] %*% solve(vcov(satisfied)[influence, influence], coef(satisfied)[influence]))
  ),
  linear = list(
    f = drop1(linear, test = "F")["race", "F value"],
    p = drop1(linear, test = "F")["race", "Pr(>F)"],
    null_deviance = deviance(lm(bwt ~ 1, births))
  ),
  anova = list(
    logistic = tested(binomial, births, "LRT", low ~ lwt, low ~ lwt + race, low ~ lwt + race * smoke),
    squared = tested(gaussian, births, "F", bwt ~ lwt, bwt ~ lwt + race, bwt ~ lwt + race * smoke),
    gamma = tested(Gamma("log"), births, "F", bwt ~ lwt, bwt ~ lwt + race),
    tweedie = tested(statmod::tweedie(1.5, 0), quine, "F", Days ~ Eth, Days ~ Eth + Age),
    `negative-binomial` = by_likelihood(anova(dispersed(Days ~ Eth), dispersed(Days ~ Eth + Age)), 7, 6, 8),
    ordinal = by_likelihood(anova(graded(Sat ~ Infl), graded(Sat ~ Infl + Type)), 6, 5, 7),
    complete = tested(binomial, subset(colon, !is.na(nodes)), "LRT",
      status ~ rx + sex + age, status ~ rx + sex + age + nodes)
  ),
  contained = setNames(lapply(designs, inside), sides)
))
