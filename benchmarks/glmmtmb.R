# Fits the cases of richer.py, and writes each one's least time and its log-likelihood.
suppressMessages({library(glmmTMB); library(splines)})
folder <- commandArgs(trailingOnly = TRUE)[1]

basis <- function(t, size, degree) {
  knots <- seq(min(t), max(t), length.out = size - degree + 1)
  bs(t, knots = head(knots[-1], -1), degree = degree)
}
cases <- list(
  crime_beta = function(d, ...) glmmTMB(
    crmrte ~ basis(year, 4, 3) + smsa + ou(0 + numFactor(year) | county), d, beta_family(), ...),
  single_beta_binomial = function(d, ...) glmmTMB(
    cbind(sfatal, fatal - sfatal) ~ scale(year) + (1 | state), d, betabinomial(), ...),
  epil_zero_inflated = function(d, ...) glmmTMB(
    y ~ period + lbase + trt + (1 | subject), d, poisson(), ziformula = ~1, ...),
  milk_t = function(d, ...) glmmTMB(
    protein ~ basis(Time, 6, 3) + Diet + (1 | Cow), d, t_family(), ...),
  dietox_cluster_curves = function(d, ...) glmmTMB(
    Weight ~ basis(Time, 5, 3) + (1 | Litter) + ou(0 + numFactor(Time) | Litter) +
      ou(0 + numFactor(Time) | Pig), d, ...),
  fatalities_crossed = function(d, ...) glmmTMB(
    fatal ~ scale(year) + offset(log_pop) + (1 | state) + (1 | year), d, poisson(), ...)
)
settings <- list(glmmTMBControl(), glmmTMBControl(parallel = 2), glmmTMBControl(profile = TRUE))

for (name in names(cases)) {
  d <- read.csv(file.path(folder, paste0(name, ".csv")))
  runs <- do.call(rbind, lapply(rep(settings, 2), function(control) tryCatch({
    seconds <- system.time(fit <- suppressWarnings(cases[[name]](d, control = control)))[["elapsed"]]
    c(seconds = seconds, log_likelihood = -fit$fit$objective)
  }, error = function(e) NULL)))
  runs <- runs[which(runs[, 2] > max(runs[, 2], na.rm = TRUE) - 0.02), , drop = FALSE]
  write.csv(runs[which.min(runs[, 1]), , drop = FALSE], file.path(folder, paste0(name, ".out")))
}
