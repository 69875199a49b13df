import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import LIKELIHOOD, fitted, simulated
from statsmodels.emplike.descriptive import DescStatUV

import nmar_jax as nj


def test_a_root_composes_with_jit_vmap_and_grad(float64):
    def cube_root(a):
        return nj.functional.root(lambda x: x**3 - a, [1.0])[0]

    a = np.array([0.5, 8.0, 27.0])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(cube_root)))(a)
    np.testing.assert_allclose([value, slope], [np.cbrt(a), np.cbrt(a) / a / 3], rtol=1e-9)
    assert np.isnan(jax.jit(lambda: nj.functional.root(lambda x: x**2 + 1, [1.0]))()).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_masses_are_those_of_statsmodels(float64):
    values = np.random.default_rng(0).normal(size=50)

    @jax.jit
    @jax.value_and_grad
    def deviance(mean):
        return -2 * jnp.log(50 * nj.functional.el_masses(values - mean)).sum()

    def peer(mean):
        return DescStatUV(values).test_mean(mean)[0]

    np.testing.assert_allclose(deviance(0.3), [peer(0.3), (peer(0.3001) - peer(0.2999)) / 2e-4], rtol=1e-6)
    assert np.isnan(deviance(9.0)[0])


def test_a_refit_is_a_fit_with_counts_and_its_gradient_is_the_influence(float64):
    fit, frame = fitted(LIKELIHOOD), simulated()
    estimator, times = nj.functional.refit(fit), np.array([np.ones(600), np.arange(600) % 3])
    means, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda counts: estimator(counts).mean)))(times)
    counted = fitted(LIKELIHOOD, frame.assign(n=times[1]), counts="n")
    np.testing.assert_allclose(means, [fit.mean().estimate, counted.mean().estimate], rtol=1e-8)
    assert np.sqrt(600 * np.var(gradients[0], ddof=1)) == pytest.approx(fit.mean().se)


def test_single_precision_is_refused():
    with pytest.raises(nj.NmarError, match="enable_x64"):
        nj.functional.root(jnp.sin, [0.1])
