# Times bam on a logistic gKRLS design whose landmarks are the first rows.
# Usage: Rscript mgcv_logit.R ROWS.csv plain|modular
# Prints the seconds to fit, then the first 1,000 fitted probabilities.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
rows <- read.csv(args[1])
modular <- args[2] == "modular"

start <- proc.time()[[3]]
X <- as.matrix(rows[startsWith(names(rows), "x")])
inside <- cbind(X, rows$z)
W <- scale(inside, scale = FALSE) %*% solve(chol(cov(inside))) / sqrt(ncol(inside))
landmarks <- seq_len(5 * ceiling(nrow(W)^(1 / 3)))
K <- exp(tcrossprod(cbind(W, -rowSums(W^2), 1), cbind(2 * W, 1, -rowSums(W^2))[landmarks, ]))
data <- list(y = rows$y, X = X, Z = K %*% solve(chol(K[landmarks, ])))
formula <- y ~ X + Z
if (modular) {
  data <- c(data, list(z = rows$z, county = factor(rows$county)))
  formula <- y ~ X + Z + s(z) + s(county, bs = "re")
}
model <- bam(formula, family = binomial, data = data, paraPen = list(Z = list(diag(length(landmarks)))))
cat(proc.time()[[3]] - start, fitted(model)[1:1000], "\n")
