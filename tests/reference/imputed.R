# Writes imputed_data.csv, .rds and .sav, as mice itself saves them, and imputed.csv.
# Run in this folder: Rscript imputed.R   (R 4.2.2, mice 3.15.0, haven 2.5.1)
suppressMessages(library(mice))
set.seed(4)
n <- 160
d <- data.frame(age = sample(20:69, n, replace = TRUE), t = rep(0:1, n / 2))
d$income <- round(rnorm(n, 40 + d$age / 4, 10))
d$y <- round(rnorm(n, 2 * d$t * (d$age > 45)), 1)
for (name in c("y", "income")) d[runif(n) < 0.15, name] <- NA

imputations <- mice(d, m = 4, method = "pmm", seed = 1, printFlag = FALSE)
write.csv(complete(imputations, "long", include = TRUE), "imputed_data.csv")
saveRDS(complete(imputations, "long"), "imputed_data.rds")
mids2spss(imputations, "imputed_data", path = ".", compress = FALSE, silent = TRUE)

# An effect, Welch's variance, and the two sums of Satterthwaite's degrees of freedom. Those come
# from the arms' sizes alone, as in Bell and McCaffrey (2002).
welch <- function(rows) {
  test <- t.test(y ~ I(1 - t), rows)
  sizes <- table(rows$t)
  unname(c(-diff(test$estimate), test$stderr^2, sum(1 / sizes), sum(1 / sizes^2 / (sizes - 1))))
}
frames <- complete(imputations, "all")
inside <- sapply(frames, function(frame) welch(frame[frame$income > 50, ]))
outside <- sapply(frames, function(frame) welch(frame[frame$income <= 50, ]))
groups <- list(
  subgroup = inside,
  rest = outside,
  overall = sapply(frames, welch),
  difference = inside + c(-1, 1, 1, 1) * outside
)
out <- lapply(names(groups), function(group) {
  figures <- groups[[group]]
  complete <- mean(figures[3, ]^2 / figures[4, ])
  # mice takes the complete data's degrees of freedom to be n - k.
  pooled <- pool.scalar(figures[1, ], figures[2, ], n = complete + 1, k = 1)
  data.frame(group, estimate = pooled$qbar, std_error = sqrt(pooled$t), df = pooled$df)
})
write.csv(do.call(rbind, out), "imputed.csv", row.names = FALSE)
