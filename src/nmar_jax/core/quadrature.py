"""Rules for integrals against the standard normal density. Nodes run along the first axis."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_HERMITE = 32
"""With more nodes than this, equal spacing copes better with an integrand that turns sharply."""

REACH = 9.0


@cache
def normal_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    if nodes <= MOST_HERMITE:
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    else:
        points = (np.arange(nodes) + 0.5) * 2 * REACH / nodes - REACH
        weights = np.exp(-(points**2) / 2)
    return points[:, None], weights[:, None] / weights.sum()


@cache
def unit_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on the interval from zero to one."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points[:, None] + 1) / 2, weights[:, None] / 2


def _derivative(function: Callable[[Array], Array], order: int, at: Array) -> Array:
    if order == 0:
        return function(at)
    return jax.jvp(partial(_derivative, function, order - 1), (at,), (jnp.ones_like(at),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _blurred(function: Callable[[Array], Array], nodes: int, order: int, centre: Array, spread: Array) -> Array:
    points, weights = normal_rule(nodes)
    return jnp.sum(weights * _derivative(function, order, centre + spread * points), axis=0)


@_blurred.defjvp
def _blurred_jvp(
    function: Callable[[Array], Array],
    nodes: int,
    order: int,
    primals: tuple[Array, Array],
    tangents: tuple[Array, Array],
) -> tuple[Array, Array]:
    value, slope, bend = (_blurred(function, nodes, order + more, *primals) for more in range(3))
    return value, slope * tangents[0] + primals[1] * bend * tangents[1]


def blurred(function: Callable[[Array], Array], nodes: int, centre: Array, spread: Array) -> Array:
    """The mean of function(centre + spread Z).

    By Stein's lemma every derivative is the mean of one of the function's own, so a Hessian takes five sums over the
    nodes however many parameters there are.
    """
    return _blurred(function, nodes, 0, centre, spread)
