"""The nonrespondents' covariates: their own rows, or the respondents' rows reweighted to meet known moments."""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions.laws import Law, ShiftScale
from nmar_jax.core.sums.terms import Block
from nmar_jax.core.system import System
from nmar_jax.data.targets import Targets

LINEAR_PART = 0.002
"""Raking alone has no solution once a rare level's respondents outweigh its known total. With this much of a linear
term there always is one, in which that level has a negative mass."""


class Listed(NamedTuple):
    """Nonrespondents whose covariates are in the file."""

    terms: Block
    absent: Array


class Moments(NamedTuple):
    """Nonrespondents who are known only through what they must add to the respondents' totals."""

    auxiliaries: Block
    """The respondents' standardised auxiliaries."""
    targets: Targets

    def means(self, system: System) -> Float[Array, " k"]:
        """Return the nonrespondents' means of the auxiliaries."""
        totals = system.size * self.targets.under(system.sampled, system.size)
        return (totals - system.responded @ self.auxiliaries) / (system.size - system.responded.sum())


def density_ratio(index: Array, xp: ModuleType = jnp) -> Array:
    """Return the density of the nonrespondents' covariates over the respondents', at an index of the auxiliaries."""
    return xp.exp(index) + LINEAR_PART * index


def raking_loss(index: Array) -> Array:
    """Return the integral of `density_ratio`, which is convex."""
    return jnp.exp(index) + LINEAR_PART * index**2 / 2


@dataclass(frozen=True)
class Reweighted(Law):
    """A law on respondents' rows, each of which stands for nonrespondents in proportion to `ratio`."""

    law: Law
    ratio: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "outcome", self.law.outcome)

    def mass(self) -> Array:
        return self.ratio

    def atoms(self, *, smooth: bool) -> tuple[Array, Array]:
        return self.law.atoms(smooth=smooth)

    def draw(self, key: Array) -> Array:
        return self.law.draw(key)

    def mean(self) -> Array:
        return self.law.mean()

    @property
    def shift_scale(self) -> ShiftScale:
        return self.law.shift_scale

    def shifted(self, delta: Array) -> Law:
        return Reweighted(self.law.shifted(delta), self.ratio)
