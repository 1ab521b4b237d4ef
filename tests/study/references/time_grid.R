source("../common.R")
library(survival)

settled <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
up <- function(time, step) ceiling(time / step) * step
# The steps that the default policy leaves of colon's 30 days. The last takes all later times.
steps <- jsonlite::read_json("merged_steps.json", simplifyVector = TRUE)
onto <- function(time, ends) ends[pmin(findInterval(time, ends, left.open = TRUE) + 1, length(ends))]

of_curve <- function(formula, rows) {
  fit <- survfit(formula, rows)
  shown <- summary(fit, censored = TRUE)
  list(
    time = shown$time, at_risk = shown$n.risk, events = shown$n.event, censored = shown$n.censor,
    survival = shown$surv, standard_error = shown$std.err, lower = shown$lower, upper = shown$upper,
    median = unname(shown$table[c("median", "0.95LCL", "0.95UCL")])
  )
}
by_arm <- function(rows) {
  test <- survdiff(Surv(time, status) ~ rx, rows)
  curves <- lapply(split(rows, rows$rx), of_curve, formula = Surv(time, status) ~ 1)
  list(curves = curves, statistic = test$chisq, p = test$pvalue, expected = test$exp)
}
breslow <- function(formula, rows, ...) {
  fit <- do.call(coxph, list(formula, rows, ..., ties = "breslow", control = settled))
  list(
    estimates = by_name(fit, coef(fit)),
    errors = by_name(fit, setNames(sqrt(diag(vcov(fit))), names(coef(fit)))),
    events = fit$nevent,
    log_likelihood = fit$loglik[2],
    likelihood_ratio = 2 * diff(fit$loglik)
  )
}

colon <- transform(study_table("colon"), w = 0.5 + age %% 7 / 3, shift = extent / 4)
monthly <- transform(colon, time = up(time, 30))
merged <- transform(monthly, time = onto(time, steps$cox))
curved <- monthly
for (arm in levels(colon$rx)) {
  dead <- colon$rx == arm & colon$status == 1
  alive <- colon$rx == arm & colon$status == 0
  curved$time[dead] <- onto(monthly$time[dead], steps$events)
  curved$time[alive] <- onto(monthly$time[alive], steps$censored[[arm]])
}
# A row that enters and leaves in one step is at risk in it.
cgd <- transform(study_table("cgd"), tstop = up(tstop, 7))
cgd$tstart <- pmin(up(cgd$tstart, 7), cgd$tstop - 7)
infections <- Surv(tstart, tstop, status) ~ treat + age

deaths <- Surv(time, status) ~ rx + sex + age + nodes
patient <- data.frame(rx = "Obs", sex = "M", age = 60, nodes = 3)
plain <- coxph(deaths, monthly, ties = "breslow", control = settled)
ridged <- coxph(
  Surv(time, status) ~ ridge(age, obstruct, extent, theta = 0.05 * nrow(colon), scale = FALSE),
  monthly, ties = "breslow", control = settled
)

save_reference("time_grid", list(
  by_arm = by_arm(transform(colon, time = up(time, 365))),
  merged_curves = by_arm(curved),
  older = of_curve(Surv(time, status) ~ 1, transform(subset(colon, age > 60), time = up(time, 1200))),
  entries = of_curve(Surv(tstart, tstop, status) ~ 1, cgd),
  plain = breslow(deaths, monthly),
  survival = summary(survfit(plain, patient), times = c(365, 1825))$surv,
  merged = breslow(deaths, merged),
  weighted = breslow(
    update(deaths, . ~ . + offset(shift)), monthly, weights = monthly$w, robust = TRUE
  ),
  merged_weighted = breslow(
    update(deaths, . ~ . + offset(shift)), merged, weights = merged$w, robust = TRUE
  ),
  formula = breslow(Surv(time, status) ~ sex * age + log(nodes + 1), monthly),
  clustered = breslow(infections, cgd, cluster = cgd$id),
  ridge = unname(coef(ridged))
))
