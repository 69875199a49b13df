import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun, subjaxprs

from nmar_jax.core.compile.effort import HAS_OLDER_GENERATOR
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.rewriting.in_place import not_overwritten
from nmar_jax.core.compile.rewriting.products import combination
from nmar_jax.core.compile.rewriting.simplify import FOR_SPEED, simplified

TABLE = np.arange(3.0)


def names(jaxpr):
    return [e.primitive.name for e in jaxpr.eqns] + [name for inner in subjaxprs(jaxpr) for name in names(inner)]


def run(traced, *arguments):
    return jax.jit(jaxpr_as_fun(traced))(*arguments)


def test_repeated_calls_are_made_once_inside_loops_too_and_the_result_is_the_same():
    inner = jax.jit(lambda x: jnp.exp(x) * TABLE)

    def body(state):
        jnp.sin(state[1])
        return state[0] + 1, jax.lax.cond(state[0] > 0, lambda x: inner(x) / 9 - inner(x) / 8, inner, state[1])

    def function(x):
        return jax.lax.while_loop(lambda state: state[0] < 3, body, (0, x + 0.0))[1], x * 2, x * 3, x * 0.0, x * -0.0

    x = np.float32([0.1, 0.2, 0.3])
    traced = simplified(jax.make_jaxpr(function)(x))
    assert [names(traced.jaxpr).count(name) for name in ("exp", "sin", "jit")] == [2, 0, 0]
    for found, expected in zip(run(traced, x), function(jnp.asarray(x)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        np.testing.assert_array_equal(np.signbit(found), np.signbit(expected))


def test_operations_with_effects_are_all_kept():
    seen = []

    def function(x):
        jax.debug.callback(seen.append, x)
        jax.debug.callback(seen.append, x)
        return x

    run(simplified(jax.make_jaxpr(function)(1.0)), 1.0)
    jax.effects_barrier()
    assert len(seen) == 2


@pytest.mark.parametrize("kind", [np.uint8, np.uint32, np.uint64])
@in_float64
def test_random_bits_are_those_of_jax(kind):
    def function(key):
        return jax.vmap(lambda own: jax.random.bits(own, (3, 31), kind))(jax.random.split(key))

    key = jax.random.key(2**40 + 5)
    traced = simplified(jax.make_jaxpr(function)(key))
    assert ("random_bits" in names(traced.jaxpr)) == (kind is np.uint8)
    np.testing.assert_array_equal(run(traced, key)[0], function(key))


def test_bits_from_another_generator_are_left_to_jax():
    def function(key):
        with jax.threefry_partitionable(False):
            return jax.random.bits(key, (99,)), jax.random.bits(jax.random.key(1, impl="rbg"), (99,))

    key = jax.random.key(5)
    np.testing.assert_array_equal(run(simplified(jax.make_jaxpr(function)(key)), key), function(key))


@in_float64
def test_normal_draws_are_those_of_jax():
    def function(key):
        return jax.random.normal(key, (2, 100))

    key = jax.random.key(7)
    traced = simplified(jax.make_jaxpr(function)(key))
    assert names(traced.jaxpr).count("erf_inv") == 1
    np.testing.assert_allclose(run(traced, key)[0], function(key), rtol=1e-14)


@pytest.mark.parametrize("axes", [(0, None), (1, None), (None, 0), (None, 1), (0, 0), (1, 1), (0, 2)])
@pytest.mark.parametrize("terms", [1, 3, 6, 25])
@in_float64
def test_a_short_combination_is_written_out_in_any_batch(axes, terms):
    rng = np.random.default_rng(0)
    plain = rng.normal(size=(4, terms)), rng.normal(size=(4, terms, 9))
    operands = [part[0] if axis is None else np.moveaxis(part, 0, axis) for part, axis in zip(plain, axes, strict=True)]
    traced = simplified(jax.make_jaxpr(jax.vmap(combination, axes))(*operands), FOR_SPEED)
    left, right = (part[:1] if axis is None else part for part, axis in zip(plain, axes, strict=True))
    assert ("dot_general" in names(traced.jaxpr)) == (terms > 24)
    np.testing.assert_allclose(run(traced, *operands)[0], (left[..., None] * right).sum(axis=1), atol=1e-13)


@in_float64
def test_the_derivatives_of_a_combination_are_right():
    rng = np.random.default_rng(0)
    coefficients, across = rng.normal(size=3), rng.normal(size=(3, 9))
    slopes = jax.grad(lambda *operands: jnp.sin(combination(*operands)).sum(), (0, 1))
    found = run(simplified(jax.make_jaxpr(slopes)(coefficients, across), FOR_SPEED), coefficients, across)
    np.testing.assert_allclose(found[0], across @ np.cos(coefficients @ across), atol=1e-13)
    np.testing.assert_allclose(found[1], np.outer(coefficients, np.cos(coefficients @ across)), atol=1e-13)


@pytest.mark.parametrize("first", [1.0, np.nan, -np.inf])
def test_an_array_that_is_not_overwritten_keeps_its_values_and_derivatives(first):
    def function(x):
        return jax.vmap(lambda row: jax.jvp(lambda at: 2 * not_overwritten(at), (row,), (row,)))(x)

    x = np.append(first, np.arange(199)).reshape(2, 100).astype(np.float32)
    plain = jax.make_jaxpr(function)(x)
    quick = simplified(plain, FOR_SPEED)
    assert ("slice" in names(quick.jaxpr)) == HAS_OLDER_GENERATOR
    assert "slice" not in names(simplified(plain).jaxpr)
    np.testing.assert_array_equal(run(quick, x), [2 * x, 2 * x])
