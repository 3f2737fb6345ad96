# The gamma regression on the held-out rows of people.csv, into gamma.csv.
# Run in this folder: Rscript gamma.R   (R 4.2.2, sandwich 3.0-2, survey 4.1-1)
suppressPackageStartupMessages({library(sandwich); library(survey); library(splines)})
d <- subset(read.csv("people.csv"), held == 1)
d$joined <- as.Date(d$joined)
d$A <- as.numeric(d$inc > 35)
d$TA <- d$treat * d$A
d$wild <- replace(d$age, which(d$y == 1)[1], 1e7)
d$pure <- ifelse(d$y == 0 & d$k == 1 & d$age > 50, "z", d$region)
tight <- glm.control(epsilon = 1e-13, maxit = 100)

record <- function(y, terms, design, source, fit, covariance) {
  data.frame(y, terms, design, source, term = names(coef(fit)), estimate = coef(fit),
             std_error = sqrt(diag(covariance)))
}

one <- function(y, terms, design) {
  weighted <- grepl("weighted", design)
  clustered <- grepl("clustered", design)
  d$mass <- if (weighted) d$w else 1
  f <- as.formula(paste(y, "~ treat + A + TA +", terms))
  family <- if (y == "y") quasibinomial() else gaussian()
  fit <- if (y == "y") glm(f, family, d, weights = mass, control = tight) else lm(f, d, weights = mass)
  robust <- if (clustered) vcovCL(fit, d$school, type = "HC1") else vcovHC(fit, type = "HC1")
  plan <- svydesign(if (clustered) ~school else ~1, weights = ~mass, data = d)
  surveyed <- do.call(svyglm, list(f, plan, family = family, control = tight))
  rbind(record(y, terms, design, "sandwich", fit, robust),
        record(y, terms, design, "survey", surveyed, vcov(surveyed)))
}

rows <- list()
for (y in c("y", "score")) {
  for (design in c("plain", "weighted", "clustered", "weighted clustered")) {
    rows <- c(rows, list(one(y, "age + log(inc) + region", design)))
  }
}
for (terms in c("joined + I(inc * 1e9)", "age * region + ns(inc, 3)", "wild", "pure")) {
  rows <- c(rows, list(suppressWarnings(one("y", terms, "plain"))))
}
write.csv(do.call(rbind, rows), "gamma.csv", row.names = FALSE)
