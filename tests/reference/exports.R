# Runs each line of exports.txt (what to_r() writes) on exports_data.csv, into exports.csv.
# Run in this folder: Rscript exports.R   (R 4.5.3, in a UTF-8 locale)
# tests/export_cases.py writes the two inputs.
Sys.setenv(TZ = "Pacific/Auckland")
text <- read.csv("exports_data.csv", check.names = FALSE, na.strings = "", encoding = "UTF-8")
text$flag <- as.logical(text$flag)
typed <- within(text, {
  day <- as.Date(day)
  moment <- as.POSIXct(moment, tz = "America/New_York")
  grade <- ordered(grade, c("low", "mid", "high"))
})
typed[["odd `name` \\"]] <- factor(typed[["odd `name` \\"]])
run <- function(code, data) {
  selected <- rep_len(eval(parse(text = code, encoding = "UTF-8"), data), nrow(data))
  paste(ifelse(selected, "y", "n"), collapse = "")
}
code <- readLines("exports.txt", encoding = "UTF-8")
write.csv(data.frame(text = sapply(code, run, text), typed = sapply(code, run, typed)),
          "exports.csv", row.names = FALSE)
