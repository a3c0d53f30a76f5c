# Times mmrm's difference between two arms at each visit, for each CSV file of a folder.
# Usage: Rscript mmrm.R seconds folder
suppressMessages(library(mmrm))

differences <- function(d) {
  terms <- c("0", "visit", "visit:arm", intersect("base", names(d)), "us(visit | id)")
  summary(mmrm(reformulate(terms, "y"), d))$coefficients
}

for (file in Sys.glob(file.path(commandArgs(trailingOnly = TRUE)[2], "*.csv"))) {
  d <- transform(read.csv(file), id = factor(id), visit = factor(t))
  seconds <- min(replicate(3, system.time(differences(d))[["elapsed"]]))
  write.csv(data.frame(seconds), paste0(file, ".out"), row.names = FALSE)
}
