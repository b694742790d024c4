# Writes metafor.json: simulated meta-analyses with metafor's random-effects fit of each.
# Rscript tests/stored/metafor.R > tests/stored/metafor.json
suppressMessages(library(metafor))
set.seed(1)
one <- function(k, mean, tau, spread) {
  se <- signif(0.2 * exp(rnorm(k, 0, spread)), 4)
  estimate <- signif(rnorm(k, mean, sqrt(tau^2 + se^2)), 4)
  fit <- rma(estimate, sei = se, method = "REML", control = list(threshold = 1e-10))
  list_of <- function(x) paste0("[", paste(x, collapse = ","), "]")
  sprintf(
    '{"estimate":%s,"se":%s,"fit":%s}',
    list_of(estimate), list_of(se), list_of(signif(c(fit$b, fit$ci.lb, fit$ci.ub, sqrt(fit$tau2)), 7))
  )
}
cases <- c(one(3, 0.5, 0.4, 0.3), one(8, -0.3, 0, 0.5), one(37, 0.2, 0.15, 0.4), one(20, 3, 1, 2), one(150, 0, 0.1, 0.4))
cat(sprintf('{"metafor":"%s","cases":[%s]}\n', packageVersion("metafor"), paste(cases, collapse = ",\n")))
