"""The respondents' law times a power of the odds of nonresponse, in closed form.

The odds are exp(-level - slope t) for the outcome model's left side t, and such a factor only moves the index of a
normal, Bernoulli or Poisson law. The first power gives the nonrespondents' law (Kim and Yu 2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core.distributions.families import FAMILIES, NORMAL, Family
from nmar_jax.core.distributions.laws import Law, ShiftScale, Tilted
from nmar_jax.core.distributions.selected import Selected
from nmar_jax.models.parts.outcome import Back
from nmar_jax.models.parts.outcome_and_response import Indices, Reading


class Cumulant(NamedTuple):
    """A natural exponential family has a cumulant function of its index, whose derivative is the mean."""

    value: Callable[[Array], Array]
    mean: Callable[[Array], Array]


CUMULANTS = {
    "normal": Cumulant(lambda index: index**2 / 2, lambda index: index),
    "bernoulli": Cumulant(jax.nn.softplus, jax.nn.sigmoid),
    "poisson": Cumulant(jnp.exp, jnp.exp),
}

_BY_FAMILY = {FAMILIES[name]: cumulant for name, cumulant in CUMULANTS.items()}


@dataclass(frozen=True)
class Tilting:
    """This holds the two models on some rows. The response index is `level + slope * t`."""

    family: Family
    at: Indices
    reading: Reading

    @property
    def level(self) -> Array:
        return self.at.response_at(self.reading, jnp.zeros_like(self.at.outcome))

    @property
    def slope(self) -> Array:
        return self.at.response_at(self.reading, jnp.ones_like(self.at.outcome)) - self.level

    def index(self, power: int) -> Array:
        """Return the outcome model's index, once its law is multiplied by this power of the odds."""
        return self.at.outcome - power * self.slope * jnp.exp(2 * self.at.extra)

    def mean(self, power: int) -> Array:
        """Return the mean of t under that law."""
        return _BY_FAMILY[self.family].mean(self.index(power))

    def log_mean_odds(self, power: int) -> Array:
        """Return the log of the odds' mean under that law."""
        cumulant = _BY_FAMILY[self.family].value
        rise = cumulant(self.index(power + 1)) - cumulant(self.index(power))
        return rise * jnp.exp(-2 * self.at.extra) - self.level

    def law(self, power: int, nodes: int) -> Tilted:
        kind = Selected if self.family == NORMAL else Tilted
        return kind(self.family, self.index(power), jnp.asarray(self.at.extra), None, nodes, self.reading.back)

    def mixture(self, powers: tuple[int, ...], nodes: int) -> "Mixture":
        """Return the respondents' law times one power of the odds, or times the sum of two consecutive powers."""
        log_odds = self.log_mean_odds(0 if len(powers) == 1 else powers[0])
        shares = jax.nn.sigmoid(-log_odds), jax.nn.sigmoid(log_odds)
        masses = [shares[powers[0]]] if len(powers) == 1 else shares
        return Mixture(tuple(self.law(power, nodes) for power in powers), jnp.stack(masses), self.reading.back)


@dataclass(frozen=True)
class Mixture(Law):
    """Each law of a mixture has a mass on every row. The masses add up to the chance of the conditioning event."""

    parts: tuple[Tilted, ...]
    masses: Array
    outcome: Back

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
