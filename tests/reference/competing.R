# Cumulative incidence and time lost, with and without late entry. Run as `Rscript competing.R`.
library(survival)
library(cmprsk)

set.seed(29)
n <- 400
arm <- sample(c("a", "b"), n, replace = TRUE)
first <- rweibull(n, 1.3, ifelse(arm == "a", 12, 18))
second <- rexp(n, 1 / 25)
entry <- round(runif(n, -3, 14)) * rbinom(n, 1, 0.8)
entry <- pmax(entry, 0)
end <- entry + runif(n, 0, 30)
# Rounded, so that the causes tie with each other, with entries, with censoring and with the horizon.
study <- data.frame(
  arm, entry, time = ceiling(pmin(first, second, end)),
  event = ifelse(end < pmin(first, second), 0, ifelse(first < second, 1, 2)),
  weight = round(rexp(n) + 0.2, 2), site = sample(40, n, replace = TRUE)
)
study <- study[study$time > study$entry, ]
write.csv(study, "competing_study.csv", row.names = FALSE, quote = FALSE)
study$id <- seq_len(nrow(study))

times <- c(2.5, 6, 12)
numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
entries <- function(name, found) {
  sprintf(' "%s": {\n%s\n }', name, paste0('  "', names(found), '": ', sapply(found, numbers), collapse = ",\n"))
}
answers <- function(name, fit) {
  at <- summary(fit, times = times)
  lost <- summary(fit, rmean = 12)$table[, "rmean"]
  entries(name, list(
    risk_1 = at$pstate[, 2], risk_2 = at$pstate[, 3], error_1 = at$std.err[, 2], error_2 = at$std.err[, 3],
    lost_1 = lost[3:4], lost_2 = lost[5:6]
  ))
}
plain <- Surv(time, factor(event)) ~ arm
late <- Surv(entry, time, factor(event)) ~ arm
gray <- timepoints(cuminc(study$time, study$event, study$arm), times)
any <- summary(survfit(Surv(entry, time, event > 0) ~ arm, study, id = id, robust = TRUE), times = c(6, 12))
parts <- c(
  sprintf(' "versions": "survival %s, cmprsk %s"', packageVersion("survival"), packageVersion("cmprsk")),
  sprintf(' "times": %s', numbers(times)),
  entries("cmprsk", list(risk_1 = t(gray$est[1:2, ]), error_1 = sqrt(t(gray$var[1:2, ])))),
  entries("any", list(survival = any$surv, std_error = any$std.err, at_risk = any$n.risk)),
  answers("plain", survfit(plain, study)),
  answers("late", survfit(late, study, id = id)),
  answers("weighted", survfit(late, study, id = id, weights = weight)),
  answers("clustered", survfit(late, study, id = id, cluster = site))
)
writeLines(c("{", paste(parts, collapse = ",\n"), "}"), "competing.json")
