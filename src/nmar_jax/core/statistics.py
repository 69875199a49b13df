"""Estimands, as pure functions of a solved system.

Each gives one vector, domain by domain, with NaN where a domain has no answer. The fit evaluates it, the standard
error differentiates it, and replicates call it under other multiplicities.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core import abilities
from nmar_jax.core.abilities import HasConditionalVariance
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.distributions.families import Family
from nmar_jax.core.solvers.regression import fit_by_group, fit_indexed
from nmar_jax.core.sums.groups import MOST_DENSE
from nmar_jax.core.sums.index_sums import Columns
from nmar_jax.core.sums.terms import Block, Terms, stacked
from nmar_jax.core.system import System

NEGLIGIBLE_SHARE = 1e-5
"""Imputed values that are undefined cannot be ranked, but so small a share of them does not move a quantile."""

ALIASED_RIDGE = 1e-6
"""The penalty on a coefficient that a domain cannot give. It is small, in case a replicate has data on it."""


class Statistic(ABC):
    """A vector computed from a system and its parameters, by the fit and by every replicate."""

    has_steps: ClassVar[bool] = False
    """Whether its own value jumps as the weights move, as a quantile's does. `any_steps` asks that of its parts too."""

    @abstractmethod
    def __call__(self, system: System, params: Array) -> Float[Array, " k"]: ...

    def cells(self) -> int:
        """Roughly how many numbers one replicate works on at once, if that is more than the rows."""
        return 0

    def for_replicates(self, measure: Callable[["Statistic"], Any]) -> Self:
        """The statistic as replicates should compute it. `measure` evaluates another statistic on their source."""
        return self


@pytree
class RespondentMasses(Statistic):
    """The probability mass that the model puts on each respondent."""

    def __call__(self, system: System, params: Array) -> Float[Array, " r"]:
        return abilities.masses(system, params)


@pytree
class FinalWeights(Statistic):
    """The respondents' final weights, times their multiplicities."""

    def __call__(self, system: System, params: Array) -> Float[Array, " r"]:
        return system.weights(params)


@pytree
class Reported(Statistic):
    """The model's parameters, as the user sees them."""

    def __call__(self, system: System, params: Array) -> Float[Array, " reported"]:
        return system.reported(params)


@pytree
class ReportedByGroup(Statistic):
    """The reported parameters of a model that has the same ones in each group, one group after another."""

    positions: AnyArray
    """One row per group."""

    def __call__(self, system: System, params: Array) -> Float[Array, " reported"]:
        return system.reported(params)[self.positions.ravel()]


@pytree
class Estimand(Statistic):
    """A weighted summary of one value per respondent, by domain. This class is the mean; subclasses are the others."""

    values: Any
    """One per row. On imputed rows, a function that gives them from the outcome may stand here."""
    domain: AnyArray
    """Per row: its domain's number, or `domains` if it is in none."""
    domains: int = static()
    moving: Callable[[Any], dict[str, Any]] | None = field(default=None, kw_only=True)
    """For an estimand that depends on estimates, such as a poverty line: the fields that follow from their values."""

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        return self.under(system.weights(params), system.final_size)

    def under(self, weights: Float[Array, " r"], size: Array) -> Float[Array, " k"]:
        """Summarise the rows' own values under these weights, in a population of this size."""
        return self.summarise(weights, self.features(self.values), size)

    def features(self, values: Array) -> Array:
        """What is summed for each value, along a new last axis. Imputation replaces these by their expectations."""
        return values[..., None]

    def summarise(self, weights: Float[Array, " r"], features: Float[Array, "r k"], size: Array) -> Array:
        """Reduce the rows' features to the result, which is each domain's ratio mean unless a subclass differs."""
        return self._over_sizes(self.domain_totals(weights, features), weights)

    def _over_sizes(self, totals: Float[Array, "d k"], weights: Float[Array, " r"]) -> Array:
        sizes = self.domain_sizes(weights)
        return jnp.where(sizes > 0, totals / jnp.where(sizes > 0, sizes, 1.0), jnp.nan).ravel()

    def joined(self, other: Self) -> Self:
        """Return the estimand that summarises these rows followed by the other's."""
        return replace(self, domain=jnp.concatenate([self.domain, other.domain]))

    def domain_totals(self, weights: Float[Array, " r"], values: Float[Array, "r k"]) -> Float[Array, "d k"]:
        if self.domains == 1:
            return (jnp.where(self.domain == 0, weights, 0.0) @ values)[None]
        return jax.ops.segment_sum(weights[:, None] * values, self.domain, self.domains)

    def domain_sizes(self, weights: Float[Array, " r"]) -> Float[Array, "d 1"]:
        return self.domain_totals(weights, jnp.ones((len(weights), 1)))


