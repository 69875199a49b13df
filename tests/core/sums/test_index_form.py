"""Gradients through the indices that are found in a function, against JAX's own derivatives of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.traces import hoisted
from nmar_jax.core.sums.index_form import IndexForm, UnitRows, summed_gradients
from nmar_jax.core.sums.index_sums import columns

RNG = np.random.default_rng(0)
ROWS = {"c": RNG.normal(size=(9, 4)), "x": RNG.normal(size=(9, 3)), "y": RNG.normal(size=9)}
UNITS = UnitRows(RNG.random(9), ROWS, {"known": RNG.normal(size=4), "rate": 0.6}, columns(ROWS["c"], ROWS["x"]))


def odds(at, unit):
    return jnp.exp(-unit["x"] @ at[:3])


EQUATIONS = {
    "a row times a number": (lambda at, unit: unit["c"] * odds(at, unit) / unit["rate"], 2, []),
    "less known means": (lambda at, unit: unit["c"] * odds(at, unit) - unit["known"], 3, []),
    "a slice, joined": (lambda at, unit: jnp.append(unit["c"][1:], at[3]) * (unit["y"] - odds(at, unit)), 4, []),
    "one row twice": (lambda at, unit: jnp.append(unit["x"] * jax.nn.softplus(unit["x"][1:] @ at[2:]), 1.0), 3, []),
    "a choice": (lambda at, unit: jnp.where(unit["y"] > 0, unit["c"] / odds(at, unit), -unit["c"]), 2, None),
    "zeros": (lambda at, unit: jnp.zeros(4), 0, []),
    "no index": (lambda at, unit: jnp.sin(unit["c"] * at) + unit["c"][::-1] * odds(at, unit), 9, ["c"]),
}
"""Each has the number of its indices and the vectors that it writes out, unless those depend on JAX's version."""


def weighed(name):
    return lambda arguments, unit: arguments[1] @ EQUATIONS[name][0](arguments[0], unit)


@pytest.mark.parametrize("name", [name for name, (*_, written) in EQUATIONS.items() if written is not None])
@in_float64
def test_the_indices_are_found(name):
    form = IndexForm(weighed(name), (4, 4), UNITS.shapes)
    assert (len(form.indices), form.written_out) == EQUATIONS[name][1:]


@pytest.mark.slow
@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("is_repeated", [False, True])
@in_float64
def test_gradients_and_their_derivatives_are_those_of_the_function(name, is_repeated):
    def function(arguments, unit):
        return weighed(name)(arguments[:2], unit) - weighed(name)((arguments[2], arguments[1]), unit) ** 2

    def arguments(at):
        first = at[:4]
        return first, at[4:8], first if is_repeated else at[8:]

    def ours(at, share):
        return jnp.concatenate(summed_gradients(function, arguments(at), (0, 1), UNITS._replace(share=share)))

    def plain(at, share):
        slopes = jax.grad(lambda given: share @ jax.vmap(lambda row: function(given, row | UNITS.shared))(ROWS))
        return jnp.concatenate(slopes(arguments(at))[:2])

    def derivatives(of):
        return jax.jit(lambda *at: (of(*at), jax.jacfwd(of)(*at), jax.jacrev(of, 1)(*at)))

    at = np.linspace(-0.5, 0.6, 12), UNITS.share
    for found, expected in zip(derivatives(ours)(*at), derivatives(plain)(*at), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


@in_float64
def test_work_that_an_argument_does_not_affect_is_done_ahead():
    def function(at):
        return jnp.exp(jnp.asarray(ROWS["x"])) @ jnp.sin(at)

    ahead = hoisted(function, jnp.zeros(3))
    np.testing.assert_allclose(ahead(np.arange(3.0)), np.exp(ROWS["x"]) @ np.sin(np.arange(3.0)))
    assert " exp " not in str(jax.make_jaxpr(ahead)(np.zeros(3)))
