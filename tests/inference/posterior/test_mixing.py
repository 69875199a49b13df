import numpy as np
from scipy import stats

from nmar_jax.models.parts.mixing import mixing


def split_r_hat(draws):
    """Equations 1 to 4 and 14 of Vehtari and others (2021), for one parameter."""
    halves = draws.reshape(2 * len(draws), -1)
    scores = stats.norm.ppf((stats.rankdata(halves).reshape(halves.shape) - 3 / 8) / (halves.size + 1 / 4))
    length, within = scores.shape[1], scores.var(axis=1, ddof=1).mean()
    return np.sqrt(((length - 1) / length * within + scores.mean(axis=1).var(ddof=1)) / within)


def test_r_hat_notices_a_chain_of_another_spread():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    parameters = [noise, 5 + noise * [[1], [1], [1], [0.25]], noise + np.eye(4, 1)]
    found = mixing(np.stack(parameters, axis=-1))
    expected = [max(split_r_hat(draws), split_r_hat(np.abs(draws - np.median(draws)))) for draws in parameters]
    np.testing.assert_allclose(found.r_hat, expected)
    assert split_r_hat(parameters[1]) < 1.01
    assert found.is_poor.tolist() == [False, True, True]
