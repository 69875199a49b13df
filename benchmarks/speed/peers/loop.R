# Usage: Rscript loop.R FILE REPLICATES SEED heckman|gencalib
# A bootstrap as its users write it, for the packages that have none.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
set.seed(as.integer(arguments[3]))

if (arguments[4] == "heckman") {
  suppressMessages(library(sampleSelection))
  data$works <- !is.na(data$wage)
  estimate <- function(rows) {
    fit <- selection(works ~ age + nwifeinc + youngkids + education + experience, log(wage) ~ experience + education, data[rows, ])
    coef(fit, part = "outcome")[["education"]]
  }
} else {
  suppressMessages(library(sampling))
  y <- data$y
  x <- cbind(1, data$x1)
  # Raking the respondents to the nonrespondents' totals gives their odds of nonresponse under a logistic model.
  estimate <- function(rows) {
    counts <- tabulate(rows, length(y))
    seen <- !is.na(y) & counts > 0
    odds <- gencalib(x[seen, ], cbind(1, y[seen]), counts[seen], colSums(x * (counts * is.na(y))), method = "raking")
    weighted.mean(y[seen], counts[seen] * (1 + odds))
  }
}

n <- nrow(data)
value <- estimate(seq_len(n))
elapsed <- system.time(draws <- replicate(as.integer(arguments[2]), estimate(sample.int(n, n, TRUE))))[["elapsed"]]
cat(sprintf("value %.12g\nse %.12g\nper_replicate %.6g\n", value, sd(draws), elapsed / length(draws)))