@pytree
class InverseProbability(Statistic):
    """An estimand under the plain inverse probabilities, for a model whose own weights are others."""

    estimand: Estimand

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        return self.estimand.under(abilities.inverse_probabilities(system, params), system.size)


@pytree
class ConditionalMean(Statistic):
    """A Horvitz-Thompson mean and its variance, for a system that has a `conditional_variance`."""

    estimand: Estimand
    instrumental: bool = static()

    def __call__(self, system: System, params: Array) -> Float[Array, " 2"]:
        assert isinstance(system, HasConditionalVariance)
        values = self.estimand.values[:, None]
        mean = abilities.inverse_probabilities(system, params) @ values / system.size
        return jnp.append(mean, system.conditional_variance(params, values, self.instrumental))


@pytree
class Totals(Estimand):
    """Weighted totals, or with `per_unit` Horvitz-Thompson means: totals over the population size."""

    per_unit: bool = static()

    def summarise(self, weights: Array, features: Array, size: Array) -> Array:
        return self.domain_totals(weights, features).ravel() / (size if self.per_unit else 1.0)


@pytree
class Proportions(Estimand):
    """The weighted shares of a categorical variable's levels, whose codes are the values."""

    levels: int = static()

    def features(self, values: Array) -> Array:
        return jax.nn.one_hot(values, self.levels, dtype=float)

    def under(self, weights: Float[Array, " r"], size: Array) -> Float[Array, " k"]:
        if self.domains == 1 and self.levels <= MOST_DENSE:
            return Estimand.under(self, weights, size)
        cells = (self.domain, self.values.astype(int))
        return self._over_sizes(jnp.zeros((self.domains, self.levels)).at[cells].add(weights, mode="drop"), weights)


@pytree
class SharesBelow(Estimand):
    """The weighted shares of values at or below `thresholds`, which has one row per domain."""

    thresholds: AnyArray

    def features(self, values: Array) -> Array:
        return (values[..., None] <= self.thresholds[self.domain]).astype(float)


def _ranked_float(rank: Array) -> Array:
    """Return the float at this position in the order of all floats, in which zero is at position zero."""
    return jnp.sign(rank) * jax.lax.bitcast_convert_type(jnp.abs(rank), np.float64)


