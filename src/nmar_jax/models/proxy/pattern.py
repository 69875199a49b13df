"""What the proxy pattern-mixture model implies for nonrespondents (Andridge and Little 2011).

The proxy and the outcome, or a binary outcome's latent normal, have mean zero and variance one among respondents.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

LEAST_RESIDUAL = 0.05
"""The share of the outcome's variance that the proxy leaves unexplained is, among nonrespondents, at least this
fraction of what it is among respondents. The model's own formula can make it negative."""


class Pattern(NamedTuple):
    """The numbers that fix the nonrespondents' joint law. All but `line` work on plain floats too."""

    phi: Array
    rho: Array
    proxy_shift: Array
    """The nonrespondents' mean of the proxy."""
    variance_ratio: Array
    """The nonrespondents' variance of the proxy."""

    @property
    def gain(self) -> Array:
        """How far the outcome moves with the proxy between the patterns: rho at phi = 0, and 1 / rho at phi = 1."""
        return (self.phi + (1 - self.phi) * self.rho) / (self.phi * self.rho + 1 - self.phi)

    @property
    def mean(self) -> Array:
        return self.gain * self.proxy_shift

    @property
    def variance(self) -> Array:
        return 1 + self.gain**2 * (self.variance_ratio - 1)

    @property
    def residual_variance(self) -> Array:
        """The variance of the nonrespondents' outcome given the proxy. If it is negative, the data contradict phi."""
        return 1 - self.rho**2 + (self.gain - self.rho) ** 2 * (1 - 1 / self.variance_ratio)

    def line(self) -> tuple[Array, Array]:
        """Return the slope and residual spread of the nonrespondents' outcome on the proxy, keeping its `variance`."""
        ratio, variance = jnp.maximum(self.variance_ratio, 1e-12), jnp.maximum(self.variance, 1e-12)
        slope = self.gain - (self.gain - self.rho) / ratio
        most = jnp.sqrt(variance * (1 - LEAST_RESIDUAL * (1 - self.rho**2)) / ratio)
        slope = jnp.clip(slope, -most, most)
        return slope, jnp.sqrt(variance - slope**2 * ratio)
