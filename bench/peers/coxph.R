# Reads time, status and the covariates as columns of doubles. For each line of input it fits them,
# and prints the estimates, then their errors.
library(survival)
arguments <- commandArgs(TRUE)
rows <- as.integer(arguments[2])
values <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), rows)
requests <- file("stdin", "r")
cat("ready\n")
while (length(readLines(requests, 1))) {
  fit <- coxph(Surv(values[, 1], values[, 2]) ~ values[, -(1:2)])
  cat(sprintf("%.17g", c(coef(fit), sqrt(diag(vcov(fit))))), "\n")
}
