source("../common.R")
library(survival)

settled <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

colon <- study_table("colon")
colon <- transform(colon, site = site_of(colon), years = ceiling(time / 365), w = 0.5 + age %% 7 / 3)
cgd <- study_table("cgd")
cgd$site <- site_of(cgd, "id")

by_site <- function(formula, rows, ...) {
  formula <- update(formula, . ~ . + strata(site))
  do.call(coxph, list(formula, rows, ..., control = settled, model = TRUE))
}

checked <- function(fit) {
  tests <- cox.zph(fit, transform = "identity")$table
  list(
    concordance = fit$concordance[["concordance"]],
    terms = sub("GLOBAL", "(overall)", rownames(tests)),
    statistic = unname(tests[, "chisq"]),
    df = unname(tests[, "df"]),
    p = unname(tests[, "p"])
  )
}

deaths <- by_site(Surv(time, status) ~ rx + sex + age + nodes, colon)
yearly <- Surv(years, status) ~ rx + sex * obstruct + strata(surg)

# A model of the men, scored on the women.
men <- by_site(Surv(time, status) ~ rx + age + obstruct + strata(surg), subset(colon, sex == "M"))
women <- subset(colon, sex == "F")
women$eta <- drop(model.matrix(~ rx + age + obstruct, women)[, -1] %*% coef(men))
scored <- coxph(Surv(time, status) ~ offset(eta) + strata(site, surg), women)

nested <- anova(
  by_site(Surv(time, status) ~ age, colon), by_site(Surv(time, status) ~ age + rx, colon)
)

colon$end <- 365 * colon$years
by_age <- coxph(Surv(end, status) ~ age, colon, ties = "breslow")
by_arm <- update(by_age, . ~ . + rx)

save_reference("hazards", list(
  plain = checked(deaths),
  ties = checked(by_site(yearly, colon)),
  weights = checked(by_site(yearly, colon, weights = colon$w)),
  computed = checked(by_site(Surv(time, status) ~ log(nodes + 1) + age + I(age^2), colon)),
  entry = checked(by_site(Surv(tstart, tstop, status) ~ treat + age + inherit, cgd)),
  predicted = unname(predict(deaths, head(colon, 5), type = "risk", reference = "zero")),
  scored = list(
    deviance = -2 * scored$loglik,
    events = sum(women$status),
    concordance = concordance(
      Surv(time, status) ~ eta + strata(site, surg), women, reverse = TRUE
    )$concordance
  ),
  shared = list(
    statistic = anova(by_age, by_arm)$Chisq[2],
    risks = 1 - c(summary(survfit(by_arm, head(colon, 3)), times = 1100)$surv)
  ),
  nested = list(statistic = nested$Chisq[2], df = nested$Df[2], p = nested[2, 4])
))
