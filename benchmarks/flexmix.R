# Two and three Poisson classes of each table, with the least of three times.
suppressMessages(library(flexmix))
folder <- commandArgs(trailingOnly = TRUE)[2]
for (path in list.files(folder, "csv$", full.names = TRUE)) {
  table <- read.csv(path)
  rows <- lapply(2:3, function(k) {
    seconds <- Inf
    for (i in 1:3) {
      set.seed(1)
      seconds <- min(seconds, system.time(
        fit <- stepFlexmix(y ~ period | subject, data = table, k = k, nrep = 5, verbose = FALSE,
                           model = FLXMRglm(family = "poisson"), control = list(minprior = 0))
      )[["elapsed"]])
    }
    data.frame(seconds = seconds, loglik = fit@logLik)
  })
  write.csv(do.call(rbind, rows), paste0(path, ".out"), row.names = FALSE)
}