@pytree
class Quantiles(Estimand):
    """The smallest values at which each domain's distribution function reaches its `probabilities`."""

    order: AnyArray
    """Sorts the rows by domain and value."""
    probabilities: AnyArray
    """One row per domain."""
    has_steps = True

    def _targets(self, sizes: Array) -> Array:
        # Rounding in a running sum must not decide between two values when a probability falls exactly on a step.
        slack = 1e-11 * sizes.sum()
        return jnp.maximum(self.probabilities * sizes - slack, slack)

    def summarise(self, weights: Array, features: Array, size: Array) -> Array:
        sizes = self.domain_sizes(weights)
        running = jnp.cumsum(weights[self.order])
        found = jnp.searchsorted(running, jnp.cumsum(sizes, axis=0) - sizes + self._targets(sizes))
        return jnp.where(sizes > 0, features[self.order[found], 0], jnp.nan).ravel()

    def with_atoms(
        self, weights: Array, other: Self, values: Float[Array, "k m"], masses: Float[Array, "k m"]
    ) -> Array:
        """Return the quantiles of these rows together with the `other` rows, each of which has a discrete law.

        Such a row takes its `values` with its `masses`. The search is by bisection, since a sort is far slower.
        """
        both = self.joined(other)
        sizes = both.domain_sizes(jnp.concatenate([weights, masses.sum(axis=0)]))

        def quantiles(targets: Array) -> Array:
            def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                rank = (ends[0] >> 1) + (ends[1] >> 1) + (ends[0] & ends[1] & 1)
                middle = _ranked_float(rank)
                atoms = jnp.sum(masses * (values <= middle[other.domain]), axis=0)
                below = both.domain_sizes(jnp.concatenate([weights * (self.values <= middle[self.domain]), atoms]))
                return jnp.where(below[:, 0] < targets, rank, ends[0]), jnp.where(below[:, 0] < targets, ends[1], rank)

            # Halving the floats' ranks, and not their range, stays exact when the farthest atoms are astronomical.
            reach = jnp.full(self.domains, np.float64(np.inf).view(np.int64))
            low = _ranked_float(jax.lax.fori_loop(0, 64, halve, (-reach, reach))[0])
            observed = jnp.where((self.values > low[self.domain]) & (weights > 0), self.values, jnp.inf)
            imputed = jnp.where((values > low[other.domain]) & (masses > 0), values, jnp.inf).min(axis=0)
            return jax.ops.segment_min(jnp.concatenate([observed, imputed]), both.domain, self.domains)

        undefined = other.domain_sizes(jnp.abs(jnp.sum(masses * jnp.isnan(values), axis=0)))
        is_known = (sizes > 0) & (undefined <= NEGLIGIBLE_SHARE * sizes)
        return jnp.where(is_known, jax.lax.map(quantiles, self._targets(sizes).T).T, jnp.nan).ravel()


@pytree
class Coefficients(Estimand):
    """A weighted generalised linear model of the values on standardised terms."""

    terms: Block
    family: Family = static()
    start: Array
    to_user_scale: AnyArray
    offset: Array | None = None
    aliased: AnyArray | None = None
    """Per domain, it marks the coefficients that the domain's rows cannot give. Those are left out, and are NaN."""

    @property
    def _is_one_by_one(self) -> bool:
        """Whether the domains are so few that matrix products over all rows are quicker than sums by domain."""
        return self.domains <= min(len(self.start), MOST_DENSE)

    def cells(self) -> int:
        width = len(self.start)
        if isinstance(self.terms, Terms):
            return len(self.domain) + self.domains * width**2
        return 0 if self._is_one_by_one else (len(self.domain) + self.domains * width) * width

    def joined(self, other: Self) -> Self:
        offset = jax.tree.map(jnp.append, self.offset, other.offset)
        return replace(Estimand.joined(self, other), terms=stacked(self.terms, other.terms), offset=offset)

    def summarise(self, weights: Array, features: Array, size: Array) -> Array:
        values = features[:, 0], self.offset
        ridges = None if self.aliased is None else self._ridges(self.aliased)

        def loss(values: tuple[Array, Array | None], index: Array) -> Array:
            dependent, offset = values
            return self.family.loss(index if offset is None else index + offset, dependent)

        def in_domain(own: tuple[Array, Array | None]) -> Array:
            within = jnp.where(self.domain == own[0], weights, 0.0)
            return fit_indexed(loss, self.start, within, Columns((self.terms,), {}), values, own[1])

        if self._is_one_by_one:
            found = jax.lax.map(in_domain, (jnp.arange(self.domains), ridges))
        else:
            found = fit_by_group(
                loss, self.start, weights, self.terms, values, jnp.asarray(self.domain), self.domains, ridges
            )
        is_missing = jnp.isnan(found) if self.aliased is None else jnp.isnan(found) | self.aliased
        return jnp.where(is_missing, jnp.nan, jnp.nan_to_num(found) @ self.to_user_scale.T).ravel()

    def _ridges(self, aliased: AnyArray) -> Float[Array, "d p p"]:
        """Penalise each domain's aliased coefficients. The rows say nothing of them, so that holds them at zero."""
        directions = self.to_user_scale / jnp.linalg.norm(self.to_user_scale, axis=1, keepdims=True)
        return ALIASED_RIDGE * directions.T @ (aliased[..., None] * directions)


