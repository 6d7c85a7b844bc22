# Reads time, status and the covariates as columns of doubles. Prints estimates, then their errors.
library(survival)
arguments <- commandArgs(TRUE)
rows <- as.integer(arguments[2])
values <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), rows)
fit <- coxph(Surv(values[, 1], values[, 2]) ~ values[, -(1:2)])
cat(sprintf("%.17g", c(coef(fit), sqrt(diag(vcov(fit))))))
