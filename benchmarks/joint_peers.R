# The peers for hurdles. Each part writes a row for each setting: its time and its log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)

timed <- function(setting, call) {
  seconds <- system.time(fit <- call())[["elapsed"]]
  data.frame(setting = setting, seconds = seconds, value = fit)
}

hurdle <- function(d) {
  suppressMessages(library(GLMMadaptive))
  # Without its EM steps it is the faster. It takes 11 points by default, and 5 are fewer than it advises.
  do.call(rbind, lapply(c(11, 5), function(points) timed(
    paste("GLMMadaptive,", points, "points"),
    function() as.numeric(logLik(mixed_model(
      meddol ~ year, random = ~ 1 | zper, zi_fixed = ~year, zi_random = ~ 1 | zper, data = d,
      family = hurdle.lognormal(), n_phis = 1, nAGQ = points, iter_EM = 0))))))
}

for (file in list.files(arguments[2], "csv$", full.names = TRUE)) {
  write.csv(get(arguments[1])(read.csv(file)), paste0(file, ".out"), row.names = FALSE)
}
