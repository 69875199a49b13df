"""A `Law` is an outcome's distribution on each of some rows, such as its distribution among nonrespondents.

Values are on the model's own scale; `outcome` takes them to the data's. An integral over a law is a sum over "atoms",
which are values with probabilities and run along the first axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import PyTree

from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.families import BERNOULLI, Continuous, Family, Gamma, Poisson
from nmar_jax.core.distributions.quadrature import MOST_HERMITE, normal_rule, unit_rule
from nmar_jax.errors import NmarError

FINE_CELLS = 2**23
"""The most nodes times rows to spend on an integrand with a jump."""

FAR_CHANCE, FAR_SHARE = 1e-12, 1e-3
"""A mean is taken to exist if atoms less likely than FAR_CHANCE add at most the share FAR_SHARE to it."""

ASTRONOMICAL = 1e100
"""An outcome this large stands for a value of the model's left side that no outcome gives."""

SHIFTED_COUNTS = 512
"""The fewest atoms for a shifted count, whose mean may be many times that for which the nodes were chosen."""

_CANNOT_SHIFT = (
    "This model's law of the outcome cannot be shifted by delta. Fit RegressionImputation or SelectionModel."
)


class ShiftScale(IntEnum):
    """The scale on which a delta adjustment is added to a law."""

    MEAN, LOG_ODDS, LOG_MEAN = range(3)

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


