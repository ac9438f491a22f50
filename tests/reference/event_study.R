# R's did on a simulated panel: event studies, binned ends, and effects by group. Run honest_did.py afterwards.
library(did)
set.seed(1)
n <- 180
panel <- expand.grid(time = 1:7, unit = 1:n)
panel$first <- sample(c(4, 5, 0), n, TRUE, c(0.3, 0.25, 0.45))[panel$unit]
panel$kind <- sample(c("a", "b"), n, TRUE)[panel$unit]
panel$d <- as.integer(panel$first > 0 & panel$time >= panel$first)
effect <- (1 + 0.2 * (panel$time - panel$first)) * ifelse(panel$kind == "a", 1, 1.6)
drift <- 0.3 * (panel$kind == "a") * panel$time + 0.12 * (panel$first > 0) * panel$time
panel$y <- round(rnorm(n)[panel$unit] + drift + panel$d * effect + rnorm(7 * n, sd = 0.6), 3)
write.csv(panel, "event_study.csv", row.names = FALSE, quote = FALSE)

cells <- function(rows, base = "varying") {
  att_gt("y", "time", "unit", "first", data = rows, control_group = "notyettreated", base_period = base,
         bstrap = FALSE, cband = FALSE)
}
events <- function(rows) {
  found <- aggte(cells(rows, "universal"), "dynamic")
  kept <- found$egt != -1
  influence <- found$inf.function$dynamic.inf.func.e[, kept]
  list(time = found$egt[kept], estimate = found$att.egt[kept], covariance = crossprod(influence) / nrow(influence)^2)
}
overall <- function(rows) {
  found <- aggte(cells(rows), "simple")
  c(found$overall.att, found$overall.se)
}
# did has no bins. Its simple aggregation, of only the cells in a bin and dated as treated, is one.
bin <- function(keeps) {
  found <- cells(panel)
  kept <- keeps(found$t - found$group)
  found$att <- found$att[kept]
  found$inffunc <- found$inffunc[, kept]
  found$group <- found$group[kept]
  found$t <- pmax(found$t[kept], found$group)
  found <- aggte(found, "simple")
  c(found$overall.att, found$overall.se)
}
answers <- list(
  version = as.character(packageVersion("did")),
  groups = lapply(split(panel, panel$kind), overall),
  bins = list(early = bin(function(e) e <= -2), late = bin(function(e) e >= 1)),
  staggered = events(panel),
  one_cohort = events(subset(panel, first != 5 & time <= 6)),
  one_period = events(subset(panel, first != 5 & time <= 4))
)
writeLines(jsonlite::toJSON(answers, digits = 12, auto_unbox = TRUE), "event_study.json")
