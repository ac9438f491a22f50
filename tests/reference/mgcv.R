# Makes mgcv.json and mgcv_outcomes.csv. Run from this folder: Rscript mgcv.R
# The kernel is gKRLS's, on x1, x2 and x3 at the first 40 rows, entered as a ridge penalty on its features.
suppressMessages(library(mgcv))
train <- read.csv("train.csv", stringsAsFactors = TRUE)
set.seed(1)
n <- nrow(train)
eta <- with(train, 0.5 * sin(1.5 * x1) + 0.2 * x2 * x3 + 0.3 * b)
extra <- data.frame(exposure = round(runif(n, 0.5, 4), 3))
extra$y_gamma <- round(rgamma(n, shape = 4, scale = exp(eta) / 4), 5)
extra$y_overdispersed <- rnbinom(n, size = 2, mu = exp(1 + eta))
extra$y_events <- rpois(n, extra$exposure * exp(eta))
extra$y_slopes <- round(train$y + rnorm(nlevels(train$county), sd = 0.5)[train$county] * train$x2, 5)
write.csv(extra, "mgcv_outcomes.csv", row.names = FALSE)

data <- as.list(cbind(train, extra))
X <- as.matrix(train[c("x1", "x2", "x3")])
K <- exp(-as.matrix(dist(X %*% solve(chol(cov(X)))))^2 / 3)[, 1:40]
data$Z <- K %*% solve(chol(K[1:40, ]))

record <- function(formula, family, weights = rep(1, n)) {
  data$prior <- weights
  ridge <- if ("Z" %in% all.vars(formula)) list(Z = list(diag(40)))
  model <- gam(formula, family = family, data = data, paraPen = ridge, method = "REML", weights = prior)
  fitted <- predict(model, type = "response", se.fit = TRUE)
  numbers <- function(x) sprintf("[%s]", paste(sprintf("%.10g", x), collapse = ", "))
  sprintf(
    '{"edf": %.10g, "scale": %.10g, "b": %s, "prediction": %s, "prediction_se": %s}',
    sum(model$edf), model$sig2, numbers(c(coef(model)["b"], sqrt(vcov(model)["b", "b"]))),
    numbers(fitted$fit[1:15]), numbers(fitted$se.fit[1:15])
  )
}
cases <- list(
  gamma_log = record(y_gamma ~ b + Z, Gamma("log")),
  gamma_inverse = record(y_gamma ~ b + Z, Gamma("inverse")),
  negative_binomial = record(y_overdispersed ~ b + Z, nb()),
  cloglog = record(y_binary ~ b + Z, binomial("cloglog")),
  offset = record(y_events ~ b + offset(log(exposure)) + Z, poisson()),
  random_slope = record(y_slopes ~ b + s(county, bs = "re") + s(county, x2, bs = "re") + Z, gaussian()),
  splines = record(y ~ b + s(x1) + s(income, k = 6), gaussian()),
  weighted_logit = suppressWarnings(record(y_binary ~ b + Z, binomial(), weights = train$w))
)
writeLines(c("{", paste0('"', names(cases), '": ', cases, collapse = ",\n"), "}"), "mgcv.json")
