import jax
import numpy as np
import pytest

from nmar_jax.models.stratified_selection.equations import latent_moments


@pytest.mark.parametrize("correlations", [[0.6, -0.5], [0.55, -0.35, 0.6], [0.4, 0.5, -0.3, 0.45]], ids=len)
def test_exact_moments_are_those_of_brute_force_simulation(correlations, float64):
    correlations, residual = np.array(correlations), 0.8
    bounds = np.array([0.3, 1.0, -0.2, 0.7])[: len(correlations)]
    given = np.eye(len(bounds)) - np.outer(correlations, correlations)
    draws = np.random.default_rng(0).multivariate_normal(correlations * residual, given, 4_000_000, method="cholesky")
    kept = draws[np.all(draws < bounds, axis=1)]
    moments = jax.jit(latent_moments, static_argnums=0)
    mean, covariance = moments(16, np.array([residual]), bounds[None], correlations[None])
    tolerance = 3 / np.sqrt(len(kept))
    np.testing.assert_allclose(mean[0], kept.mean(axis=0), atol=tolerance)
    np.testing.assert_allclose(covariance[0], np.cov(kept.T), atol=tolerance)
