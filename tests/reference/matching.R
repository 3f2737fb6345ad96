# Writes matching_data.csv and matching.csv.
# Run in this folder: Rscript matching.R   (R 4.5.3, Matching 4.10-15)
suppressMessages(library(Matching))
set.seed(8)
n <- 300
# Few distinct values, so that many matches tie.
d <- data.frame(age = sample(18:40, n, TRUE), educ = sample(8:14, n, TRUE), married = rbinom(n, 1, 0.3))
d$t <- rbinom(n, 1, plogis((d$age - 32) / 10))
d$y <- round(d$age / 10 + d$t * (1 + d$married) + rnorm(n), 2)
write.csv(d, "matching_data.csv", row.names = FALSE)
out <- lapply(c("ate", "att"), function(estimand) {
  fit <- Match(d$y, d$t, d[c("age", "educ", "married")], estimand = toupper(estimand))
  data.frame(estimand, estimate = c(fit$est), std_error = fit$se)
})
write.csv(do.call(rbind, out), "matching.csv", row.names = FALSE)
