source("../common.R")
source("../mixed/lme4.R")

chicks <- transform(study_table("chicks"), Diet = factor(Diet))
chicks$site <- site_of(chicks, "Chick")
weighed <- subset(chicks, Time >= 4)
births <- study_table("birthwt")
births$site <- site_of(births)
colon <- study_table("colon")
colon$site <- site_of(colon)
filled <- transform(colon, nodes = replace(nodes, is.na(nodes), mean(nodes, na.rm = TRUE)))
epil <- study_table("epil")
epil$site <- site_of(epil, "subject")
quine <- study_table("quine")
quine$site <- site_of(quine)
cbpp <- transform(study_table("cbpp"), period = factor(period))

save_reference("mixed", list(
  chicks = linear_mixed(weight ~ Time * Diet + (1 | Chick), weighed),
  chicks_ml = linear_mixed(weight ~ Time * Diet + (1 | Chick), weighed, reml = FALSE),
  chicks_curved = linear_mixed(log(weight) ~ poly(Time, 2) + (1 | Chick), weighed),
  chicks_no_intercept = linear_mixed(weight ~ 0 + Time + (1 | Chick), weighed),
  chicks_sites = linear_mixed(weight ~ Time + (1 | site), weighed),
  births = linear_mixed(bwt ~ age + race + smoke + (1 | site), births),
  colon = linear_mixed(age ~ sex + nodes + (1 | site), filled),
  colon_deaths = general_mixed(status ~ rx + nodes + (1 | site), colon, binomial),
  bacteria = general_mixed(y ~ trt + week + (1 | ID), study_table("bacteria"), binomial),
  cbpp = general_mixed(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial),
  epil = general_mixed(y ~ trt + period + offset(log(base)) + (1 | subject), epil, poisson),
  epil_sites = general_mixed(y ~ trt + site + (1 | subject), epil, poisson),
  quine = general_mixed(Days ~ Eth + Age + (1 | site), quine, poisson)
))
