# Fits each CSV file of a folder with mgcv, and writes the predictions beside it.
# Usage: Rscript mgcv.R shapes|forecasts|sensors folder
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)

shapes <- function(d) {
  model <- y ~ s(t, bs = "ps", k = 20) + s(t, by = arm, bs = "ps", k = 20) + s(id, bs = "re")
  discrete <- system.time(bam(model, family = poisson, data = d, discrete = TRUE))[["elapsed"]]
  seconds <- system.time(fit <- bam(model, family = poisson, data = d))[["elapsed"]]
  grid <- data.frame(t = seq(0.01, 0.99, length.out = 99), id = d$id[1])
  effect <- predict(fit, cbind(grid, arm = 1)) - predict(fit, cbind(grid, arm = 0))
  data.frame(effect = effect, seconds = seconds, discrete = discrete)
}

forecasts <- function(d) {
  train <- d[d$held == 0, ]
  name <- d$family[1]
  family <- switch(name, bernoulli = binomial(), binomial = binomial(), poisson = poisson(),
                   negativebinomial = nb(), gamma = Gamma("log"), gaussian = gaussian(),
                   ordinal = ocat(R = max(d$y) + 1))
  train$response <- switch(name, binomial = train$y / train$n, ordinal = train$y + 1, train$y)
  k <- min(10, length(unique(train$t)))
  model <- reformulate(c(sprintf("s(t, k = %d)", k), "s(id, bs = 're')", "s(id, t, bs = 're')",
                         grep("^x", names(d), value = TRUE)), "response")
  fit <- if (name == "ordinal") gam(model, family = family, data = train, method = "REML") else
    bam(model, family = family, data = train, weights = n, discrete = TRUE)
  found <- predict(fit, d[d$held == 1, ], type = "response")
  data.frame(mean = if (name == "ordinal") found %*% (0:max(d$y)) else found)
}

sensors <- function(d) {
  train <- d[d$held == 0, ]
  name <- d$family[1]
  family <- switch(name, bernoulli = binomial(), negativebinomial = nb(), gamma = Gamma("log"),
                   ordinal = ocat(R = max(d$y) + 1))
  train$y <- train$y + (name == "ordinal")
  columns <- setdiff(names(d), c("y", "id", "held", "family"))
  sizes <- pmin(10, sapply(train[columns], function(x) length(unique(x))))
  model <- reformulate(ifelse(sizes > 2, sprintf("s(%s, k = %d)", columns, sizes), columns), "y")
  fit <- if (name == "ordinal") gam(model, family = family, data = train, method = "REML") else
    bam(model, family = family, data = train, discrete = TRUE)
  data.frame(predict(fit, d[d$held == 1, ], type = "response"))
}

for (file in Sys.glob(file.path(arguments[2], "*.csv"))) {
  d <- read.csv(file)
  d$id <- factor(d$id)
  write.csv(suppressWarnings(get(arguments[1])(d)), paste0(file, ".out"), row.names = FALSE)
}
