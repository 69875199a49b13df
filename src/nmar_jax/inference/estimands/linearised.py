"""The linearised covariance of a statistic's entries, and the skewness of their influences."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.core.statistics import ReportedByGroup, Statistic
from nmar_jax.core.variance.by_domain import has_many_domains
from nmar_jax.core.variance.recounted import FitsByGroup
from nmar_jax.core.variance.sandwich import AnyDesign, Design, covariance_by_columns, total_derivative
from nmar_jax.inference.estimands.variances import has_large_root
from nmar_jax.inference.solved_model import Point, SolvedModel, by_entry, summing


@program
def _root(point: Point, design: AnyDesign, statistic: Statistic, entries: Array) -> Float[Array, "k m"]:
    return design.root(total_derivative(statistic, *point, entries)[1])


@program
def _covariance(point: Point, design: AnyDesign, statistic: Statistic) -> Float[Array, "k k"]:
    return covariance_by_columns(statistic, *point, design)


@program
def _acceleration(point: Point, design: Design, statistic: Statistic, entries: Array) -> Float[Array, " k"]:
    derivative = total_derivative(statistic, *point, entries)[1]
    influence = design.influence(derivative)
    variance = jnp.sum(design.root(derivative) ** 2, axis=1)
    # A group's entry in the root is that of one of its units, times the square root of their number.
    third = sum(stage.root(influence) ** 3 @ jnp.maximum(stage.copies, 1.0) ** -0.5 for stage in design.stages)
    return jnp.where(variance > 0, third / (6 * variance**1.5), 0.0)


def linearised_covariance(
    solved: SolvedModel, statistic: Statistic, count: int, design: Design | None = None
) -> Float[np.ndarray, "k k"]:
    """Return the covariance of a statistic's `count` entries, under the survey's design or another."""
    arguments = solved.point, summing(solved, design), solved.realised(statistic)
    if has_large_root(count, solved.sizes.rows):
        return np.array(_covariance.optimising()(*arguments))
    root = by_entry(_root, *arguments, count)
    return root @ root.T


@in_float64
def variances_by_group(solved: SolvedModel) -> Float[np.ndarray, " reported"] | None:
    """Return the variances of the reported parameters if they belong to many groups, and otherwise None."""
    system = solved.problem.system
    positions = system.reported_positions(solved.problem) if issubclass(system, FitsByGroup) else None
    if positions is None:
        return None
    statistic = ReportedByGroup(positions)
    if not has_many_domains(statistic, positions.size, solved.sizes.rows):
        return None
    variances = np.empty(positions.size)
    variances[positions.ravel()] = solved.variances(statistic, positions.size)
    return variances


def acceleration(solved: SolvedModel, statistic: Statistic, count: int, design: Design) -> Float[np.ndarray, " k"]:
    """Return each entry's BCa acceleration, sum(u^3) / (6 sum(u^2)^1.5) (Efron 1987).

    Here u is a sampled unit's influence less its stratum's mean, scaled as it is in the design's variance.
    """
    padded = design.padded(*solved.sizes[:2])
    return by_entry(_acceleration, solved.point, padded, solved.realised(statistic), count)
