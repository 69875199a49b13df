# Usage: Rscript nmar.R FILE REPLICATES SEED FORMULA el|tilting
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(NMAR))
data <- read.csv(arguments[1])
replicates <- as.integer(arguments[2])
set.seed(as.integer(arguments[3]))
formula <- as.formula(arguments[4])
engine <- function(...) {
  if (arguments[5] == "el") return(el_engine(...))
  # At the default threshold of 1, the iteration stops far from the solution.
  exptilt_engine(y_dens = "normal", stopping_threshold = 0.001, supress_warnings = TRUE, ...)
}

# The first call loads and byte-compiles the package, which is not part of a replicate's cost.
fit <- nmar(formula, data, engine(variance_method = "none"))
elapsed <- 0
if (replicates > 0) {
  bootstrap <- engine(variance_method = "bootstrap", bootstrap_reps = replicates)
  elapsed <- system.time(fit <- suppressMessages(nmar(formula, data, bootstrap)))[["elapsed"]]
}
cat(sprintf("value %.12g\nse %.12g\nper_replicate %.6g\n", fit$y_hat, if (replicates) fit$se else 0, elapsed / (replicates + 1)))
