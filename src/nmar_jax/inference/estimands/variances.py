"""The linearised variances of a statistic's entries: all domains at once where that pays, and otherwise in blocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.variance.by_domain import (
    FEW_ENTRIES,
    Derivative,
    DomainVariances,
    covariances_with,
    domain_variances,
    has_many_domains,
)
from nmar_jax.core.variance.sandwich import BLOCK, AnyDesign, derivative_function, through_params, total_derivative

LARGE_ROOT = 5_000_000
"""From this many entries times rows, a covariance matrix is found a few rows at a time, and its root is never held."""


def derivative_at(point: Any, statistic: Statistic) -> Derivative:
    """Return a statistic's derivative at a solved model's `Point`."""
    return Derivative(statistic, point.problem.bind(point.multiplicity), point.params, through_params(*point))


@program
def _of_domains(point: Any, design: AnyDesign, statistic: Statistic) -> DomainVariances:
    return domain_variances(derivative_at(point, statistic), design)


@program
def _of_all_entries(point: Any, design: AnyDesign, statistic: Statistic) -> Float[Array, " k"]:
    """Return the variances a block at a time, but evaluate the statistic only once."""
    value, derivative = derivative_function(statistic, *point)

    def of_entry(entry: Array) -> Array:
        return jnp.sum(design.root(derivative(jax.nn.one_hot(entry[None], len(value), dtype=value.dtype))) ** 2)

    entries = jnp.arange(len(value) + -len(value) % BLOCK).reshape(-1, BLOCK)
    return jax.lax.map(jax.vmap(of_entry), entries).ravel()[: len(value)]


@program
def covariance_rows(point: Any, design: AnyDesign, statistic: Statistic, entries: Array) -> Float[Array, "block k"]:
    """Return the covariances of some of a statistic's entries with all of them."""
    derivative = derivative_at(point, statistic)
    problem, multiplicity, params, of_params = point
    roots = design.root(total_derivative(statistic, problem, multiplicity, params, of_params, entries)[1])
    rows = jax.vmap(lambda root: covariances_with(derivative, design, root))(roots)
    # As a sum of squares, a variance that should be zero cannot round to below that.
    return rows.at[jnp.arange(len(entries)), entries].set(jnp.sum(roots**2, axis=1), mode="drop")


def has_large_root(count: int, rows: int) -> bool:
    """Whether the covariance of `count` entries should be found a part at a time, to save memory."""
    return count > FEW_ENTRIES and count * rows > LARGE_ROOT


def entry_variances(
    of_block: Program, point: Any, design: AnyDesign, statistic: Statistic, count: int, block: int
) -> Float[np.ndarray, " k"]:
    """Return the variances of a realised statistic's `count` entries. `of_block` gives those of `block` entries."""
    variances, is_exact = np.zeros(count), np.zeros(count, bool)
    if has_many_domains(statistic, count, len(point.multiplicity.sampled)):
        found = _of_domains.optimising(of_block.optimised)(point, design, statistic)
        variances, is_exact = np.array(found.variances), np.asarray(found.is_exact)
    elif count > FEW_ENTRIES:
        return np.array(_of_all_entries.optimising(of_block.optimised)(point, design, statistic))
    remaining = np.flatnonzero(~is_exact)
    width = min(count, block)
    blocks = np.resize(remaining, len(remaining) + -len(remaining) % width).reshape(-1, width)
    variances[blocks.ravel()] = np.ravel([of_block(point, design, statistic, entries) for entries in blocks])
    return variances
