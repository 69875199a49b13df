"""A statistic at one point of a curve, with a linearised error that takes the point as known."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.padding import resized
from nmar_jax.core.compile.pytrees import AnyArray, pytree
from nmar_jax.core.solvers.bordered import inverse
from nmar_jax.core.solvers.continuation import unpinned
from nmar_jax.core.statistics import Preliminary, Quantiles, SharesBelow, Statistic
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.core.variance.by_domain import Derivative, covariances_with, domain_variances, has_many_domains
from nmar_jax.core.variance.sandwich import BLOCK, AnyDesign, Design, Result, root_function, through_params
from nmar_jax.inference.on_survey import ModelOnSurvey

Beside = Callable[[Array], Array]
"""From a result's root of the covariance to its covariance with some other results."""


class Summing(Protocol):
    """Anything that returns the design under which a solution's influences add up."""

    def summing(self, system: System, params: Array) -> AnyDesign: ...


@pytree
class DesignAtOdds:
    """A survey's design, whose variances due to nonresponse are rescaled from `odds` to each solution's own."""

    design: AnyDesign
    odds: AnyArray

    def summing(self, system: System, params: Array) -> AnyDesign:
        design = self.design
        if not isinstance(design, Design):
            return design
        odds = jnp.maximum(system.response_odds(params)[: len(self.odds)], 0.0)

        def scaled(variance: AnyArray | None, factor: AnyArray) -> Array | None:
            return None if variance is None else jnp.where(variance > 0, variance * factor, 0.0)

        return design._replace(
            response_variance=scaled(design.response_variance, (1 + 1 / self.odds) / (1 + 1 / odds)),
            unlisted_variance=scaled(design.unlisted_variance, odds / self.odds),
        )


def design_at_odds(solved: ModelOnSurvey) -> DesignAtOdds:
    return DesignAtOdds(solved.design.summing, np.maximum(solved.odds[: solved.sizes.respondents], 1e-12))


@pytree
class Measure:
    """A statistic, with what its intervals need."""

    statistic: Statistic
    woodruff: tuple[Statistic, AnyArray] | None = None
    """For quantiles: the shares below any thresholds, and each entry's critical value."""


class Measured(NamedTuple):
    estimate: Float[Array, " k"]
    se: Float[Array, " k"]
    ends: Float[Array, "2 k"] | None
    """The ends of an interval that is not symmetric."""
    covariance: Float[Array, "k d"]
    """The covariance of each entry with each result that was given as `beside`."""


def _with(statistic: Statistic, kind: type, field: str, values: Array) -> Statistic:
    """Return the statistic with a field, which has one row per domain, replaced in each of its parts of one kind."""

    def changed(part: Statistic) -> Statistic:
        if not isinstance(part, kind):
            return part
        return replace(part, **{field: values.reshape(getattr(part, field).shape)})  # type: ignore[type-var]

    return jax.tree.map(changed, statistic, is_leaf=lambda part: isinstance(part, (kind, Preliminary)))


class Linearised:
    """A root with its derivatives, taken in reverse mode since a curve has fewer results than parameters."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity, params: Array, design: Summing) -> None:
        system = problem.bind(multiplicity)
        self.problem = problem
        self.multiplicity = multiplicity
        self.params = params
        self.own = unpinned(system, params)
        self.design = design.summing(*self.own)
        self.inverse = inverse(system.linearised(params)[1])

    def roots(self, result: Result) -> tuple[Array, Callable[[Array], Array]]:
        return root_function(result, self.problem, self.multiplicity, self.params, self.inverse, self.design)

    def _moments(self, result: Result, beside: Beside | None) -> tuple[Array, Array, Array]:
        """Return a result, its standard errors, and its covariance with the results `beside` it."""
        value, row = self.roots(lambda system, params: result(*unpinned(system, params)))

        def of_entry(entry: Array) -> tuple[Array, Array]:
            root = row(jax.nn.one_hot(entry, len(value), dtype=value.dtype))
            return jnp.linalg.norm(root), jnp.zeros(0) if beside is None else beside(root)

        if isinstance(result, Statistic) and has_many_domains(result, len(value), len(self.multiplicity.sampled)):
            return value, *self._by_domain(result, row, beside)
        width = min(len(value), BLOCK)
        entries = jnp.arange(math.ceil(len(value) / width) * width)
        found = jax.lax.map(jax.vmap(of_entry), entries.reshape(-1, width))
        se, covariance = (part.reshape(len(entries), *part.shape[2:])[: len(value)] for part in found)
        return value, jnp.where(jnp.isnan(value), jnp.nan, se), covariance

    def _by_domain(
        self, statistic: Statistic, row: Callable[[Array], Array], beside: Beside | None
    ) -> tuple[Array, Array]:
        """Return the errors and covariances of `_moments` for all domains at once."""
        through = through_params(self.problem, self.multiplicity, self.params, self.inverse)
        derivative = Derivative(statistic, *self.own, lambda own: through(resized(own.T, len(self.params)).T))
        estimate, variances, is_exact = domain_variances(derivative, self.design)
        remaining = jnp.flatnonzero(~is_exact, size=len(estimate))

        def mend(at: Array, se: Array) -> Array:
            entry = remaining[at]
            return se.at[entry].set(jnp.linalg.norm(row(jax.nn.one_hot(entry, len(se), dtype=se.dtype))))

        se = jax.lax.fori_loop(0, jnp.sum(~is_exact), mend, jnp.sqrt(variances))
        se = jnp.where(jnp.isnan(estimate), jnp.nan, se)
        if beside is None:
            return se, jnp.zeros((len(se), 0))
        others, to_root = jax.vjp(beside, row(jnp.zeros_like(se)))
        roots = jnp.eye(len(others))
        return se, jax.lax.map(lambda other: covariances_with(derivative, self.design, to_root(other)[0]), roots).T

    def measure(self, measure: Measure, beside: Beside | None = None) -> Measured:
        """Return a statistic's estimates and errors. Quantiles get Woodruff's (1952) interval, and its slope."""
        if measure.woodruff is None:
            estimate, se, covariance = self._moments(measure.statistic, beside)
            return Measured(estimate, se, None, covariance)
        estimate = measure.statistic(*self.own)
        shares, critical = measure.woodruff
        share, se, covariance = self._moments(_with(shares, SharesBelow, "thresholds", estimate), beside)
        ends = jax.lax.map(
            lambda end: _with(measure.statistic, Quantiles, "probabilities", end)(*self.own),
            jnp.clip(jnp.stack([share - critical * se, share + critical * se]), 0.0, 1.0),
        )
        implied = (ends[1] - ends[0]) / (2 * critical)
        return Measured(estimate, implied, ends, -covariance * (implied / jnp.where(se > 0, se, 1.0))[:, None])
