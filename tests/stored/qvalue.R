# Writes qvalue.json. Run it in this folder: Rscript qvalue.R
library(qvalue)
set.seed(1)
mix <- function(m, pi0, a) signif(ifelse(runif(m) < pi0, runif(m), rbeta(m, a, 3)), 6)
samples <- list(
  dense = mix(400, 0.5, 0.3), sparse = mix(600, 0.9, 0.2), small = mix(80, 0.6, 0.3),
  rounded = round(mix(500, 0.7, 0.4), 2), null = mix(200, 1, 1)
)
both <- function(p) lapply(c(smoother = "smoother", bootstrap = "bootstrap"), function(method) {
  fit <- qvalue(p, pi0.method = method)
  list(pi0 = fit$pi0, q = signif(fit$qvalues, 6))
})
result <- list(
  call = "qvalue(p, pi0.method = method)", version = as.character(packageVersion("qvalue")),
  simulated = lapply(samples, function(p) c(list(p = p), both(p)))
)
jsonlite::write_json(result, "qvalue.json", digits = NA, auto_unbox = TRUE)
