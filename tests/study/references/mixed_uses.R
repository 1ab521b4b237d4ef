source("../common.R")

chicks <- study_table("chicks")
fixed <- lm(weight ~ Time, chicks)
small <- lme4::lmer(weight ~ Time + (1 | Chick), chicks, REML = FALSE)
large <- lme4::lmer(weight ~ Time + factor(Diet) + (1 | Chick), chicks, REML = FALSE)
tests <- anova(small, large, fixed)
typical <- unname(predict(large, re.form = NA))

save_reference("mixed_uses", list(
  variances = as.data.frame(lme4::VarCorr(large))$vcov,
  statistic = tests$Chisq[2:3],
  df = tests$Df[2:3],
  p = tests[2:3, "Pr(>Chisq)"],
  predicted = head(typical, 5),
  rmse = sqrt(mean((chicks$weight - typical)^2))
))
