# Individual effects and their 95% intervals from dbarts or grf, each at its defaults on one thread.
# Arguments: the method, a folder that holds train.csv (y, d, covariates) and new.csv, and a seed.

arguments <- commandArgs(trailingOnly = TRUE)
train <- as.matrix(read.csv(file.path(arguments[2], "train.csv")))
new <- as.matrix(read.csv(file.path(arguments[2], "new.csv")))
seed <- as.integer(arguments[3])
set.seed(seed)

# The treatment is a covariate, and each new row is predicted under both arms (Hill 2011).
bart <- function() {
  both <- rbind(cbind(d = 0, new), cbind(d = 1, new))
  fit <- dbarts::bart2(
    train[, -1], train[, 1], test = both, n.threads = 1L, combineChains = TRUE,
    keepTrainingFits = TRUE, verbose = FALSE, seed = seed
  )
  control <- seq_len(nrow(new))
  draws <- fit$yhat.test[, -control] - fit$yhat.test[, control]
  cbind(colMeans(draws), t(apply(draws, 2, quantile, c(0.025, 0.975))))
}

forest <- function() {
  fit <- grf::causal_forest(train[, -(1:2)], train[, 1], train[, 2], num.threads = 1, seed = seed)
  found <- predict(fit, new, estimate.variance = TRUE, num.threads = 1)
  found$predictions + outer(sqrt(found$variance.estimates), qnorm(c(0.5, 0.025, 0.975)))
}

effects <- switch(arguments[1], bart = bart(), forest = forest())
colnames(effects) <- c("estimate", "conf_low", "conf_high")
write.csv(effects, stdout(), row.names = FALSE)
