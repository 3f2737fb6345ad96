# R's model.matrix, learned on people.csv, for its first six rows and two new ones, into formulas.csv.
# Run in this folder: Rscript formulas.R   (R 4.2.2)
library(splines)
d <- read.csv("people.csv")
new <- d[1:8, ]
new$age[7:8] <- c(5, 99)
formulas <- c(
  "factor(k)", "as.factor(k) + region", "I(k^2)", "I(-k^2 + 2^-k)", "log(edu.years)",
  "log(inc, 10) + log(inc, base = 2) + sqrt(inc) + exp(age / 100)",
  "I(age > 40 & k == 1 | region == 'south')", "I(age > 40 | k == 1 & region == 'south')",
  "I(!k == 1 & age > 40)", "I(region %in% c('east', 'south'))", "I(k %in% 2:3)",
  "I(age + k %in% c(1L, 2L))", "I(k %in% c(1, 2) == FALSE)", "I(3 * age %% 7)",
  "I((3 * age) %% 7)", "I(age %/% 7 * 2 + 100 / age %/% 4 %% 30)", "I(-age %% 7)",
  "ns(age, 3)", "ns(age, df = 5)", "ns(age, knots = c(30, 60))", "ns(age)", "bs(age)",
  "bs(age, df = 5)", "bs(age, knots = c(30, 60), degree = 2)", "poly(age, 3)",
  "poly(age, degree = 2, raw = TRUE)", "scale(age)", "scale(age, scale = FALSE)",
  "scale(age, center = FALSE)", "scale(age, center = 40, scale = 10)",
  "relevel(factor(region), ref = 'south')", "relevel(factor(k), ref = '3')",
  "factor(k, levels = c(4, 3, 2, 1))", "cut(age, c(0, 30, 60, Inf))",
  "cut(k, c(1, 2, 4), include.lowest = TRUE)", "cut(k, c(1, 2, 5), right = FALSE)",
  "ifelse(age > 40, inc, 0)", "pmin(age, 50) + pmax(inc, age)", "round(inc / 7, digits = 1)",
  "as.numeric(age > 40)", "age * region", "age:region", "(age + inc + k)^2", "region / age",
  "age * inc - age", "ns(age, 2) * region", "factor(k) * region"
)
rows <- lapply(formulas, function(text) {
  fitted <- model.frame(as.formula(paste("~", text)), d)
  # predict() cannot redo relevel() on rows that lack the level, so those rows come along.
  frame <- suppressWarnings(model.frame(terms(fitted), rbind(new, d)))
  matrix <- model.matrix(terms(fitted), frame)[1:8, -1, drop = FALSE]
  data.frame(formula = text, column = colnames(matrix), signif(t(matrix), 12))
})
write.csv(do.call(rbind, rows), "formulas.csv", row.names = FALSE)
