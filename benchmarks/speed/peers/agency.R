# Rakes the respondents of benchmarks.speed.agency to the full sample's totals, in each bootstrap replicate.
began <- Sys.time()
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
frame <- transform(read.csv(arguments[1]), cell = factor(cell), work = factor(work))
count <- as.integer(arguments[2])
terms <- ~ size + past + cell + work
totals <- Matrix::colSums(Matrix::sparse.model.matrix(terms, frame) * frame$w)
design <- svydesign(~psu, strata = ~region, weights = ~w, data = frame, nest = TRUE)
replicated <- subset(as.svrepdesign(design, type = "subbootstrap", replicates = count), !is.na(y))
ready <- Sys.time()
found <- svymean(~y, calibrate(replicated, terms, totals, calfun = "raking", sparse = TRUE, compress = FALSE))
cat("start", as.numeric(ready - began, units = "secs"), "\n")
cat("each", as.numeric(Sys.time() - ready, units = "secs") / (count + 1), "\n")
