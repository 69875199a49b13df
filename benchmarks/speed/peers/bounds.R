# Usage: Rscript bounds.R FILE REPLICATES RATIO
# The marginal sensitivity model's bootstrap as its users write it: a glm and a sort in each replicate.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
ratio <- as.numeric(arguments[3])
data$responded <- !is.na(data$y)
set.seed(1)

bounds <- function(rows) {
  sample <- data[rows, ]
  chance <- fitted(glm(responded ~ x1 + x2 + x3, binomial, sample))[sample$responded]
  y <- sample$y[sample$responded]
  sorted <- order(y)
  y <- y[sorted]
  odds <- (1 / chance - 1)[sorted]
  means <- function(below) {
    sums <- function(v) sum(v * (1 + odds / below)) + (below - 1 / below) * c(0, cumsum(v * odds))
    sums(y) / sums(rep(1, length(y)))
  }
  c(min(means(ratio)), max(means(1 / ratio)))
}

n <- nrow(data)
value <- bounds(seq_len(n))
elapsed <- system.time(draws <- replicate(as.integer(arguments[2]), bounds(sample.int(n, n, TRUE))))[["elapsed"]]
cat(sprintf("lower %.12g\nupper %.12g\nper_replicate %.6g\n", value[1], value[2], elapsed / ncol(draws)))
