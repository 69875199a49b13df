"""Treating the gaps in a model's covariates, as a survey's `missing_covariates` says."""
