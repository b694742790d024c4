# Usage: Rscript peers.R FILE M. FILE holds families of M doubles; each peer's local FDR is written
# beside it, with NaN where the peer fails. Both peers run with their defaults.
arguments <- commandArgs(TRUE)
path <- arguments[1]
p <- matrix(readBin(path, "double", file.size(path) / 8), nrow = as.integer(arguments[2]))
peers <- list(
  qvalue = function(x) qvalue::qvalue(x)$lfdr,
  fdrtool = function(x) fdrtool::fdrtool(x, "pvalue", plot = FALSE, verbose = FALSE)$lfdr
)
for (name in names(peers)) {
  attempt <- function(x) tryCatch(suppressWarnings(peers[[name]](x)), error = function(e) x * NaN)
  writeBin(as.vector(apply(p, 2, attempt)), paste0(path, ".", name))
}
