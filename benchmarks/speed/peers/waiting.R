# Usage: Rscript waiting.R FILE FORMULA SECONDS bootstrap|study
# The script that a user of NMAR would write, stopped after some seconds of replicates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(NMAR))
data <- read.csv(arguments[1])
engine <- el_engine(variance_method = "none")
estimate <- function(frame) {
  fit <- tryCatch(suppressWarnings(nmar(as.formula(arguments[2]), frame, engine)), error = function(e) NULL)
  if (isTRUE(fit$converged)) fit$y_hat else NA
}
draw <- function() {
  if (arguments[4] == "bootstrap") return(data[sample.int(nrow(data), replace = TRUE), ])
  frame <- data[sample.int(nrow(data), 600, replace = TRUE), ]
  frame$y[runif(600) > plogis(5.5 - 0.8 * frame$y)] <- NA
  frame
}

set.seed(1)
value <- estimate(if (arguments[4] == "bootstrap") data else draw())
start <- proc.time()[["elapsed"]]
draws <- c()
while (length(draws) < 10 || proc.time()[["elapsed"]] - start < as.numeric(arguments[3])) draws <- c(draws, estimate(draw()))
each <- (proc.time()[["elapsed"]] - start) / length(draws)
figures <- c(value = value, start = start, each = each, solved = mean(!is.na(draws)), se = sd(draws, na.rm = TRUE))
cat(sprintf("%s %.12g\n", names(figures), ifelse(is.na(figures), NaN, figures)), sep = "")
