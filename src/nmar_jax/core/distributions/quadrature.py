"""Rules for integrals against the standard normal density. Nodes run along the first axis."""

import operator
from collections.abc import Callable
from functools import cache, partial, reduce, wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.pytrees import AnyArray

MOST_HERMITE = 32
"""With more nodes than this, equal spacing copes better with an integrand that turns sharply."""

MOST_UNROLLED = 16
"""Up to this many nodes are added one by one, which XLA runs about three times as fast as a sum over an axis."""

REACH = 9.0
"""Equally spaced nodes cover this many standard deviations on each side."""


Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]


def _remembered(rule: Rule) -> Rule:
    """Compute a rule once and hand out copies, since JAX would reuse an array that it had rounded to 32 bits."""
    cached = cache(rule)
    return wraps(rule)(lambda nodes: (cached(nodes)[0].copy(), cached(nodes)[1].copy()))


@_remembered
def normal_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights, as columns, for a mean under the standard normal law."""
    if nodes <= MOST_HERMITE:
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    else:
        points = (np.arange(nodes) + 0.5) * 2 * REACH / nodes - REACH
        weights = np.exp(-(points**2) / 2)
    return points[:, None], weights[:, None] / weights.sum()


@_remembered
def unit_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights, as columns, for an integral from zero to one."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points[:, None] + 1) / 2, weights[:, None] / 2


def derivative(function: Callable[[Array], Array], order: int, at: Array) -> Array:
    """Return a derivative of a function that works element by element."""
    if order == 0:
        return function(at)
    return jax.jvp(partial(derivative, function, order - 1), (at,), (jnp.ones_like(at),))[1]


Means = Callable[[int, int, Array, Array], Array]
"""A function (nodes, order, centre, spread) that returns the mean of a curve's derivative at centre + spread Z."""


def derivative_means(function: Callable[[Array], Array], nodes: int, order: int, centre: Array, spread: Array) -> Array:
    points, weights = normal_rule(nodes)
    return jnp.sum(weights * derivative(function, order, centre + spread * points), axis=0)


@jax.jit(static_argnums=(0, 1))
def logistic_means(nodes: int, order: int, centre: Array, spread: Array) -> Array:
    """Return `derivative_means` of the logistic function, whose derivatives are polynomials in itself."""
    polynomial = np.polynomial.Polynomial([0.0, 1.0])
    for _ in range(order):
        polynomial = polynomial.deriv() * [0.0, 1.0, -1.0]
    points, weights = normal_rule(nodes)
    # Written as a product, a row's nodes share one exponential.
    chances = 1 / (1 + jnp.exp(-jnp.clip(centre, -300, 300)) * jnp.exp(-jnp.clip(spread * points, -300, 300)))
    terms: AnyArray = weights * polynomial.coef[-1]
    for coefficient in polynomial.coef[-2:0:-1]:
        terms = terms * chances + weights * coefficient
    terms *= chances
    if nodes > MOST_UNROLLED:
        return jnp.sum(terms, axis=0)
    return reduce(operator.add, terms)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _normal_mean(means: Means, nodes: int, order: int, centre: Array, spread: Array) -> Array:
    return means(nodes, order, centre, spread)


@_normal_mean.defjvp
def _normal_mean_jvp(
    means: Means, nodes: int, order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, slope, bend = (_normal_mean(means, nodes, order + more, *primals) for more in range(3))
    return value, slope * tangents[0] + primals[1] * bend * tangents[1]


def normal_mean(means: Means, nodes: int, centre: Array, spread: Array) -> Array:
    """Return the mean of a function at centre + spread Z, for a standard normal Z.

    By Stein's lemma every derivative is the mean of one of the function's own, so a Hessian takes five sums over the
    nodes however many parameters there are.
    """
    return _normal_mean(means, nodes, 0, centre, spread)
