# Individual effects and their 95% intervals from dbarts, at its defaults and on one thread.
# The treatment is a covariate, and each new row is predicted under both arms (Hill 2011).
# Arguments: a folder that holds train.csv (y, d, covariates) and new.csv, and a seed.

arguments <- commandArgs(trailingOnly = TRUE)
train <- as.matrix(read.csv(file.path(arguments[1], "train.csv")))
new <- as.matrix(read.csv(file.path(arguments[1], "new.csv")))
seed <- as.integer(arguments[2])
set.seed(seed)

both <- rbind(cbind(d = 0, new), cbind(d = 1, new))
fit <- dbarts::bart2(
  train[, -1], train[, 1], test = both, n.threads = 1L, combineChains = TRUE, verbose = FALSE, seed = seed
)
control <- seq_len(nrow(new))
draws <- fit$yhat.test[, -control] - fit$yhat.test[, control]
effects <- cbind(colMeans(draws), t(apply(draws, 2, quantile, c(0.025, 0.975))))
colnames(effects) <- c("estimate", "conf_low", "conf_high")
write.csv(effects, stdout(), row.names = FALSE)
