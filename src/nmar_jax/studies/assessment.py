"""What a study records of one replicate, computed inside the batch: estimates, linearised errors, tests, the truth."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core.identification import assess
from nmar_jax.core.pytrees import pytree, static
from nmar_jax.core.sandwich import (
    Design,
    SimpleDesign,
    covariance,
    params_derivative,
    total_derivative,
    unless_modelled,
)
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import System
from nmar_jax.data.derived import Derived, Fixed, derive
from nmar_jax.data.table import Coded
from nmar_jax.data.units import Rows
from nmar_jax.studies.scenario import Layout


def _first_stage(rows: Rows, layout: Layout) -> Design:
    """The design of a simulated sample, with as many groups as rows. A stratum with one unit gives NaN variances."""
    sampled, responded = rows.arrangement.multiplicity
    count = len(sampled)

    def numbered(labels: Array) -> Array:
        return jnp.unique(labels, return_inverse=True, size=count)[1]

    def column(name: str) -> Array:
        values = rows(name)
        return values.codes if isinstance(values, Coded) else values

    stratum = jnp.zeros(count, int) if layout.strata is None else numbered(column(layout.strata))
    fpc = jnp.zeros(count) if layout.fpc is None else column(layout.fpc)
    group, share, copies = jnp.arange(count), jnp.ones(count), sampled
    if layout.clusters is not None:
        group, share = numbered(stratum * count + numbered(column(layout.clusters))), sampled
        listed = jnp.pad(responded, (0, count - len(responded))) if layout.respondents_only else sampled
        copies = jnp.zeros(count).at[group].max(listed)
        stratum, fpc = jnp.zeros(count, int).at[group].set(stratum), jnp.zeros(count).at[group].set(fpc)
    size = copies.sum() if layout.strata is None else jax.ops.segment_sum(copies, stratum, count)[stratum]
    size = jnp.maximum(size, jnp.ones(count))
    fraction = jnp.where(fpc.max() <= 1, fpc, jnp.minimum(size / jnp.maximum(fpc, 1.0), 1.0))
    fraction = jnp.where((size == 1) & (fraction < 1) & (copies > 0), jnp.nan, fraction)
    return Design(group, share, copies, stratum, size, fraction, None if layout.fpc is None else 0 * responded)


def first_stage(layout: Layout) -> Derived:
    return derive(_first_stage, Fixed(layout))


def for_system(design: Design, system: System, params: Array) -> Design:
    """The design with the response variance that a finite-population correction must leave in place."""
    if design.response_variance is None:
        return design
    if not system.allows_fpc or not system.response_is_random:
        return design._replace(fraction=design.fraction * system.allows_fpc, response_variance=None)
    counts = system.multiplicity.responded
    odds, fraction = system.response_odds(params)[: len(counts)], design.fraction[design.group[: len(counts)]]
    return design._replace(response_variance=counts * fraction * odds / (1 + odds))


def degrees_of_freedom(design: Design, respondents: Array) -> Array:
    free = jnp.round(jnp.sum(design.copies * (1 - 1 / design.stratum_size)))
    return jnp.maximum(jnp.minimum(jnp.where(free > 0, free, jnp.inf), respondents - 1), 1.0)


def _truth(rows: Rows, names: tuple[str, ...]) -> Array:
    return jnp.array([rows.units.truth.get(name, jnp.nan) for name in names])


def truth(names: list[str]) -> Derived:
    return derive(_truth, Fixed(tuple(names)))


@pytree
class Quantities(Statistic):
    """Some statistics, followed by the model's parameters."""

    statistics: tuple[Statistic, ...]

    def cells(self) -> int:
        return max([statistic.cells() for statistic in self.statistics], default=0)

    def __call__(self, system: System, params: Array) -> Array:
        return jnp.concatenate([*(statistic(system, params) for statistic in self.statistics), system.reported(params)])


def _wald(value: Array, variance: Array) -> Array:
    """The statistic and its degrees of freedom."""
    se = jnp.sqrt(jnp.diagonal(variance))
    return jnp.array([(value / se) @ jnp.linalg.solve(variance / jnp.outer(se, se), value / se), len(value)])


@pytree
class Assessment:
    quantities: Quantities
    design: Any
    truth: Any
    nonignorable: tuple[int, ...] = static()
    """Positions among the quantities."""
    is_simple: bool = static()
    """Whether the design has no strata, clusters or correction."""

    def cells(self) -> int:
        return max(self.quantities.cells(), max(8, len(self.truth) // 2) * len(self.design.group))

    def __call__(self, system: System, params: Array) -> dict[str, Array]:
        point = (system.problem, system.multiplicity, params)
        of_params = params_derivative(*point, jax.jacfwd(system.equations)(params))
        estimate, derivative = total_derivative(self.quantities, *point, of_params)
        design = for_system(self.design, system, params)
        summing = SimpleDesign(design.copies) if self.is_simple else design
        variance = unless_modelled(covariance(summing, derivative), system, params)
        identification = assess(*point, of_params, summing)
        results = {
            "estimate": estimate,
            "se": jnp.sqrt(jnp.diagonal(variance)),
            "truth": self.truth,
            "df": degrees_of_freedom(design, system.multiplicity.responded.sum()),
            "weak": identification.is_weak,
        }
        if self.nonignorable:
            tested = jnp.array(self.nonignorable)
            results["wald_mar"] = _wald(estimate[tested], variance[tested][:, tested])
        if len(gaps := identification.contrasts.get("overidentification", ())):
            results["wald_overidentification"] = _wald(
                jnp.asarray(gaps), identification.covariances["overidentification"]
            )
        return results
