import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nmar_jax.core.distributions import student

pytestmark = pytest.mark.usefixtures("float64")

X = np.concatenate([-np.geomspace(1e-3, 30, 12), [0.0], np.geomspace(1e-3, 30, 12)])


@jax.jit
def with_derivatives(x, df, by_x, by_df):
    def values(x, df):
        functions = student.log_cdf(x, df), student.log_density(x, df)
        return jnp.stack([*functions, *student.cdf_scores(x, df), *student.density_scores(x, df)])

    return jax.jvp(values, (x, df), (by_x + 0 * x, by_df))


@pytest.mark.parametrize("df", [0.3, 1.0, 2.0, 4.5, 40.0, 900.0])
def test_it_is_scipys_law(df):
    found = with_derivatives(X, df, 0.0, 0.0)[0]
    np.testing.assert_allclose(found[:2], [stats.t.logcdf(X, df), stats.t.logpdf(X, df)], rtol=0, atol=1e-11)


def test_a_call_in_single_precision_leaves_later_ones_exact():
    with jax.enable_x64(False):
        student.log_cdf(X, jnp.asarray(3.0))
    np.testing.assert_allclose(student.log_cdf(1e6 * X, jnp.asarray(3.0)), stats.t.logcdf(1e6 * X, 3), atol=1e-12)


@pytest.mark.parametrize("df", [0.6, 4.5, 60.0])
@pytest.mark.parametrize(("position", "by_x", "by_df"), [(0, 1e-5, 0.0), (1, 0.0, 1e-4)])
def test_the_scores_and_their_derivatives_match_differences(position, by_x, by_df, df):
    values, change = with_derivatives(X, df, by_x, by_df)
    above, below = (with_derivatives(X + sign * by_x, df + sign * by_df, 0.0, 0.0)[0] for sign in (1, -1))
    np.testing.assert_allclose(change, (above - below) / 2, rtol=1e-5, atol=1e-10)
    np.testing.assert_allclose(values[2 + position :: 2] * (by_x + by_df), change[:2], rtol=1e-9, atol=1e-15)


def test_its_quantiles_and_draws_are_scipys():
    def both(key):
        law = student.Student(jnp.asarray(3.0))
        return law.quantile(stats.t.cdf(X, 3)), law.sample(key, jnp.ones(5000), jnp.log(2.0))

    quantiles, drawn = jax.jit(both)(jax.random.key(0))
    np.testing.assert_allclose(quantiles, X, rtol=1e-7, atol=1e-9)
    assert stats.kstest(drawn, stats.t(3, 1, 2).cdf).pvalue > 0.01
