# Records lme4's fits, by quadrature, of models of probabilities with many small groups.
library(lme4)
set.seed(1)
group <- rep(1:400, sample(c(1, 2, 3, 3, 4, 8), 400, replace = TRUE))
n <- length(group)
rows <- data.frame(group, x = round(rnorm(n), 3), z = rbinom(400, 1, 0.5)[group])
eta <- rows$x + 0.5 * rows$z - 0.5 + 1.5 * rnorm(400)[group]
rows$y <- rbinom(n, 1, plogis(eta))
rows$wins <- rbinom(n, 2, plogis(eta))
write.csv(rows, "mixed.csv", row.names = FALSE)

record <- function(case, formula, link) {
  fit <- glmer(formula, rows, binomial(link), nAGQ = 25)
  table <- coef(summary(fit))
  data.frame(case, estimate = table[, 1], std_error = table[, 2], sd = sqrt(VarCorr(fit)$group[1]))
}
write.csv(rbind(
  record("logit", y ~ x + z + (1 | group), "logit"),
  record("probit", y ~ x + z + (1 | group), "probit"),
  record("trials", cbind(wins, 2 - wins) ~ x + z + (1 | group), "logit")
), "mixed_fits.csv", row.names = FALSE)
