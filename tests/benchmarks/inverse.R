# Inverse quantile regression on R's quantreg, with a search for the root and no grid.
# usage: Rscript inverse.R FILE ROWS DRAWS QUANTILE...
# FILE holds doubles by column: y, d, z and the controls. Prints the seconds that the
# estimate and its draws took, and then the estimates.
suppressMessages(library(quantreg))
options(warn = -1)
arguments <- commandArgs(TRUE)
numbers <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
table <- matrix(numbers, as.integer(arguments[2]))
quantiles <- as.numeric(arguments[-(1:3)])
y <- table[, 1]
d <- table[, 2]
controls <- cbind(1, table[, -(1:3)])
scale <- mad(y) / sd(d)

roots <- function(w, near) {
  phi <- lm.wfit(cbind(table[, 3], controls), d, w)$fitted.values
  weighted <- w * cbind(phi, controls)
  for (k in seq_along(quantiles)) {
    gamma <- function(a)
      rq.fit.fnb(weighted, w * (y - a * d), quantiles[k])$coefficients[1]
    ends <- near[k] + scale * c(-0.1, 0.1)
    near[k] <- uniroot(gamma, ends, extendInt = "downX", tol = scale / 1e5)$root
  }
  near
}

set.seed(1)
began <- proc.time()[["elapsed"]]
estimate <- roots(rep(1, length(y)), numeric(length(quantiles)))
for (draw in seq_len(as.integer(arguments[3]))) roots(rexp(length(y)), estimate)
cat(proc.time()[["elapsed"]] - began, sprintf("%.12g", estimate), "\n")
