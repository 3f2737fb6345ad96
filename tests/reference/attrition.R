# Writes attrition_data.csv and attrition.csv: Lee's (2009) trimming, written out in base R.
# Run in this folder: Rscript attrition.R   (R 4.2.2)
set.seed(6)
n <- 800
d <- data.frame(age = sample(16:24, n, replace = TRUE), t = rbinom(n, 1, 0.6))
# The treated are seen more often among the old, and less often among the young.
seen <- runif(n) < ifelse((d$age > 19) == d$t, 0.9, 0.7)
# One decimal, so that outcomes tie at the cut.
d$y <- ifelse(seen, round(rnorm(n, 0.3 * d$t), 1), NA)
write.csv(d, "attrition_data.csv", row.names = FALSE, na = "")

# The mean of the first `share` of the values. The one at the cut counts in part.
first <- function(values, share) {
  weighted.mean(values, pmin(pmax(share * length(values) - seq_along(values) + 1, 0), 1))
}
lee <- function(rows) {
  rates <- tapply(!is.na(rows$y), rows$t, mean)
  ends <- Map(function(y, share) c(first(sort(y), share), first(rev(sort(y)), share)),
              split(rows$y, rows$t), min(rates) / rates)
  ends[["1"]] - rev(ends[["0"]])
}
inside <- lee(d[d$age > 19, ])
outside <- lee(d[d$age <= 19, ])
# The groups count by their people who would be seen in either arm.
# Each arm gives an estimate of a group's share of everyone, and the two are averaged.
always <- sapply(split(d, d$age <= 19), function(rows) {
  mean(table(rows$t) / table(d$t)) * min(tapply(!is.na(rows$y), rows$t, mean))
})
bounds <- rbind(
  subgroup = inside,
  rest = outside,
  overall = (always[1] * inside + always[2] * outside) / sum(always),
  difference = inside - rev(outside)
)
out <- data.frame(group = rownames(bounds), low = bounds[, 1], high = bounds[, 2])
write.csv(out, "attrition.csv", row.names = FALSE)
