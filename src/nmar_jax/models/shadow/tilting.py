"""The respondents' law times a power of the odds of nonresponse, in closed form.

The odds are exp(-level - slope t) for the outcome model's left side t, and such a factor only moves the index of a
normal, Bernoulli or Poisson law. The first power gives the nonrespondents' law (Kim and Yu 2011).
"""

from dataclasses import dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core.distributions.families import BERNOULLI, FAMILIES, NORMAL, Family
from nmar_jax.core.distributions.laws import Law, ShiftScale, Tilted
from nmar_jax.core.distributions.selected import Selected
from nmar_jax.models.parts.outcome import BackTransform
from nmar_jax.models.parts.outcome_and_response import Indices, OutcomeMap

TiltableFamily = Literal["normal", "bernoulli", "poisson"]

POISSON = FAMILIES["poisson"]

CUMULANTS = {NORMAL: lambda index: index**2 / 2, BERNOULLI: jax.nn.softplus, POISSON: jnp.exp}
"""Each family's cumulant function of its index."""

MEANS = {NORMAL: lambda index: index, BERNOULLI: jax.nn.sigmoid, POISSON: jnp.exp}
"""Each family's mean, which is the derivative of its cumulant function."""


@dataclass(frozen=True)
class Tilting:
    """The two models on some rows. The response index is `level + slope * t`."""

    family: Family
    at: Indices
    outcome_map: OutcomeMap

    @property
    def level(self) -> Array:
        return self.at.response_at(self.outcome_map, jnp.zeros_like(self.at.outcome))

    @property
    def slope(self) -> Array:
        return self.at.response_at(self.outcome_map, jnp.ones_like(self.at.outcome)) - self.level

    def index(self, power: int) -> Array:
        """Return the outcome model's index, once its law is multiplied by this power of the odds."""
        return self.at.outcome - power * self.slope * jnp.exp(2 * self.at.extra)

    def mean(self, power: int) -> Array:
        """Return the mean of t under that law."""
        return MEANS[self.family](self.index(power))

    def log_mean_odds(self, power: int) -> Array:
        """Return the log of the odds' mean under that law."""
        cumulant = CUMULANTS[self.family]
        rise = cumulant(self.index(power + 1)) - cumulant(self.index(power))
        return rise * jnp.exp(-2 * self.at.extra) - self.level

    def law(self, power: int, nodes: int) -> Tilted:
        kind = Selected if self.family == NORMAL else Tilted
        return kind(self.family, self.index(power), jnp.asarray(self.at.extra), None, nodes, self.outcome_map.back)

    def mixture(self, powers: tuple[int, ...], nodes: int) -> "Mixture":
        """Return the respondents' law times one power of the odds, or times the sum of two consecutive powers."""
        log_odds = self.log_mean_odds(0 if len(powers) == 1 else powers[0])
        shares = jax.nn.sigmoid(-log_odds), jax.nn.sigmoid(log_odds)
        masses = [shares[powers[0]]] if len(powers) == 1 else shares
        return Mixture(tuple(self.law(power, nodes) for power in powers), jnp.stack(masses), self.outcome_map.back)


@dataclass(frozen=True)
class Mixture(Law):
    """A mixture of laws, each with a mass on every row. The masses add up to the chance of the conditioning event."""

    parts: tuple[Tilted, ...]
    masses: Array
    outcome: BackTransform

    def _shares(self) -> Array:
        return self.masses if len(self.parts) > 1 else jnp.ones_like(self.masses)

    def mass(self) -> Array:
        return self.masses.sum(axis=0)

    def mean(self) -> Array:
        return jnp.sum(self._shares() * jnp.stack([part.mean() for part in self.parts]), axis=0)

    def atoms(self, *, smooth: bool) -> tuple[Array, Array]:
        values, weights = zip(*(part.atoms(smooth=smooth) for part in self.parts), strict=True)
        shared = [share * weight for share, weight in zip(self._shares(), weights, strict=True)]
        return jnp.concatenate(values), jnp.concatenate(shared)

    @property
    def shift_scale(self) -> ShiftScale:
        return self.parts[0].shift_scale

    def shifted(self, delta: Array) -> "Mixture":
        return replace(self, parts=tuple(part.shifted(delta) for part in self.parts))

    def draw(self, key: Array) -> Array:
        return self.parts[0].draw(key) if len(self.parts) == 1 else super().draw(key)
