# Standard errors from a file of final and replicate weights.
# Arguments: the file, the centre ("mean" or "estimate"), and the scale: one number, or one per replicate.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
scale <- rep_len(as.numeric(arguments[-(1:2)]), sum(startsWith(names(data), "replicate_")))
design <- svrepdesign(
  data = data[data$weight > 0, ], weights = ~weight, repweights = "replicate_[0-9]+", combined.weights = TRUE,
  type = "other", scale = 1, rscales = scale, mse = arguments[2] == "estimate"
)
by_sex <- svyby(~HI_CHOL, ~female, design, svymean, covmat = TRUE)
errors <- c(
  mean = SE(svymean(~HI_CHOL, design)),
  total = SE(svytotal(~HI_CHOL, design)),
  ratio = SE(svyratio(~HI_CHOL, ~female, design)),
  domain = SE(by_sex)[2],
  contrast = SE(svycontrast(by_sex, c(-1, 1))),
  slope = SE(svyglm(HI_CHOL ~ female, design))[2]
)
cat(sprintf("%s %.15g\n", c("mean", "total", "ratio", "domain", "contrast", "slope"), errors), sep = "")
