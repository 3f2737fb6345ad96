# Simulates people.csv, which the other scripts and the tests read.
# Run in this folder: Rscript people.R
set.seed(20240611)
n <- 600
school <- sample(40, n, replace = TRUE)
d <- data.frame(
  school,
  age = round(runif(n, 18, 80)),
  inc = round(exp(rnorm(n, 3.5, 0.6)), 2),
  edu.years = sample(8:18, n, replace = TRUE),
  k = sample(4, n, replace = TRUE),
  region = sample(c("east", "north", "south"), n, replace = TRUE),
  joined = as.Date("2019-01-01") + sample(0:900, n, replace = TRUE),
  w = round(runif(n, 0.3, 4), 2),
  treat = rbinom(n, 1, 0.5),
  held = as.integer(school <= 26)
)
index <- with(d, -1.5 + 0.02 * age + 0.4 * (region == "south") + rnorm(40, 0, 0.4)[school] +
  treat * (0.2 + 0.9 * (inc > 35)))
d$y <- rbinom(n, 1, plogis(index))
d$score <- round(index + rnorm(n) * (1 + d$treat), 3)
write.csv(d, "people.csv", row.names = FALSE)
