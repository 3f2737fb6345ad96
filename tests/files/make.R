# Writes the files that test_stored.py reads. Run in this folder: Rscript make.R
survey <- data.frame(
  age = c(34L, NA, 51L),
  income = c(1234.5, 980.25, NA),
  country = c("NA", NA, "Côte d'Ivoire"),
  member = c(TRUE, NA, FALSE),
  joined = as.Date(c("2024-01-02", NA, "1950-03-04"))
)
write.csv(survey[-3], "survey.csv", row.names = FALSE, na = "")

survey$row <- 1:3
survey$school <- factor(c("high", "low", NA), c("low", "high"), ordered = TRUE)
survey$seen <- as.POSIXct(c("2024-07-01 23:30", NA, "2024-01-01 08:00"), tz = "America/New_York")
survey$scaled <- scale(c(1, 2, 3))
survey$vote <- structure(
  c(1, 0, 9),
  labels = c(Abstained = 0, Voted = 1, Refused = 9), na_values = 9, label = "Turnout",
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
attr(survey$income, "label") <- "Monthly income"
class(survey) <- c("tbl_df", "tbl", "data.frame")
saveRDS(survey, "survey.rds")

towns <- data.frame(size = c(3, 4), row.names = c("Ayr", "Ely"))
towns$wards <- list(1:2, 3)
helper <- function(x) x
save(survey, towns, helper, file = "workspace.rda", compress = "xz")
saveRDS(1:3, "vector.rds")

# R saves these as numbers that are yet to be spelt, and this time without a zone.
later <- data.frame(real = as.character(c(1e5, NA, 1 / 3)), whole = as.character(c(100000L, NA, 7L)))
later$level <- as.factor(c(100000L, 200000L, NA))
later$when <- .POSIXct(c(1583114400, NA, 1593568800), tz = "")
later$latin <- iconv(c("Zoë", "a", NA), "UTF-8", "latin1")
saveRDS(later, "later.rds")
bytes <- as.raw(1:3)
save(towns, bytes, file = "raw.rda")