@pytree
class Ratio(Statistic):
    """One statistic divided by another, entry by entry. It is NaN where the denominator is zero."""

    numerator: Statistic
    denominator: Statistic

    def cells(self) -> int:
        return max(self.numerator.cells(), self.denominator.cells())

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        below = self.denominator(system, params)
        return jnp.where(below != 0, self.numerator(system, params) / jnp.where(below != 0, below, 1.0), jnp.nan)


@pytree
class RatioParts(Statistic):
    """For each of a ratio's entries: its numerator, its denominator, and the first plus a multiple of the second.

    Their three variances give the covariance of the first two, with no matrix over all the domains.
    """

    ratio: Ratio
    multiples: AnyArray

    def cells(self) -> int:
        return self.ratio.cells()

    def __call__(self, system: System, params: Array) -> Float[Array, " 3*k"]:
        above, below = self.ratio.numerator(system, params), self.ratio.denominator(system, params)
        return jnp.column_stack([above, below, above + self.multiples * below]).ravel()


@pytree
class Contrast(Statistic):
    """A linear combination of some of a statistic's entries. The others may be NaN."""

    statistic: Statistic
    positions: AnyArray
    coefficients: AnyArray

    def cells(self) -> int:
        return self.statistic.cells()

    def __call__(self, system: System, params: Array) -> Float[Array, " 1"]:
        return (self.statistic(system, params)[self.positions] @ self.coefficients)[None]


@pytree
class Picked(Statistic):
    """Some of a statistic's entries."""

    statistic: Statistic
    positions: AnyArray

    def cells(self) -> int:
        return self.statistic.cells()

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        return self.statistic(system, params)[self.positions]


@pytree
class Negated(Statistic):
    """Minus a statistic."""

    statistic: Statistic

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        return -self.statistic(system, params)


@pytree
class Stacked(Statistic):
    """Several statistics, one after another."""

    parts: tuple[Statistic, ...]

    def cells(self) -> int:
        return max(part.cells() for part in self.parts)

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        return jnp.concatenate([part(system, params) for part in self.parts])


class Preliminary:
    """Marks a part of a statistic that estimates an input to it, such as a poverty line. `estimands_in` skips it."""


def estimands_in(statistic: Statistic) -> list[Estimand]:
    """List the estimands that a statistic, or its template, is made of."""
    parts = jax.tree.leaves(statistic, is_leaf=lambda part: isinstance(part, Estimand | Preliminary))
    return [part for part in parts if isinstance(part, Estimand)]


def any_steps(statistic: Statistic) -> bool:
    """Whether any part of a statistic, or of its template, jumps as the weights move."""

    def has_steps(part: object) -> bool:
        return isinstance(part, Statistic) and part.has_steps

    return any(map(has_steps, jax.tree.leaves(statistic, is_leaf=has_steps)))


def with_estimands(statistic: Statistic, change: Callable[[Any], Estimand]) -> Statistic:
    """Return a statistic with each of its estimands changed."""
    return jax.tree.map(
        lambda part: change(part) if isinstance(part, Estimand) else part,
        statistic,
        is_leaf=lambda part: isinstance(part, Estimand | Preliminary),
    )
