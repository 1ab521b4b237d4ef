# How R expands and writes formulas, and which rows its subset() keeps.
source("../common.R")
set.seed(20)
pick <- function(choices) choices[sample.int(length(choices), 1)]

random_terms <- function(depth) {
  if (depth == 0) return(pick(c("a", "b", "c", "d", "e", "log(a)", "I(b^2)", ".")))
  part <- function() random_terms(sample.int(depth, 1) - 1)
  sign <- pick(c("+", "+", "+", "*", "*", ":", ":", "-", "/", "%in%", "^", "("))
  if (sign == "^") return(sprintf("(%s + %s)^%d", part(), part(), pick(2:3)))
  if (sign == "(") return(sprintf("(%s + %s)", part(), part()))
  paste(random_terms(depth - 1), sign, part())
}
formulas <- c(
  "y ~ 1", "y ~ 0 + a", "y ~ a - 1", "y ~ -1 + a", "y ~ a + 0 + 1", "y ~ a - 0", "y ~ a - (1 + b)",
  "y ~ a - (b - 1)", "y ~ -a + b", "y ~ b:a + a * b", "y ~ a * b - a", "y ~ a:a", "y ~ (a + 1):b",
  "y ~ . - a", "y ~ .^2", "y ~ d + .", "y ~ .:d", "log(y) ~ .", "I(y/a) ~ . + log(e)",
  "y ~ a + offset(log(b)) + offset(c)", "y ~ `blood pressure` * a", "y ~ (a + b + c + d)^3 - a:b:c",
  "y~ns(a,df=4)*b", "y~ns(a,3)", "y~ns(a,knots=c(1.5,20),Boundary.knots=c(-1,1e5))",
  "y~poly(a,2)+poly(b,degree=3,raw=TRUE)", "y~cut(a,c(-Inf,18,40,Inf),right=FALSE)+factor(b)",
  "y~I((a-1)/2*b^-1)+I(-a^2)+I(a%%2)+I(a%/%0.001)", "y~I(a>0.0001&!b<=100000|c==123456)",
  "y~I(a%in%c('x','y\"z'))+is.na(b)", "y~exp(a-97)+sqrt(abs(b))+log(c+0.5)",
  replicate(120, paste("y ~", random_terms(pick(2:4))))
)
columns <- data.frame(y = 1, c = 1, a = 1, b = 1, d = 1)
expanded <- function(text) {
  found <- suppressWarnings(terms(as.formula(text), data = columns))
  written <- paste(trimws(deparse(str2lang(text), width.cutoff = 500)), collapse = " ")
  labels <- paste(attr(found, "term.labels"), collapse = " + ")
  list(written = written, terms = labels, intercept = attr(found, "intercept") == 1)
}

rows <- study_table("colon")
rows$seen <- as.Date("2000-01-01") + rows$time
rows$seen[is.na(rows$differ)] <- NA
rows$rx[is.na(rows$nodes)] <- NA
conditions <- c(
  "age >= 60", "nodes < 3", "differ == 2", "differ != 2", "sex == 'F'", "rx != 'Obs'", "obstruct",
  "rx %in% c('Obs', 'Lev')", "differ %in% c(1, 3)", "nodes %in% 2:5", "differ %in% c(NA, 1)",
  "is.na(nodes)", "is.na(rx)", "is.na(nodes + differ)", "nodes > differ", "log(nodes) > 1",
  "sqrt(age - 50) < 3", "-age^2 / 100 + 2 * nodes < -30", "age %% 2 == 0", "surg == TRUE",
  "seen < '2003-06-01'", "seen >= as.Date('2005-01-01')", "50 < age", "differ == '3'",
  "(nodes > 2) + (differ > 1) >= 1", "1 / nodes < Inf"
)
random_filter <- function(depth) {
  if (depth == 0) return(pick(conditions))
  part <- function() random_filter(sample.int(depth, 1) - 1)
  sprintf(pick(c("%s & %s", "%s | %s", "!(%s & %s)", "!(%s | %s)", "%s & !%s")), part(), part())
}
filters <- c(conditions, paste0("!", conditions), replicate(80, random_filter(pick(1:3))))
# With the count, the sum of the rows' squared numbers all but identifies the set.
kept <- function(text) {
  numbers <- suppressWarnings(eval(str2lang(sprintf(
    "subset(cbind(rows, n = seq_len(nrow(rows))), as.logical(%s))$n", text
  ))))
  paste(length(numbers), sum(numbers^2))
}

older <- droplevels(subset(rows, age >= 50 & rx != "Lev" & seen > "2000-06-30"))
save_reference("language", list(
  formulas = sapply(unique(formulas), expanded, simplify = FALSE),
  filters = sapply(unique(filters), kept, simplify = FALSE),
  older = c(
    described(glm(status ~ age + rx + nodes, binomial, older, control = tight)),
    list(filtered_out = nrow(rows) - nrow(older))
  ),
  without_c = described(glm(status ~ age, binomial, rows[site_of(rows) != "c", ], control = tight)),
  precision = solve(cor(older[c("age", "nodes", "time")]))[, "age"]
))
