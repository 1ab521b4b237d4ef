# What the scripts in references/ share. Run one from that folder: Rscript NAME.R

# R's defaults stop well short of the digits that the tests compare.
tight <- glm.control(epsilon = 1e-13, maxit = 200)

# Text becomes factors whose levels are sorted by code point, as splitfit sorts them.
study_table <- function(name) {
  Sys.setlocale("LC_COLLATE", "C")
  read.csv(file.path("..", "data", paste0(name, ".csv")), na.strings = "", stringsAsFactors = TRUE)
}

# Each row's site, as `cut` in harness.py deals them. Rows that share a value of `by` stay together.
site_of <- function(rows, by = NULL) {
  unit <- if (is.null(by)) seq_len(nrow(rows)) else match(rows[[by]], unique(rows[[by]]))
  ends <- (max(unit) * c(55, 85)) %/% 100
  factor(c("a", "b", "c")[1 + (unit > ends[1]) + (unit > ends[2])])
}

# The names of a fit's coefficients as splitfit spells them: sexM is sex=M.
our_names <- function(fit, names) {
  for (column in names(fit$xlevels)) {
    for (level in fit$xlevels[[column]]) {
      names <- vapply(strsplit(names, ":", fixed = TRUE), function(parts) {
        parts[parts == paste0(column, level)] <- paste0(column, "=", level)
        paste(parts, collapse = ":")
      }, "")
    }
  }
  names
}

by_name <- function(fit, values) as.list(setNames(values, our_names(fit, names(values))))

described <- function(fit, covariance = vcov(fit)) {
  list(
    estimates = by_name(fit, coef(fit)),
    errors = by_name(fit, sqrt(diag(covariance))),
    rows = nobs(fit),
    deviance = deviance(fit),
    log_likelihood = as.numeric(logLik(fit)),
    aic = AIC(fit)
  )
}

# An argument names another file to write, as the test of these scripts does.
save_reference <- function(name, values) {
  path <- c(commandArgs(trailingOnly = TRUE), paste0(name, ".json"))[1]
  jsonlite::write_json(values, path, auto_unbox = TRUE, digits = I(12), pretty = TRUE, na = "null")
}
