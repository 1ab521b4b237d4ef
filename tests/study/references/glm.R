source("../common.R")

births <- study_table("birthwt")
save_reference("glm", list(
  logistic = described(glm(low ~ age + lwt + race + smoke, binomial, births, control = tight)),
  sites = as.list(table(site_of(births))),
  sites_by_subject = as.list(table(site_of(study_table("epil"), "subject")))
))
