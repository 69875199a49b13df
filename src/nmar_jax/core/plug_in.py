"""A statistic whose expressions hold estimated summaries, such as the share below 60% of the median.

A share jumps as its line moves, so its slope is taken across a window, as is the density that a quantile's error needs
(Deville 1999). Replicates need no slopes: each takes its own summaries.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.statistics import Estimand, Preliminary, Statistic, with_estimands
from nmar_jax.core.system import System
from nmar_jax.core.variance.recounted import shared_by_domains

SIDES = (-1.0, 1.0)


class Located(NamedTuple):
    """Some summaries' estimates, with a narrow and a wide window about each."""

    values: Float[Array, " k"]
    ends: Float[Array, "k 2 2"]
    driver: Float[Array, " k"]
    """A differentiable quantity that the estimates move with: a mean itself, or minus the share below a quantile."""
    spans: Float[AnyArray, "k 2"]
    """How far the driver moves across each window."""


class Summaries(Preliminary, ABC):
    """Estimates that a statistic's expressions use, such as a mean or some quantiles."""

    @abstractmethod
    def __call__(self, system: System, params: Array) -> Located: ...


@pytree
class MeanSummary(Summaries):
    mean: Statistic
    reaches: Float[AnyArray, "1 2"]
    """Half of each window's width."""

    def __call__(self, system: System, params: Array) -> Located:
        mean = self.mean(system, params)
        return Located(mean, mean[:, None, None] + self.reaches[..., None] * jnp.array(SIDES), mean, 2 * self.reaches)


@pytree
class QuantileSummaries(Summaries):
    """A quantile falls as the share below it rises (Woodruff 1952), so its windows are windows of that share."""

    quantiles: Statistic
    ends: Statistic
    """The quantiles at the ends of the windows. They are apart, so that a replicate does not compute them."""
    shares: Statistic
    reaches: Float[AnyArray, "k 2"]

    def __call__(self, system: System, params: Array) -> Located:
        found, ends = jax.lax.stop_gradient((self.quantiles(system, params), self.ends(system, params)))
        below = with_estimands(self.shares, lambda part: replace(part, thresholds=found[None]))
        return Located(found, ends.reshape(-1, 2, 2), -below(system, params), 2 * self.reaches)


@jax.custom_jvp
def _only_slopes(slopes: Float[Array, "k m"], drivers: Float[Array, " k"]) -> Float[Array, " m"]:
    """Zero, with these derivatives by the drivers. A program that takes none never computes them."""
    return jnp.zeros(slopes.shape[1])


@_only_slopes.defjvp
def _only_slopes_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _only_slopes(*primals), tangents[1] @ primals[0]


@jax.custom_jvp
def _only_own_slopes(slopes: Float[Array, " k"], drivers: Float[Array, " k"]) -> Float[Array, " k"]:
    """As `_only_slopes`, where each entry has a driver of its own."""
    return jnp.zeros_like(slopes)


@_only_own_slopes.defjvp
def _only_own_slopes_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _only_own_slopes(*primals), tangents[1] * primals[0]


@pytree
class SlopedQuantiles(Statistic):
    """Quantiles by domain, with the derivative that Woodruff's interval implies, so that they can enter a function."""

    quantiles: Statistic
    ends: Statistic
    """The quantiles at the two ends of each one's window."""
    shares: Statistic
    reaches: Float[AnyArray, "d k"]

    def cells(self) -> int:
        return self.quantiles.cells()

    def __call__(self, system: System, params: Array) -> Float[Array, " d*k"]:
        found, ends = jax.lax.stop_gradient((self.quantiles(system, params), self.ends(system, params)))
        below = with_estimands(self.shares, lambda part: replace(part, thresholds=found.reshape(self.reaches.shape)))
        slopes = jnp.nan_to_num(ends[1::2] - ends[::2]) / (2 * self.reaches.ravel())
        return found + _only_own_slopes(-slopes, below(system, params))


@pytree
class PlugIn(Statistic):
    """A statistic at the estimates of its summaries, whose own error counts in its derivative."""

    statistic: Statistic
    summaries: tuple[Summaries, ...]
    names: tuple[Hashable, ...] = static()
    """What the estimands call each of the summaries' entries."""
    is_smooth: bool = static()
    """Whether the statistic moves smoothly with the summaries."""

    @property
    def has_steps(self) -> bool:  # type: ignore[override]
        return not self.is_smooth

    def cells(self) -> int:
        return self.statistic.cells()

    def __call__(self, system: System, params: Array) -> Float[Array, " m"]:
        def at(values: Array) -> Array:
            def moved(part: Estimand) -> Estimand:
                assert part.moving is not None
                return replace(part, **part.moving(dict(zip(self.names, values, strict=True))))

            return with_estimands(self.statistic, moved)(system, params)

        parts = zip(*(summary(shared_by_domains(system), params) for summary in self.summaries), strict=True)
        values, ends, drivers, spans = map(jnp.concatenate, parts)
        values, ends = jax.lax.stop_gradient((values, ends))
        count = len(values)
        one_moved = jnp.where(jnp.eye(count, dtype=bool)[:, None, None], ends[..., None], values)
        at_ends = jax.lax.stop_gradient(jax.lax.map(at, one_moved.reshape(-1, count))).reshape(count, 2, 2, -1)
        narrow, wide = jnp.moveaxis(jnp.nan_to_num(at_ends[:, :, 1] - at_ends[:, :, 0]) / spans[..., None], 1, 0)
        # The wide window is less noisy. With few distinct values it may hold a jump that the estimate cannot reach.
        slopes = jnp.where(jnp.abs(wide - narrow) <= jnp.abs(narrow) / 2, wide, narrow)
        return at(values) + _only_slopes(slopes, drivers)
