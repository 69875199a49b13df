# Usage: Rscript heckman_binary.R FILE REPLICATES
# A bootstrap of the bivariate probit with selection, as a user of sampleSelection writes it.
suppressMessages(library(sampleSelection))
arguments <- commandArgs(trailingOnly = TRUE)
data <- transform(read.csv(arguments[1]), works = !is.na(high), high = high == 1)
set.seed(1)

estimate <- function(rows) {
  fit <- selection(works ~ age + nwifeinc + youngkids + education + experience, high ~ experience + education, data[rows, ])
  coef(fit, part = "outcome")[["education"]]
}

n <- nrow(data)
value <- estimate(seq_len(n))
elapsed <- system.time(draws <- replicate(as.integer(arguments[2]), estimate(sample.int(n, n, TRUE))))[["elapsed"]]
cat(sprintf("value %.12g\nper_replicate %.6g\n", value, elapsed / length(draws)))
