# Surveys, blocked trials, ratios and ratio metrics, without covariates. Run it in this folder.
suppressMessages(library(survey))
library(jsonlite)
set.seed(29)
options(survey.lonely.psu = "adjust")

n <- 480
t <- data.frame(stratum = rep(1:12, each = 40), psu = rep(rep(1:2, each = 20), 12))
t$psu[t$stratum == 3] <- rep(1:4, each = 10)
t$lonely_psu <- ifelse(t$stratum <= 2, 1, t$psu)
t$weight <- round(runif(n, 1, 3), 2)
t$region <- sample(c("north", "south"), n, replace = TRUE)
t$pair <- rep(1:(n / 2), each = 2)
t$school <- rep(1:(n / 5), each = 5)
drawn <- function(size, treated) sample(rep(0:1, c(size - treated, treated)))
t$d <- unlist(lapply(rep(c(10, 20, 28), 4), drawn, size = 40))
t$paired <- as.vector(replicate(n / 2, drawn(2, 1)))
t$by_school <- rep(unlist(lapply(rep(2:5, 3), drawn, size = 8)), each = 5)
shock <- rnorm(12)[t$stratum] + 0.3 * rnorm(n / 10)[rep(1:(n / 10), each = 10)]
t$y <- round(10 + shock + t$d * (1 + 0.5 * shock) + t$paired + t$by_school + rnorm(n), 3)
t$event <- rbinom(n, 1, plogis(shock / 2 + t$d - 0.5))
t$views <- rpois(n, 4 + 3 * t$d)
t$clicks <- rbinom(n, t$views, plogis(shock / 3 + 0.3 * t$d - 1))
write.csv(t, "trials.csv", row.names = FALSE)

pair_of <- function(x, design) list(estimate = unname(coef(x)), std_error = unname(c(SE(x))), df = degf(design))
gap <- function(formula, design) {
  pair_of(svycontrast(svyglm(formula, design), c(0, 1)), design)
}
of_means <- function(design, expression) {
  pair_of(svycontrast(svyby(~event, ~d, design, svymean, covmat = TRUE), expression), design)
}
per_view <- function(design) {
  totals <- svytotal(~ I(clicks * d) + I(views * d) + I(clicks * (1 - d)) + I(views * (1 - d)), design)
  names(totals) <- c("y1", "n1", "y0", "n0")
  dimnames(attr(totals, "var")) <- list(names(totals), names(totals))
  pair_of(svycontrast(totals, quote(y1 / n1 - y0 / n0)), design)
}
inverse <- function(arm) 1 / ifelse(arm == 1, ave(arm, t$stratum), 1 - ave(arm, t$stratum))

survey <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = t, nest = TRUE)
lonely <- svydesign(~lonely_psu, strata = ~stratum, weights = ~weight, data = t, nest = TRUE)
rows <- svydesign(~1, strata = ~stratum, weights = ~weight, data = t)
# Randomising within a block draws a stratified sample for each arm.
blocked <- svydesign(~1, strata = ~ interaction(stratum, d), weights = inverse(t$d), data = t)
schools <- svydesign(~school, strata = ~ interaction(stratum, by_school), weights = inverse(t$by_school), data = t)
pairs <- svydesign(~pair, weights = rep(2, n), data = t)
both <- svyby(~ y + event, ~d, survey, svymean, covmat = TRUE)
joint <- svycontrast(both, list(y = c(-1, 1, 0, 0), event = c(0, 0, -1, 1)))

found <- list(
  version = as.character(packageVersion("survey")),
  survey = gap(y ~ d, survey), lonely = gap(y ~ d, lonely), rows = gap(y ~ d, rows),
  north = gap(y ~ d, subset(survey, region == "north")),
  early = gap(y ~ d, subset(survey, stratum <= 6)),
  log_risk_ratio = of_means(survey, quote(log(`1` / `0`))),
  log_odds_ratio = of_means(survey, quote(log(`1` / (1 - `1`)) - log(`0` / (1 - `0`)))),
  north_log_risk_ratio = of_means(subset(survey, region == "north"), quote(log(`1` / `0`))),
  per_view = per_view(survey), north_per_view = per_view(subset(survey, region == "north")),
  blocked = gap(y ~ d, blocked), schools = gap(y ~ by_school, schools), pairs = gap(y ~ paired, pairs),
  blocked_per_view = per_view(blocked),
  joint_covariance = unname(vcov(joint))
)
write_json(found, "trials.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
