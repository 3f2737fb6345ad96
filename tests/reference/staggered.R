# Writes staggered_data.csv and staggered.csv.
# Run in this folder: Rscript staggered.R   (R 4.5.3, did 2.5.1)
library(did)
set.seed(5)
n <- 180
units <- data.frame(unit = 1:n, x = sample(c(-1, 1), n, replace = TRUE), w = sample(4, n, replace = TRUE))
# A start of 0 is never. Units with x > 0 adopt earlier, so the groups mix their cohorts unalike.
units$start <- sapply(units$x, function(x) sample(c(2, 4, 5, 0), 1, prob = c(2 + x, 2, 2 - x, 4)))
d <- merge(units, data.frame(year = 1:5))
d$t <- as.integer(d$start > 0 & d$year >= d$start)
effect <- 0.5 + 0.5 * (d$x > 0) + 0.3 * (d$year - d$start)
d$y <- round(rnorm(n)[d$unit] + d$year / 3 + d$t * effect + rnorm(nrow(d), 0, 0.5), 2)
write.csv(d, "staggered_data.csv", row.names = FALSE)

groups <- list(subgroup = d$x > 0, rest = d$x <= 0, overall = TRUE)
out <- list()
for (case in c("plain", "weighted")) for (group in names(groups)) {
  cells <- att_gt("y", "year", "unit", "start", data = d[groups[[group]], ],
                  weightsname = if (case == "weighted") "w", bstrap = FALSE, cband = FALSE)
  mean <- aggte(cells, type = "group")
  out <- c(out, list(data.frame(case, group, estimate = mean$overall.att, std_error = mean$overall.se)))
}
write.csv(do.call(rbind, out), "staggered.csv", row.names = FALSE)
