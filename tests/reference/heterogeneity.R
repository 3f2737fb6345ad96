# Writes heterogeneity_data.csv and heterogeneity.csv.
# Run in this folder: Rscript heterogeneity.R   (R 4.5.3, grf 2.6.1)
library(grf)
set.seed(7)
n <- 600
# Both arms have the same covariates. Otherwise crsstat's slopes differ from grf's by a share of
# about 1 / n, as they allow for each arm's estimated mean.
d <- merge(data.frame(x = round(rnorm(n / 2), 1), z = sample(7, n / 2, replace = TRUE)), data.frame(t = 0:1))
d$y <- round(d$t * (0.3 + 0.5 * d$x) + rnorm(n), 2)
write.csv(d, "heterogeneity_data.csv", row.names = FALSE)

# The doubly robust scores of a trial whose outcome model is each arm's mean.
means <- tapply(d$y, d$t, mean)
d$score <- as.vector(diff(means) + (4 * d$t - 2) * (d$y - means[d$t + 1]))

# A forest whose scores are these: it predicts the overall effect for everyone.
forest <- causal_forest(d[c("x", "z")], d$y, d$t, Y.hat = rep(mean(means), n), W.hat = 0.5, num.trees = 50)
forest$predictions[] <- diff(means)
stopifnot(max(abs(get_scores(forest) - d$score)) < 1e-6)
slopes <- best_linear_projection(forest, d[c("x", "z")])[c("x", "z"), ]

out <- data.frame(what = rownames(slopes), estimate = slopes[, 1], std_error = slopes[, 2])
for (target in c("AUTOC", "Qini")) for (copies in c(1, 4)) {
  rate <- rank_average_treatment_effect.fit(rep(d$score, copies), rep(d$x, copies), toupper(target), R = 2000)
  what <- if (copies == 1) target else paste(target, "of four copies")
  out <- rbind(out, data.frame(what, estimate = rate$estimate, std_error = rate$std.err))
}
write.csv(out, "heterogeneity.csv", row.names = FALSE)
