# Records lme4's fits, by quadrature, of models of probabilities with many small groups.
library(lme4)
set.seed(1)
group <- rep(1:400, sample(c(1, 2, 3, 3, 4, 8), 400, replace = TRUE))
n <- length(group)
rows <- data.frame(group, x = round(rnorm(n), 3), z = rbinom(400, 1, 0.5)[group])
eta <- rows$x + 0.5 * rows$z - 0.5 + 1.5 * rnorm(400)[group]
rows$y <- rbinom(n, 1, plogis(eta))
rows$wins <- rbinom(n, 2, plogis(eta))
rows$crossed <- rbinom(n, 1, plogis(eta + 1.5 * rnorm(200)[(1:n - 1) %% 200 + 1]))
write.csv(rows, "mixed.csv", row.names = FALSE)

record <- function(case, formula, link, data = rows, nodes = 25) {
  fit <- glmer(formula, data, binomial(link), nAGQ = nodes)
  table <- coef(summary(fit))
  data.frame(case, estimate = table[, 1], std_error = table[, 2], sd = sqrt(VarCorr(fit)$group[1]))
}
write.csv(rbind(
  record("logit", y ~ x + z + (1 | group), "logit"),
  record("probit", y ~ x + z + (1 | group), "probit"),
  record("trials", cbind(wins, 2 - wins) ~ x + z + (1 | group), "logit"),
  # With two effects lme4 has only Laplace's approximation.
  record("crossed", crossed ~ x + (1 | group) + (1 | other), "logit",
         cbind(rows, other = (1:n - 1) %% 200)[1:700, ], 1)
), "mixed_fits.csv", row.names = FALSE)
