"""Estimands as pure functions of the respondents' weights.

Each gives one vector, domain by domain, with NaN where a domain has no answer. The fit evaluates it, the standard
error differentiates it, and replicates call it with other weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.descent import Local, downhill_step, minimise
from nmar_jax.core.families import Family
from nmar_jax.core.index_sums import Columns, index_gradient, index_sums, weighted
from nmar_jax.core.newton import value_and_jacobian
from nmar_jax.core.padding import pad
from nmar_jax.core.system import Weighting

_STATIC = {"static": True}


@dataclass(frozen=True, kw_only=True)
class Statistic(ABC):
    rows: Any
    """Arrays with one row per respondent. They are padded with zeros."""
    domain: Any
    """Each respondent's domain."""
    domains: int = field(metadata=_STATIC)

    @abstractmethod
    def __call__(self, weighting: Weighting) -> Float[Array, " k"]: ...

    def padded(self, respondents: int) -> Self:
        rows, domain = jax.tree.map(lambda leaf: pad(leaf, respondents), (self.rows, self.domain))
        return replace(self, rows=rows, domain=domain)

    def domain_totals(self, weights: Float[Array, " r"], values: Float[Array, "r k"]) -> Float[Array, "d k"]:
        if self.domains == 1:
            return (weights @ values)[None]
        return jax.ops.segment_sum(weights[:, None] * values, self.domain, self.domains)

    def domain_sizes(self, weights: Float[Array, " r"]) -> Float[Array, "d 1"]:
        return self.domain_totals(weights, jnp.ones((len(weights), 1)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Means(Statistic):
    """Ratio means of the columns of `rows`."""

    def __call__(self, weighting: Weighting) -> Float[Array, " k"]:
        sizes = self.domain_sizes(weighting.weights)
        means = self.domain_totals(weighting.weights, self.rows) / jnp.where(sizes > 0, sizes, 1.0)
        return jnp.where(sizes > 0, means, jnp.nan).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Totals(Statistic):
    """Totals of the columns of `rows`; over the population size, they are Horvitz-Thompson means."""

    per_unit: bool = field(metadata=_STATIC)

    def __call__(self, weighting: Weighting) -> Float[Array, " k"]:
        totals = self.domain_totals(weighting.weights, self.rows).ravel()
        return totals / weighting.population_size if self.per_unit else totals


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Quantiles(Statistic):
    """The smallest values at which each domain's distribution function reaches its `probabilities`.

    `rows` holds the order that sorts respondents by domain and value, counted from one, and the values so sorted.
    """

    probabilities: Any

    def __call__(self, weighting: Weighting) -> Float[Array, " k"]:
        order, values = self.rows
        running = jnp.cumsum(jnp.pad(weighting.weights, (1, 0))[order])
        sizes = self.domain_sizes(weighting.weights)
        # Rounding in the running sum must not decide between two values when a probability falls exactly on a step.
        slack = 1e-11 * running[-1]
        targets = jnp.cumsum(sizes, axis=0) - sizes + jnp.maximum(self.probabilities * sizes - slack, slack)
        return jnp.where(sizes > 0, values[jnp.searchsorted(running, targets)], jnp.nan).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Coefficients(Statistic):
    """A weighted generalised linear model. `rows` holds the standardised terms and the dependent variable."""

    family: Family = field(metadata=_STATIC)
    start: Any
    to_user_scale: Any

    def __call__(self, weighting: Weighting) -> Float[Array, " k"]:
        def in_domain(domain: Array) -> Array:
            return self._regress(jnp.where(self.domain == domain, weighting.weights, 0.0))

        return jax.lax.map(in_domain, jnp.arange(self.domains)).ravel()

    def _regress(self, weights: Float[Array, " r"]) -> Float[Array, " q"]:
        (terms, dependent), loss = self.rows, self.family.loss
        total = jax.lax.stop_gradient(weights.sum())
        share = weights / jnp.where(total > 0, total, 1.0)
        fixed = jax.lax.stop_gradient(share)

        def per_unit(indices: tuple[Array, ...], y: Array) -> tuple[Array, ...]:
            return index_gradient(lambda index: loss(index, y), *indices)

        def score(coefficients: Array, share: Array = fixed) -> Array:
            return index_sums(per_unit, (coefficients,), share, Columns((terms,), {}), dependent)[0]

        def objective(coefficients: Array, _: None) -> Local:
            gradient, hessian = value_and_jacobian(score, coefficients)
            value = weighted(fixed, loss(terms @ coefficients, dependent)).sum()
            return Local(value, gradient, downhill_step(gradient, hessian), coefficients)

        def settled(local: Local) -> Array:
            return jnp.max(jnp.abs(local.step)) < 1e-7

        found = minimise(objective, self.start, settled=settled, largest_step=5.0, max_iterations=100)
        hessian = value_and_jacobian(score, found.params)[1]
        usable = found.usable & (jnp.linalg.cond(hessian) < 1e10)
        # A last Newton step, the only one that sees the weights move, carries the root's derivative. Where there is
        # no root it is taken from safe values, or its NaN would spread to the other domains' derivatives.
        root = jnp.where(usable, found.params, self.start)
        root -= jnp.where(usable, jnp.linalg.inv(hessian), 0.0) @ score(root, share)
        return jnp.where(usable, self.to_user_scale @ root, jnp.nan)
