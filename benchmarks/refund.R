# Writes R's tables into a folder, or predicts the held-out rows of a CSV file and prints them.
# Usage: Rscript refund.R tables folder | pffr file | fpca file | bam file | dlnm file
suppressMessages({library(refund); library(mgcv); library(dlnm)})
arguments <- commandArgs(trailingOnly = TRUE)

long <- function(y, x, t) {
  data.frame(id = as.vector(row(y)) - 1, t = t[col(y)], y = as.vector(y), x = as.vector(x))
}
wide <- function(d, column) unclass(tapply(d[[column]], list(d$id, d$t), identity))
cells <- function(d, held) cbind(match(held$id, sort(unique(d$id))), match(held$t, sort(unique(d$t))))

tables <- function(folder) {
  gait <- fda::gait
  weather <- fda::CanadianWeather$dailyAv
  weekly <- function(days) t(rowsum(days[1:364, ], rep(1:52, each = 7)) / 7)
  first <- DTI[DTI$visit == 1 & complete.cases(DTI$cca, DTI$rcst[, 13:55]), ]
  tract <- t(apply(first$cca, 1, function(own) approx(own, n = 43)$y))
  days <- subset(chicagoNMMAPS, month %in% 5:9)
  found <- list(
    gait = long(t(gait[, , 2]), t(gait[, , 1]), seq(0.025, 0.975, 0.05)),
    weather = long(weekly(weather[, , 3]), weekly(weather[, , 1]), 1:52),
    tracts = long(first$rcst[, 13:55], tract, 1:43),
    bikes = with(ISLR2::Bikeshare, data.frame(
      id = day, t = as.integer(hr) - 1, y = bikers, workingday, temp, hum
    )),
    chicago = data.frame(id = days$year, t = sequence(table(days$year)), y = days$death, x = pmax(days$temp - 24, 0))
  )
  for (name in names(found)) write.csv(found[[name]], file.path(folder, name), row.names = FALSE)
}

peers <- list(
  pffr = function(d, held) {
    times <<- sort(unique(d$t))
    is_fitted <- tapply(d$held, d$id, max) == 0
    curves <- list(y = wide(d, "y")[is_fitted, ], x = wide(d, "x")[is_fitted, ])
    fit <- pffr(y ~ ff(x, xind = times), yind = times, data = curves)
    predict(fit, list(x = wide(d, "x")))[cells(d, held)]
  },
  fpca = function(d, held) {
    seen <- wide(transform(d, y = ifelse(held == 1, NA, y)), "y")
    is_fitted <- tapply(d$held, d$id, max) == 0
    fpca.sc(seen[is_fitted, ], Y.pred = seen, argvals = sort(unique(d$t)))$Yhat[cells(d, held)]
  },
  bam = function(d, held) {
    model <- y ~ s(t, k = 20) + s(t, by = workingday, k = 20) + s(temp) + s(hum) + ti(temp, t) + ti(hum, t)
    predict(bam(model, nb(), d[d$held == 0, ], discrete = TRUE), held, type = "response")
  },
  dlnm = function(d, held) {
    lags <- crossbasis(d$x, 10, list(fun = "lin"), list(fun = "integer"), group = d$id)
    season <- splines::ns(d$t, 4)
    found <- crosspred(lags, glm(d$y ~ lags + season + factor(d$id), quasipoisson), at = 1, cen = 0)
    c(found$allfit, found$allse)
  }
)

if (arguments[1] == "tables") {
  tables(arguments[2])
} else {
  d <- read.csv(arguments[2])
  cat(suppressWarnings(peers[[arguments[1]]](d, d[d$held == 1, ])))
}
