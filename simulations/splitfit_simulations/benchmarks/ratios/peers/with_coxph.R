# Arguments: a file of doubles, column by column (site, time, event, features), and its rows.
library(survival)

arguments <- commandArgs(trailingOnly = TRUE)
rows <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), as.integer(arguments[2]))
site <- rows[, 1]
y <- Surv(rows[, 2], rows[, 3])
x <- rows[, -(1:3)]
rm(rows)

took <- system.time(fit <- coxph(y ~ x + strata(site)))
cat(sprintf("%.17g", c(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]], fit$loglik[2])))
