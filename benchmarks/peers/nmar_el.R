# Usage: Rscript nmar_el.R FILE FORMULA REPLICATES SEED
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(NMAR))
data <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
replicates <- as.integer(arguments[3])
set.seed(as.integer(arguments[4]))

# The first call loads and byte-compiles the package, which is not part of a replicate's cost.
invisible(nmar(formula, data, el_engine(variance_method = "none")))
engine <- el_engine(variance_method = "bootstrap", bootstrap_reps = replicates)
elapsed <- system.time(fit <- suppressMessages(nmar(formula, data, engine)))[["elapsed"]]
cat(sprintf("mean %.12g\nse %.12g\nper_replicate %.6g\n", fit$y_hat, fit$se, elapsed / (replicates + 1)))
