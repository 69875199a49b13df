"""Deville and Särndal's (1992) distances, each as the factor g(u) by which it multiplies a weight."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree, static

DistanceName = Literal["linear", "raking", "logit"]

LARGEST_LOG = 100.0
"""Raking's factor stops here, so that it is finite even in a cell that a replicate lacks."""

LEAST_SLOPE = 1e-9
"""The slope that a solver takes for a factor at its bound, so that a level whose factors are all there can return."""


@pytree
class Distance:
    """The factor is 1 + u, exp(u), or a logistic curve from one bound to the other. Bounds cut the first two off."""

    name: DistanceName = static()
    bounds: tuple[float, float] | None = None

    def _inside(self, index: Float[Array, " c"]) -> Float[Array, " c"]:
        """Return the nearest index at which the factor is not cut off."""
        if self.name == "raking":
            index = jnp.minimum(index, LARGEST_LOG)
        if self.bounds is None or self.name == "logit":
            return index
        ends = jnp.array(self.bounds)
        return jnp.clip(index, *(ends - 1 if self.name == "linear" else jnp.log(jnp.maximum(ends, 0.0))))

    def _logistic(self) -> tuple[float, float, float, Array]:
        """Return the lower bound, the range, and the slope and intercept of the log-odds, so that g(0) = g'(0) = 1."""
        assert self.bounds is not None
        lower, upper = self.bounds
        return lower, upper - lower, (upper - lower) / ((1 - lower) * (upper - 1)), jnp.log((1 - lower) / (upper - 1))

    def factor(self, index: Float[Array, " c"]) -> Float[Array, " c"]:
        if self.name == "logit":
            lower, span, slope, intercept = self._logistic()
            return lower + span * jax.nn.sigmoid(slope * index + intercept)
        return 1 + self._inside(index) if self.name == "linear" else jnp.exp(self._inside(index))

    def slope(self, index: Float[Array, " c"], factor: Float[Array, " c"]) -> Float[Array, " c"]:
        """Return the factor's derivative, given its value."""
        if self.name == "logit":
            lower, span, slope, _ = self._logistic()
            return jnp.maximum(slope * (factor - lower) * (lower + span - factor) / span, LEAST_SLOPE)
        return jnp.where(self._inside(index) == index, 1.0 if self.name == "linear" else factor, LEAST_SLOPE)

    def integral(self, index: Float[Array, " c"], factor: Float[Array, " c"]) -> Float[Array, " c"]:
        """Return the factor's integral, given its value. It is a unit's part in the convex dual problem."""
        if self.name == "logit":
            lower, span, slope, intercept = self._logistic()
            return lower * index + span / slope * jax.nn.softplus(slope * index + intercept)
        beyond = factor * (index - self._inside(index))
        return beyond + (factor**2 / 2 if self.name == "linear" else factor)
