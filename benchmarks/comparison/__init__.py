"""The comparison of every estimator that applies to a sample with covariates for all. See docs/comparison.md."""