def fine_nodes(rows: int) -> int:
    """Return the number of nodes for an integrand with a jump. One row's error is at most 3.6 over that number."""
    return min(1024, max(64, FINE_CELLS // rows))


def choose_atom(key: Array, values: Array, weights: Array) -> Array:
    """Draw one of each row's values, with probabilities in proportion to the weights."""
    running = jnp.cumsum(weights, axis=0)
    chosen = jnp.sum(running[:-1] < jax.random.uniform(key, running.shape[1:]) * running[-1], axis=0)
    return jnp.take_along_axis(values, chosen[None], axis=0)[0]


def finite_mean(values: Array, weights: Array, typical: Array | float = 0.0) -> Array:
    """Average over atoms, with NaN for a row whose far tail still matters, as it does if the mean is infinite.

    The tail is judged beside the law's middle, and beside any `typical` size of the values.
    """
    sizes, chances = jax.lax.stop_gradient((jnp.abs(weights * values), weights))
    far = jnp.sum(jnp.where(chances < FAR_CHANCE, sizes, 0.0), axis=0)
    middle = jnp.sum(jnp.where(chances > chances.max(axis=0) / 20, sizes, 0.0), axis=0)
    usual = jnp.nanmean(middle) + typical
    # A function such as maximum(y - 1000, 0) may be zero everywhere but in the tail.
    usual = jnp.where(usual > 0, usual, jnp.nanmean(jnp.sum(sizes, axis=0)))
    is_finite = (far <= FAR_SHARE * (middle + usual)) & (sizes.max(axis=0) < ASTRONOMICAL)
    return jnp.where(is_finite, jnp.sum(weights * values, axis=0), jnp.nan)


class Law(ABC):
    """An outcome's distribution on each of some rows."""

    outcome: Callable[[Array], PyTree]

    @abstractmethod
    def atoms(self, *, smooth: bool) -> tuple[Array, Array]:
        """Return values and probabilities for integrating a function. Only the probabilities carry derivatives."""

    def draw(self, key: Array) -> Array:
        return choose_atom(key, *self.atoms(smooth=False))

    def mass(self) -> Array:
        """Return the probability of the event that the law is conditional on."""
        raise NotImplementedError

    def mean(self) -> Array:
        """Return each row's mean of a numeric outcome, on the data's scale. It is NaN if there is none."""
        values, weights = self.atoms(smooth=True)
        if getattr(self.outcome, "has_mean", False):
            return jnp.sum(weights * self.outcome(values), axis=0)
        return finite_mean(self.outcome(values), weights)

    @property
    def shift_scale(self) -> ShiftScale:
        raise NmarError(_CANNOT_SHIFT)

    def shifted(self, delta: Array) -> "Law":
        """Add each row's delta on the `shift_scale`, in the units of the outcome model's left side."""
        raise NmarError(_CANNOT_SHIFT)


class _Bracket(NamedTuple):
    """The state of Newton's method for a normal score, which lies between `low` and `high`."""

    score: Array
    low: Array
    high: Array
    done: Array
    passes: Array


@dataclass(frozen=True)
class Tilted(Law):
    """A family's density times a function `tilt` of the value, such as the chance of responding, and rescaled."""

    family: Family
    index: Array
    extra: Array
    tilt: Callable[[Array], Array] | None
    nodes: int
    outcome: Callable[[Array], PyTree] = jnp.asarray

    def unscaled_atoms(self, nodes: int) -> tuple[Array, Array]:
        """Return atoms whose weights sum to `mass`.

        Derivatives act on the weights and not on the values, so they are right even if the integrand jumps.
        """
        if isinstance(self.family, Continuous):
            values, weights = self.family.atoms(*jax.lax.stop_gradient((self.index, self.extra)), nodes)
            log_density = self.family.log_density(values, self.index, self.extra)
            weights = weights * jnp.exp(log_density - jax.lax.stop_gradient(log_density))
        else:
            values, weights = self.family.atoms(self.index, self.extra, nodes)
        return values, weights if self.tilt is None else weights * self.tilt(values)

    def mass(self) -> Array:
        """Return the tilt's mean under the family."""
        return jnp.sum(self.unscaled_atoms(self.nodes)[1], axis=0)

    def atoms(self, *, smooth: bool, at_least: int = MOST_HERMITE) -> tuple[Array, Array]:
        nodes = self.nodes
        if isinstance(self.family, Continuous):
            nodes = max(nodes, at_least if smooth else fine_nodes(len(self.index)))
        values, weights = self.unscaled_atoms(nodes)
        return values, weights / jnp.sum(weights, axis=0)

    def error(self) -> Array:
        """Return how far each row's mass and mean log-density change with many more nodes."""
        is_continuous = isinstance(self.family, Continuous)

        def measures(nodes: int) -> Array:
            values, weights = self.unscaled_atoms(nodes)
            if is_continuous:
                log_density = self.family.log_density(values, self.index, self.extra)
            else:
                log_density = jnp.log(jnp.maximum(self.untilted().unscaled_atoms(nodes)[1], 1e-300))
            mass = jnp.sum(weights, axis=0)
            return jnp.stack([jnp.log(mass), jnp.sum(weights * log_density, axis=0) / mass])

        if len(self.family.ladder) == 1:
            return jnp.zeros_like(self.index)
        # A count's tails fall so fast that half as many again hold all that is left out.
        more = 3 * self.nodes if is_continuous else 3 * self.nodes // 2
        return jnp.max(jnp.abs(measures(self.nodes) - measures(more)), axis=0)

    def _density(self, score: Array) -> Array:
        """Return the density of the normal score, up to the factor `_scale`."""
        assert isinstance(self.family, Continuous)
        values, factor = self.family.place(score, self.index, self.extra)
        return normal.density(score) * factor * (1.0 if self.tilt is None else self.tilt(values))

    def _scale(self) -> Array:
        points, weights = normal_rule(self.nodes)
        return jnp.sum(weights / normal.density(jnp.asarray(points)) * self._density(jnp.asarray(points)), axis=0)

    def _tails(self, score: Array, scale: Array) -> tuple[Array, Array]:
        """Return the probabilities below and above a score. The one away from zero is found by quadrature."""
        points, weights = unit_rule(min(max(16, self.nodes), 128))
        reach = jnp.sqrt(score**2 + 40) - jnp.abs(score)
        outer = jnp.sum(weights * self._density(score + jnp.where(score > 0, reach, -reach) * points), axis=0)
        outer = jnp.clip(outer * reach / scale, 1e-300, 1 - 1e-15)
        return jnp.where(score > 0, 1 - outer, outer), jnp.where(score > 0, outer, 1 - outer)

    def tails(self, value: Array, uniform: Array) -> tuple[Array, Array]:
        """Return the probabilities below and above a value. A share `uniform` of a discrete value counts as below."""
        if isinstance(self.family, Continuous):
            return self._tails(self.family.score(value, self.index, self.extra), self._scale())
        values, weights = self.atoms(smooth=True)
        sides = values < value, values == value, values > value
        below, at, above = (jnp.sum(weights * side, axis=0) for side in sides)
        return jnp.maximum(below + uniform * at, 1e-300), jnp.maximum(above + (1 - uniform) * at, 1e-300)

    @property
    def shift_scale(self) -> ShiftScale:
        if self.family == BERNOULLI:
            return ShiftScale.LOG_ODDS
        return ShiftScale.LOG_MEAN if isinstance(self.family, Gamma | Poisson) else ShiftScale.MEAN

    def shifted(self, delta: Array) -> "Tilted":
        """Move the index. A continuous law takes its tilt along, so that it keeps its shape."""
        family = self.family
        tilt = self.tilt
        index = self.index + delta / getattr(self.outcome, "unit", 1.0)
        if not isinstance(family, Continuous):
            nodes = self.nodes if family == BERNOULLI else max(4 * self.nodes, SHIFTED_COUNTS)
            return replace(self, index=index, nodes=nodes)
        if tilt is None:
            return replace(self, index=index)

        def moved(values: Array) -> Array:
            return tilt(family.place(family.score(values, index, self.extra), self.index, self.extra)[0])

        return replace(self, index=index, tilt=moved)

    def untilted(self) -> "Tilted":
        return replace(self, tilt=None)

    def draw(self, key: Array) -> Array:
        """Draw by inverting the distribution function, since rejection is slow where the tilt is small."""
        if self.tilt is None:
            return self.family.sample(key, self.index, self.extra)
        if not isinstance(self.family, Continuous):
            return super().draw(key)
        target = jax.random.normal(key, self.index.shape)
        scale = self._scale()
        points = normal_rule(self.nodes)[0]
        _, weights = self.atoms(smooth=True, at_least=0)
        centre = jnp.sum(weights * points, axis=0)
        spread = jnp.sqrt(jnp.sum(weights * (points - centre) ** 2, axis=0))

        def improve(state: _Bracket) -> _Bracket:
            """Take a Newton step on the probit scale, where the function is nearly straight, or else bisect."""
            score, low, high, done, count = state
            reached = probit(*self._tails(score, scale))
            low, high = jnp.where(reached < target, score, low), jnp.where(reached < target, high, score)
            onward = score - (reached - target) * normal.density(reached) * scale / self._density(score)
            close = jnp.abs(onward - score) < 1e-4
            onward = jnp.where(close | ((onward > low) & (onward < high)), onward, (low + high) / 2)
            return _Bracket(jnp.where(done, score, onward), low, high, done | close, count + 1)

        edge = jnp.full_like(target, 20.0)
        first = _Bracket(centre + spread * target, -edge, edge, jnp.zeros(target.shape, bool), jnp.zeros((), int))
        score = jax.lax.while_loop(lambda state: ~jnp.all(state.done) & (state.passes < 40), improve, first).score
        return self.family.place(score, self.index, self.extra)[0]


def probit(below: Array, above: Array) -> Array:
    """Return the normal quantile with these probabilities below and above it, computed from the smaller."""
    return jnp.where(below < above, 1.0, -1.0) * ndtri(jnp.minimum(below, above))
