import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from nmar_jax.core.distributions.links import LINKS

pytestmark = pytest.mark.usefixtures("float64")

TAILS = {
    "logit": (lambda t: 1 / (1 + mpmath.exp(-t)), lambda t: 1 / (1 + mpmath.exp(t)), [-600, -40, 40, 600]),
    "probit": (mpmath.ncdf, lambda t: mpmath.ncdf(-t), [-35, -9, 9, 35]),
    "cloglog": (lambda t: -mpmath.expm1(-mpmath.exp(t)), lambda t: mpmath.exp(-mpmath.exp(t)), [-600, -30, -19, 4, 6]),
}


@pytest.mark.parametrize("name", LINKS)
def test_links_keep_their_digits_in_the_tails(name):
    probability, complement, tails = TAILS[name]
    index = np.array([*tails, -1, 0, 0.5], float)
    exact = {
        "odds": lambda t: complement(t) / probability(t),
        "log_probability": lambda t: mpmath.log(probability(t)),
        "log_complement": lambda t: mpmath.log(complement(t)),
    }
    for quantity, formula in exact.items():
        with mpmath.workdps(400):
            values = [float(formula(mpmath.mpf(t))) for t in index]
            slopes = [float(mpmath.diff(formula, mpmath.mpf(t))) for t in index]
        found = jax.jit(jax.vmap(jax.value_and_grad(getattr(LINKS[name], quantity))))(index)
        np.testing.assert_allclose(found[0], values, rtol=1e-11, err_msg=quantity)
        np.testing.assert_allclose(found[1], slopes, rtol=1e-9, err_msg=quantity)


@pytest.mark.parametrize("name", LINKS)
def test_index_at_inverts_the_probability(name):
    link, probability = LINKS[name], jnp.array([1e-9, 0.3, 0.999])
    np.testing.assert_allclose(link.probability(link.index_at(probability)), probability, rtol=1e-12)
