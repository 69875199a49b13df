"""Normal vectors cut off from above: their probability, by Plackett's (1954) identity, and their first two moments.

Vectors and matrices run along the first axes, and rows along the others.
"""

import math
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.quadrature import unit_rule


def _diagonal(square: Float[Array, "k k *r"]) -> Float[Array, "k *r"]:
    return jnp.stack([square[j, j] for j in range(len(square))])


def _identity(like: Float[Array, "k *r"]) -> np.ndarray:
    return np.eye(len(like)).reshape(len(like), len(like), *[1] * (like.ndim - 1))


def _derivatives(bounds: Array, covariance: Array, nodes: int, order: int) -> Float[Array, "sets *r"]:
    """Return the probability's derivative by each set of `order` distinct bounds.

    Each is the density of those entries at their bounds, times the others' probability given them.
    """
    everyone = range(len(bounds))
    first = np.array([[*held, *(j for j in everyone if j not in held)] for held in combinations(everyone, order)]).T
    bounds = bounds[first]
    covariance = covariance[first[:, None], first]
    exponent = jnp.zeros(())
    scale = jnp.ones(())
    for _ in range(order):
        variance = covariance[0, 0]
        exponent = exponent - bounds[0] ** 2 / (2 * variance)
        scale = scale * 2 * math.pi * variance
        slope = covariance[1:, 0] / variance
        bounds = bounds[1:] - slope * bounds[0]
        covariance = covariance[1:, 1:] - slope[:, None] * covariance[0, 1:]
    return jnp.exp(exponent) / jnp.sqrt(scale) * (probability(bounds, covariance, nodes) if len(bounds) else 1.0)


def probability(bounds: Float[Array, "k *r"], covariance: Float[Array, "k k *r"], nodes: int) -> Float[Array, "*r"]:
    """Return the probability that every entry is below its bound.

    It is the probability under independence, plus the integral of its change as the covariances grow from zero.
    """
    independent = math.prod(normal.cdf(bounds / jnp.sqrt(_diagonal(covariance))))
    if len(bounds) < 2:
        return jnp.asarray(independent)
    # The path slows toward its end, where a correlation near one would make the integrand turn sharply.
    points, weights = (part.reshape(-1, *[1] * (bounds.ndim - 1)) for part in unit_rule(nodes))
    path = covariance[:, :, None] * np.where(_identity(bounds)[:, :, None], 1.0, 1 - points**2)
    along = jnp.sum(2 * points * weights * _derivatives(bounds[:, None], path, nodes, 2), axis=1)
    return independent + jnp.sum(covariance[np.triu_indices(len(bounds), 1)] * along, axis=0)


def moments(bounds: Float[Array, "k r"], covariance: Float[Array, "k k r"], nodes: int) -> tuple[Array, Array]:
    """Return the mean and the covariance of a centred normal vector below its bounds (Tallis 1961)."""
    # Far in a tail the quadrature's terms cancel. The floor keeps such a row finite until the solver leaves it.
    mass = jnp.maximum(probability(bounds, covariance, nodes), 1e-150)
    slope, pairs = (_derivatives(bounds, covariance, nodes, order) / mass for order in (1, 2))
    position = np.zeros((len(bounds),) * 2, int)
    position[np.triu_indices(len(bounds), 1)] = np.arange(len(pairs))
    bend = pairs[position + position.T] * (1 - _identity(bounds))
    bend -= _identity(bounds) * (bounds * slope + jnp.sum(covariance * bend, axis=1)) / _diagonal(covariance)
    half = jnp.sum(covariance[:, :, None] * (bend - slope[:, None] * slope), axis=1)
    return -jnp.sum(covariance * slope, axis=1), covariance + jnp.sum(half[:, :, None] * covariance, axis=1)


def given_factor(bounds: Float[Array, "k *r"], loadings: Float[Array, "k *r"], factor: Array) -> tuple[Array, Array]:
    """Return the bounds and covariance of independent standard normals, given a `factor` with these correlations."""
    return bounds - loadings * factor, _identity(loadings) - loadings[:, None] * loadings
