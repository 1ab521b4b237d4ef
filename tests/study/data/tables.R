# Writes the tables in this folder. Run it from here: Rscript tables.R

save_table <- function(name, rows) {
  # The packages sort their rows, often by the outcome, and sites are runs of rows.
  set.seed(1)
  rows <- rows[sample(nrow(rows)), ]
  write.csv(rows, paste0(name, ".csv"), row.names = FALSE, quote = FALSE, na = "")
}

birthwt <- MASS::birthwt
birthwt$race <- c("white", "black", "other")[birthwt$race]
save_table("birthwt", birthwt)

colon <- subset(survival::colon, etype == 2, -c(id, study, etype, node4))
colon$sex <- c("F", "M")[colon$sex + 1]
save_table("colon", colon)

save_table("bacteria", MASS::bacteria[c("y", "trt", "week", "ID")])
save_table("cbpp", lme4::cbpp)
save_table("chicks", as.data.frame(datasets::ChickWeight))
save_table("epil", MASS::epil[c("y", "trt", "base", "age", "subject", "period")])
save_table("esoph", transform(datasets::esoph, people = ncases + ncontrols, ncontrols = NULL))
save_table("housing", MASS::housing)
save_table("quine", MASS::quine)
save_table("cgd", survival::cgd[c("id", "treat", "age", "inherit", "tstart", "tstop", "status")])
