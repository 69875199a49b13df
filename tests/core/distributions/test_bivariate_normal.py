import jax
import numpy as np
import pytest
from scipy import special, stats

from nmar_jax.core.distributions import bivariate_normal

pytestmark = pytest.mark.usefixtures("float64")


def by_conditioning(a, b, angle):
    """The first variable's density times the chance of the second, on panels that narrow toward the lower bound."""
    edges = min(a, b) - np.append(0, np.geomspace(1e-7, 60, 1000))
    (points, weights), widths = np.polynomial.legendre.leggauss(10), -np.diff(edges)[:, None]
    x = edges[1:, None] + widths * (points + 1) / 2
    logs = stats.norm.logpdf(x) + special.log_ndtr(max(a, b) * np.cosh(angle) - x * np.sinh(angle))
    return special.logsumexp(logs, b=widths * weights / 2)


def test_the_log_is_accurate_in_every_tail_and_at_any_correlation():
    rng = np.random.default_rng(0)
    (a, b), angle = rng.normal(size=(2, 150)) * rng.choice([1.5, 8.0], 150), rng.uniform(-3.8, 3.8, 150)
    b[:10], b[10:20], a[0], b[0], angle[1] = a[:10], -a[10:20], 0.0, 0.0, 0.0
    expected = list(map(by_conditioning, a, b, angle))
    np.testing.assert_allclose(bivariate_normal.log_cdf(a, b, angle), expected, rtol=1e-9, atol=1e-9)


def test_the_closed_forms_are_its_first_two_derivatives():
    points, steps = np.random.default_rng(1).normal(size=(3, 20)) * [[2], [2], [1]], 1e-5 * np.eye(3)[..., None]

    @jax.jit
    def with_derivatives(at, direction):
        return jax.jvp(
            lambda at: jax.numpy.stack([bivariate_normal.log_cdf(*at), *bivariate_normal.scores(*at)]),
            (at,),
            (direction + 0 * at,),
        )

    for step in steps:
        above, below = (with_derivatives(points + sign * step, step)[0] for sign in (1, -1))
        np.testing.assert_allclose(with_derivatives(points, step)[1], (above - below) / 2, rtol=1e-5, atol=1e-12)


def test_a_call_in_single_precision_leaves_later_ones_exact():
    zeros, angle = np.zeros(3), np.array([-0.8, 0.5, 2.0])
    with jax.enable_x64(False):
        bivariate_normal.log_cdf(zeros, zeros, angle)
    expected = np.log(0.25 + np.arcsin(np.tanh(angle)) / (2 * np.pi))
    np.testing.assert_allclose(bivariate_normal.log_cdf(zeros, zeros, angle), expected, rtol=1e-13)
