"""A normal outcome given that correlated latent normals lie below bounds, as in Heckman's model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from nmar_jax.core.distributions import normal, orthant
from nmar_jax.core.distributions.families import NORMAL
from nmar_jax.core.distributions.laws import Tilted
from nmar_jax.core.distributions.quadrature import MOST_HERMITE, derivative
from nmar_jax.core.sums.pairwise import over_rows

NODES = 192
"""Equally spaced, these resolve the edge that a correlation of 0.995 puts in the density."""

PATH_NODES = 16
UNBOUNDED = 12.0
"""A latent normal's bound when nothing is known of it."""


@dataclass(frozen=True)
class Selected(Tilted):
    """A normal law given that independent standard normals, with covariances `loadings`, are below `bounds`."""

    bounds: Float[Array, "m k"] | None = None
    loadings: Float[Array, "m k"] | None = None

    def _generating(self, at: Array, shift: Array) -> Array:
        """Return the moment-generating function, times exp(shift)."""
        own = jnp.exp(shift + self.index * at + jnp.exp(2 * self.extra) * at**2 / 2)
        if self.tilt is None or self.bounds is None or self.loadings is None:
            return own
        pairs = zip(self.bounds.T, self.loadings.T, strict=True)
        return math.prod((normal.cdf_ratio(bound - loading * at, bound) for bound, loading in pairs), start=own)

    def mean(self) -> Array:
        back: Any = self.outcome
        if back.power is None:
            return super().mean()

        def generating(at: Array) -> Array:
            return self._generating(back.unit * at, back.centre * at)

        return derivative(generating, back.power, jnp.asarray(float(back.power == 0)))

    def draw(self, key: Array) -> Array:
        if self.tilt is None or self.bounds is None or self.loadings is None:
            return super().draw(key)
        key, latent_key = jax.random.split(key)
        share = jax.random.uniform(latent_key, self.bounds.shape, minval=1e-17) * normal.cdf(self.bounds)
        spread = jnp.sqrt(jnp.exp(2 * self.extra) - jnp.sum(self.loadings**2, axis=-1))
        shift = jnp.sum(self.loadings * ndtri(jnp.maximum(share, 1e-300)), axis=-1)
        return self.index + shift + spread * jax.random.normal(key, self.index.shape)


def _chance(index: Array, sigma: Array, bounds: Array, loadings: Array, values: Array) -> Array:
    """Return the probability that the latent normals lie below their bounds, given the outcome."""

    def of_rows(rows: tuple[Array, Array, Array]) -> Array:
        residuals, limits, correlations = rows
        given = orthant.given_factor(limits.T[:, None], correlations.T[:, None], residuals.T)
        return jnp.maximum(orthant.probability(*given, PATH_NODES), 0.0).T

    residuals = (values - index) / sigma
    rows = residuals.T, bounds, loadings / sigma[:, None]
    if bounds.shape[1] == 1:
        return of_rows(rows).T
    return over_rows(of_rows, rows, (PATH_NODES * 3) ** (bounds.shape[1] // 2) * residuals.size // len(index)).T


def selected(
    index: Array, sigma: Array, back: Callable[[Array], PyTree], bounds: Array | None = None, loadings: ArrayLike = 0.0
) -> Selected:
    """Build the law of a normal outcome under selection, or without `bounds` the plain normal law."""
    sigma = jnp.broadcast_to(sigma, index.shape)
    if bounds is None:
        return Selected(NORMAL, index, jnp.log(sigma), None, MOST_HERMITE, back)
    loadings = jnp.broadcast_to(loadings, bounds.shape)
    tilt = partial(_chance, index, sigma, bounds, loadings)
    return Selected(NORMAL, index, jnp.log(sigma), tilt, NODES, back, bounds, loadings)
