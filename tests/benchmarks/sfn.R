# The LPs of one draw with fixed effects, on quantreg's sparse interior-point method.
# usage: Rscript sfn.R FILE ROWS
# FILE holds doubles by column: firm, year, y, c, d, z and the controls. Prints the mean
# seconds of a first-stage LP, over five of the grid, and those of a second-stage LP.
suppressMessages(library(quantreg))
options(warn = -1)
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), n)
set.seed(1)
w <- rexp(n)

seconds <- function(columns, y, rows, u) {
  firm <- as.integer(factor(table[rows, 1]))
  years <- outer(table[rows, 2], seq_len(max(table[, 2])), "==")
  dummies <- new("matrix.csr", ra = w[rows], ja = firm, ia = seq_len(sum(rows) + 1L),
                 dimension = c(sum(rows), max(firm)))
  x <- cbind(dummies, as.matrix.csr(cbind(columns[rows, ], years) * w[rows]))
  room <- list(tmpmax = 1e6, nnzlmax = 1e6, nsubmax = 1e6)
  took <- system.time(fit <- rq.fit.sfn(x, (y * w)[rows], u, control = room))
  stopifnot(fit$ierr %in% c(0, 17))
  took[["elapsed"]]
}

grid <- c(5, 15, 25, 36, 46) / 51
first <- sapply(grid, function(u) seconds(table[, -(1:5)], table[, 5], w > 0, u))
cat(mean(first), seconds(table[, -(1:4)], table[, 3], table[, 3] > table[, 4], 0.5), "\n")
