# Runs each line of rules.R (what to_r() writes) on the data frame that each line of readers.R gives.
# It prints a line for each pair: y or n for each row, or R's error.
# export_cases.py runs it beside a test's files, and keeps the answers in selections/. To do so again:
#   CRSSTAT_RERUN_R=1 pytest tests/rules   (R 4.2.2, haven 2.5.1, readr 2.1.4)
for (reader in parse("readers.R")) {
  data <- eval(reader)
  for (code in parse("rules.R", encoding = "UTF-8")) {
    answer <- tryCatch({
      selected <- eval(code, data)
      stopifnot(is.logical(selected), !anyNA(selected))
      paste(ifelse(rep_len(selected, nrow(data)), "y", "n"), collapse = "")
    }, error = function(error) paste("Error:", gsub("\n", " ", conditionMessage(error))))
    cat(answer, "\n", sep = "")
  }
}
