"""A statistic whose expressions hold estimated summaries, such as the share below 60% of the median.

A share jumps as its line moves, so its slope is taken across a window, as is the density that a quantile's error needs
(Deville 1999). Replicates need no slopes: each takes its own summaries.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.statistics import Estimand, Preliminary, Quantiles, Statistic, with_estimands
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

    reaches: Float[AnyArray, "k 2"]

    @abstractmethod
    def __call__(self, system: System, params: Array) -> Located: ...

    @abstractmethod
    def shifted(self, system: System, params: Array, shifts: Float[Array, "k g"]) -> Float[Array, "k g"]:
        """Return what each estimate would be if its driver moved by each of some amounts."""


@pytree
class MeanSummary(Summaries):
    mean: Statistic
    reaches: Float[AnyArray, "1 2"]
    """Half of each window's width."""

    def __call__(self, system: System, params: Array) -> Located:
        mean = self.mean(system, params)
        return Located(mean, mean[:, None, None] + self.reaches[..., None] * jnp.array(SIDES), mean, 2 * self.reaches)

    def shifted(self, system: System, params: Array, shifts: Array) -> Array:
        return self.mean(system, params)[:, None] + shifts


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

    def shifted(self, system: System, params: Array, shifts: Array) -> Array:
        def moved(part: Quantiles) -> Quantiles:
            return replace(part, probabilities=jnp.clip(part.probabilities.T + shifts, 0, 1).reshape(1, -1))

        return with_estimands(self.quantiles, moved)(system, params).reshape(shifts.shape)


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

    def at(self, system: System, params: Array, values: Float[Array, " k"]) -> Float[Array, " m"]:
        """Return the statistic with these values for its summaries."""

        def moved(part: Estimand) -> Estimand:
            assert part.moving is not None
            return replace(part, **part.moving(dict(zip(self.names, values, strict=True))))

        return with_estimands(self.statistic, moved)(system, params)

    def with_one_moved(
        self, system: System, params: Array, values: Float[Array, " k"], others: Float[Array, "k g"]
    ) -> Float[Array, "k g m"]:
        """Return the statistic with each summary in turn at each of its other values."""
        count = len(values)
        points = jnp.where(jnp.eye(count, dtype=bool)[:, None], others[..., None], values).reshape(-1, count)
        return jax.lax.stop_gradient(jax.lax.map(partial(self.at, system, params), points)).reshape(*others.shape, -1)

    def linearised(self, system: System, params: Array) -> tuple[Array, Array, Float[Array, "k m"]]:
        """Return the summaries' estimates, their drivers, and the statistic's slopes by those."""
        values, ends, drivers, spans = _located(self.summaries, system, params)
        values, ends = jax.lax.stop_gradient((values, ends))
        at_ends = self.with_one_moved(system, params, values, ends.reshape(-1, 4)).reshape(*ends.shape, -1)
        narrow, wide = jnp.moveaxis(jnp.nan_to_num(at_ends[:, :, 1] - at_ends[:, :, 0]) / spans[..., None], 1, 0)
        # The wide window is less noisy. With few distinct values it may hold a jump that the estimate cannot reach.
        return values, drivers, jnp.where(jnp.abs(wide - narrow) <= jnp.abs(narrow) / 2, wide, narrow)

    def __call__(self, system: System, params: Array) -> Float[Array, " m"]:
        values, drivers, slopes = self.linearised(system, params)
        return self.at(system, params, values) + _only_slopes(slopes, drivers)


def _located(summaries: tuple[Summaries, ...], system: System, params: Array) -> Located:
    parts = zip(*(summary(shared_by_domains(system), params) for summary in summaries), strict=True)
    return Located(*map(jnp.concatenate, parts))


@pytree
class Drivers(Statistic):
    """The differentiable quantities that some summaries move with."""

    summaries: tuple[Summaries, ...]

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        return _located(self.summaries, system, params).driver


@pytree
class Departures(Statistic):
    """How far a statistic departs from its slopes, when each summary's driver in turn moves by each of its `shifts`."""

    plug_in: PlugIn
    shifts: Float[AnyArray, "k g"]

    def __call__(self, system: System, params: Array) -> Float[Array, " k*g*m"]:
        plug_in = self.plug_in
        values, _, slopes = plug_in.linearised(system, params)
        shifts = jnp.split(self.shifts, np.cumsum([len(summary.reaches) for summary in plug_in.summaries])[:-1])
        others = [summary.shifted(system, params, own) for summary, own in zip(plug_in.summaries, shifts, strict=True)]
        moved = plug_in.with_one_moved(system, params, values, jnp.concatenate(others))
        return (moved - plug_in.at(system, params, values) - self.shifts[..., None] * slopes[:, None]).ravel()


@pytree
class _Plus(Statistic):
    statistic: Statistic
    amounts: Array

    def __call__(self, system: System, params: Array) -> Float[Array, " m"]:
        return self.statistic(system, params) + self.amounts


def _is_plug_in(part: object) -> bool:
    return isinstance(part, PlugIn)


def plug_ins(statistic: Statistic) -> list[PlugIn]:
    """List the parts of a statistic, or of its template, that use estimated summaries. It may be one itself."""
    return list(filter(_is_plug_in, jax.tree.leaves(statistic, is_leaf=_is_plug_in)))


@pytree
class WithOneMoved(Statistic):
    """A statistic's values when each row of `amounts` in turn is added to one of its `plug_ins`."""

    statistic: Statistic
    position: int = static()
    amounts: Float[AnyArray, "j m"]

    def __call__(self, system: System, params: Array) -> Float[Array, " j*k"]:
        parts, structure = jax.tree.flatten(self.statistic, is_leaf=_is_plug_in)
        at = [place for place, part in enumerate(parts) if _is_plug_in(part)][self.position]

        def moved(amounts: Array) -> Array:
            changed = [*parts[:at], _Plus(parts[at], amounts), *parts[at + 1 :]]
            return jax.tree.unflatten(structure, changed)(system, params)

        return jax.vmap(moved)(jnp.asarray(self.amounts)).ravel()
