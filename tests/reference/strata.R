# Writes strata_data.csv and strata.csv.
# Run in this folder: Rscript strata.R   (R 4.2.2, survey 4.1-1)
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
set.seed(3)

# 24 states of two strata each. Every sixth stratum has three primary units, and the others two.
units <- ifelse(1:48 %% 6 == 0, 3, 2)
unit <- rep(seq_len(sum(units)), each = 14)
n <- length(unit)
d <- data.frame(stratum = rep(1:48, units)[unit], psu = sequence(units)[unit])
d$state <- (d$stratum + 1) %/% 2
d$w <- sample(1:9, n, replace = TRUE)
d$race <- sample(3, n, replace = TRUE)
d$old <- rbinom(n, 1, 0.4)
level <- rnorm(24, 0, 0.5)[d$state]
d$t <- rbinom(n, 1, 0.5 + 0.2 * tanh(level))
gain <- d$stratum %% 2 + 0.6 * d$old + rnorm(sum(units), 0, 0.4)[unit]
d$y <- rbinom(n, 1, plogis(level - 1 + 0.2 * d$race + d$t * gain))
write.csv(d, "strata_data.csv", row.names = FALSE)

# A stratum with one unit, a unit with no outcomes, and one with nobody from the subgroup.
label <- 10 * d$stratum + d$psu
thinned <- transform(d, y = ifelse(label == 62, NA, y), old = old * (label != 71))[label != 51, ]
design <- function(ids, data) svydesign(ids, strata = ~stratum, weights = ~w, nest = TRUE, data = data)
designs <- list(units = design(~psu, d), rows = design(~1, d), thinned = design(~psu, thinned))

out <- lapply(names(designs), function(case) {
  survey <- designs[[case]]
  df <- degf(survey)
  row <- function(what, term, formula, family) {
    table <- coef(summary(svyglm(formula, survey, family = family), df.resid = df))
    data.frame(case, what, estimate = table[term, 1], std_error = table[term, 2], p_value = table[term, 4], df)
  }
  rbind(
    row("overall", "t", y ~ t, gaussian()),
    row("difference", "t:old", y ~ t * old, gaussian()),
    row("race", "t:old", y ~ t * old + factor(race), quasibinomial()),
    row("state", "t:old", y ~ t * old + factor(state), quasibinomial())
  )
})
write.csv(do.call(rbind, out), "strata.csv", row.names = FALSE)
