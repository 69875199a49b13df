# Usage: Rscript jags_poni.R FILE FORM WARMUP DRAWS OUTPUT
# FILE holds several data sets. FORM is "latent", the paper's model, or "collapsed", with z integrated out.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(rjags))
# On the collapsed form, the glm module's draws of delta disagree with those of every other sampler here.
if (arguments[2] == "latent") load.module("glm", quiet = TRUE)
warmup <- as.integer(arguments[3])
draws <- as.integer(arguments[4])

likelihoods <- c(
  latent = "
    for (j in 1:n) {
      z[j] ~ dnorm(index[j], 1)
      r[j] ~ dinterval(z[j], 0)
    }
    for (j in 1:respondents) { y[j] ~ dnorm(level[j] + delta * z[j], precision) }",
  collapsed = "
    variance <- 1 / precision + delta^2
    for (j in 1:respondents) {
      y[j] ~ dnorm(level[j] + delta * index[j], 1 / variance)
      r[j] ~ dbern(phi((index[j] + precision * delta * (y[j] - level[j])) / sqrt(precision * variance)))
    }
    for (j in (respondents + 1):n) { r[j] ~ dbern(phi(index[j])) }"
)
text <- paste("model {", likelihoods[[arguments[2]]], "
  for (j in 1:n) { index[j] <- gamma[1] + gamma[2] * x[j] + chi[cluster[j]] }
  for (j in 1:respondents) { level[j] <- beta[1] + beta[2] * x[j] + alpha[cluster[j]] }
  for (i in 1:clusters) {
    alpha[i] ~ dnorm(0, alpha_precision)
    chi[i] ~ dnorm(0, chi_precision)
  }
  for (k in 1:2) {
    beta[k] ~ dnorm(0, 1e-6)
    gamma[k] ~ dnorm(0, 1e-6)
  }
  delta ~ dnorm(0, 1e-6)
  precision ~ dgamma(0.1, 0.1)
  alpha_precision ~ dgamma(0.1, 0.1)
  chi_precision ~ dgamma(0.1, 0.1)
}")

sample_delta <- function(data) {
  data <- data[order(is.na(data$y)), ]
  answered <- !is.na(data$y)
  given <- list(
    y = data$y[answered], r = as.integer(answered), x = data$x - mean(data$x), cluster = data$cluster + 1,
    n = nrow(data), respondents = sum(answered), clusters = max(data$cluster) + 1
  )
  start <- list(beta = c(mean(given$y), 0), precision = 1 / var(given$y))
  start <- c(start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
  if (arguments[2] == "latent") start$z <- ifelse(answered, 1, -1)
  model <- jags.model(textConnection(text), given, start, n.adapt = 0, quiet = TRUE)
  adapt(model, warmup / 2, end.adaptation = TRUE, progress.bar = "none")
  update(model, warmup / 2, progress.bar = "none")
  as.vector(jags.samples(model, "delta", draws, progress.bar = "none")$delta)
}

sets <- read.csv(arguments[1])
used <- system.time(delta <- sapply(split(sets, sets$set), sample_delta))
write.table(delta, arguments[5], row.names = FALSE, col.names = FALSE)
cat(sprintf("seconds %.6g\n", used[["user.self"]] + used[["sys.self"]]))
