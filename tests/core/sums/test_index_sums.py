from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmar_jax.core.sums.index_sums import Columns, columns, index_gradient, index_sums, with_rows_first
from nmar_jax.core.sums.row_blocks import BLOCK, LONG, suits_blocks

pytestmark = pytest.mark.usefixtures("float64")

rng = np.random.default_rng(0)
LEFT, RIGHT, WEIGHT = rng.normal(size=(20, 2)), rng.normal(size=(20, 3)), rng.random(20)


def unit(a, b):
    return jnp.sin(a) * jnp.exp(b / 3)


@pytest.mark.parametrize(
    "terms",
    [columns(LEFT, RIGHT), Columns((LEFT, RIGHT), {}), with_rows_first(columns(LEFT, RIGHT))],
    ids=["stored", "not stored", "rows first"],
)
@pytest.mark.parametrize("argument", [0, 1], ids=["coefficients", "weights"])
def test_derivatives_equal_those_of_the_plain_sum(terms, argument):
    def fast(params, weight):
        def per_unit(indices, _):
            return index_gradient(unit, *indices)

        return jnp.concatenate(index_sums(per_unit, (params[:2], params[2:]), weight, terms, is_gradient=True))

    plain = jax.grad(lambda params, weight: weight @ unit(LEFT @ params[:2], RIGHT @ params[2:]))
    found, expected = (jax.jit(jax.jacfwd(f, argument))(np.linspace(-1, 1, 5), WEIGHT) for f in (fast, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("argument", [0, 1], ids=["coefficients", "scale"])
def test_many_rows_in_blocks_give_the_same_sums_and_derivatives(argument):
    left, right, weight, value = (rng.normal(size=(LONG + BLOCK, *width)) for width in ([2], [3], [], []))
    terms = columns(left, right, shared=False)
    assert suits_blocks(terms.across, (value, 2.0))

    def sums(terms, params, scale):
        def per_unit(indices, values):
            return tuple(part * values[0] * values[1] for part in index_gradient(unit, *indices))

        coefficients = params[:2], params[2:]
        return jnp.concatenate(
            index_sums(per_unit, coefficients, scale * weight, terms, (value, 2.0), is_gradient=True)
        )

    at = np.linspace(-1, 1, 5), 1.5
    for transform in (lambda f: f, lambda f: jax.jacfwd(f, argument), lambda f: jax.jacrev(jax.jacfwd(f), argument)):
        found, expected = (jax.jit(transform(partial(sums, own)))(*at) for own in (terms, Columns((left, right), {})))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
