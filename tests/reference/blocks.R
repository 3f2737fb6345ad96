# Writes blocks_data.csv and blocks.csv. Run from this folder, with estimatr, survival and sandwich.
library(estimatr)
library(survival)
set.seed(1)

study <- function(name, treated, controls, rows) {
  block <- rep(seq_along(treated), treated + controls)
  t <- unlist(Map(function(a, b) sample(rep(1:0, c(a, b))), treated, controls))
  class <- rep(seq_along(t), rows(length(t)))
  d <- data.frame(study = name, block = block[class], class = class, t = t[class])
  d$x <- round(rnorm(nrow(d)), 2)
  level <- 2 * (treated / (treated + controls) - 0.5) + rnorm(length(treated))
  d$y <- round(level[d$block] + d$t * (1 + d$x / 2) + rnorm(length(t))[class] + rnorm(nrow(d)), 2)
  d$high <- as.integer(d$y > 0.5)
  d$w <- sample(1:4, nrow(d), replace = TRUE)
  d
}
one <- function(n) rep(1, n)
several <- function(n) sample(2:6, n, replace = TRUE)
data <- rbind(
  study("blocks", sample(2:9, 30, TRUE), sample(2:9, 30, TRUE), one),
  study("pairs", rep(1, 120), rep(1, 120), one),
  study("blocked clusters", sample(2:4, 12, TRUE), sample(2:5, 12, TRUE), several),
  study("paired clusters", rep(1, 25), rep(1, 25), several)
)
write.csv(data, "blocks_data.csv", row.names = FALSE)

row <- function(study, what, estimate, error, df = NA) {
  data.frame(study, what, estimate = unname(estimate), std_error = unname(error), df = unname(df))
}
means <- function(study, what, fit) row(study, what, fit$coefficients, fit$std.error, fit$df)
out <- list()
for (name in unique(data$study)) {
  d <- data[data$study == name, ]
  if (grepl("clusters", name)) {
    out <- c(out, list(means(name, "overall", difference_in_means(y ~ t, d, block, class))))
    next
  }
  out <- c(out, list(means(name, "overall", difference_in_means(y ~ t, d, block))))
  d$A <- as.integer(d$x > 0)
  linear <- lm(y ~ t * A + x + factor(block), d)
  errors <- sqrt(diag(sandwich::vcovHC(linear, "HC1")))
  logit <- clogit(high ~ t * A + x + strata(block), d, method = "exact")
  for (term in c("t", "A", "t:A", "x")) {
    out <- c(out, list(
      row(name, paste("linear", term), coef(linear)[term], errors[term]),
      row(name, paste("clogit", term), coef(logit)[term], sqrt(diag(vcov(logit)))[term])
    ))
  }
}
write.csv(do.call(rbind, out), "blocks.csv", row.names = FALSE)
