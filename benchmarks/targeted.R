# Each row's effect, and the average effect on the treated, from a peer at its defaults on one thread.
# "bart" is dbarts with a fitted propensity as one more covariate (Hahn, Murray and Carvalho 2020).
# "grf" is the causal forest, with its doubly robust average.
# Arguments: the peer, a file with y, d and the covariates, and a seed.

arguments <- commandArgs(trailingOnly = TRUE)
study <- as.matrix(read.csv(arguments[2]))
y <- study[, 1]
d <- study[, 2]
x <- study[, -(1:2)]
seed <- as.integer(arguments[3])
set.seed(seed)

if (arguments[1] == "bart") {
  bart <- function(...) dbarts::bart(..., verbose = FALSE, nthread = 1L, seed = seed)
  x <- cbind(x, propensity = colMeans(pnorm(bart(x, d)$yhat.train)))
  fit <- bart(cbind(d = d, x), y, cbind(d = 1 - d, x))
  draws <- sweep(fit$yhat.train - fit$yhat.test, 2, 2 * d - 1, "*")
  effects <- colMeans(draws)
  averages <- rowMeans(draws[, d == 1])
  att <- c(mean(averages), sd(averages))
} else {
  fit <- grf::causal_forest(x, y, d, num.threads = 1, seed = seed)
  effects <- predict(fit)$predictions
  att <- suppressWarnings(grf::average_treatment_effect(fit, target.sample = "treated"))
}
write.csv(data.frame(effect = effects, att = att[[1]], std_error = att[[2]]), stdout(), row.names = FALSE)
