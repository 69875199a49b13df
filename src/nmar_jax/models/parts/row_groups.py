"""The respondents' columns split by group, for a model in which each group has coefficients of its own.

Sums for all groups then take one pass over the rows, where masks would take one for each group.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.padding import SNUG, pad, padded_sizes
from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.solvers.search import WIDE
from nmar_jax.core.sums.index_sums import Columns, columns
from nmar_jax.core.sums.row_blocks import LONG
from nmar_jax.core.sums.terms import Block, Levels, Terms
from nmar_jax.data.templates import Fixed, derive, on
from nmar_jax.data.units import Rows

MOST_CROSSED = 512
"""With more columns than this, their rotation costs more than the passes over the rows that crossing saves."""


class RowGroup(NamedTuple):
    """One group's respondents."""

    positions: Int[AnyArray, " g"]
    """Among all the respondents. Their padding points beyond."""
    columns: Columns

    def own(self, values: Float[Array, " r"]) -> Float[Array, " g"]:
        return jnp.asarray(values).at[self.positions].get(mode="fill", fill_value=0.0, wrap_negative_indices=False)


def _split(rows: Rows, terms: Block, codes: AnyArray, count: int) -> tuple[RowGroup, ...] | None:
    shared = rows.arrangement.shared
    if rows.xp is not np or isinstance(terms, Terms) or not (shared or len(codes) >= LONG):
        return None
    members = [
        np.flatnonzero((codes == code) & (rows.arrangement.multiplicity.responded != 0)) for code in range(count)
    ]
    sizes = padded_sizes("row groups", tuple(map(len, members)), SNUG)
    return tuple(
        RowGroup(pad(own, size, len(codes)).astype(np.int32), columns(terms[pad(own, size)], shared=shared))
        for own, size in zip(members, sizes, strict=True)
    )


def row_groups(terms: Block, codes: Array, count: int, parameters: int) -> tuple[RowGroup, ...] | None:
    """Return the template of the groups. It gives None where splitting would not pay, or the groups' sizes vary.

    A wide model's resamples skip the rows that they lack instead, which needs whole arrays.
    """
    return on("respondents", derive(_split, terms, codes, Fixed(count))) if parameters < WIDE else None


def _crossed(rows: Rows, whole: Columns, codes: AnyArray, count: int) -> Columns | None:
    (terms,), xp = whole.blocks, rows.xp
    if not isinstance(terms, Terms) or count * terms.shape[1] > MOST_CROSSED:
        return None

    def of_levels(levels: Levels) -> Levels:
        own = xp.where(levels.codes < levels.count, codes * levels.count + levels.codes, count * levels.count)
        return Levels(own.astype(levels.codes.dtype), levels.values, count * levels.count)

    numbers = xp.vstack([terms.numbers * (codes == code) for code in range(count)])
    rotation = xp.vstack([xp.kron(xp.eye(count), part) for part in terms.by_part(terms.rotation)])
    return columns(Terms(numbers, tuple(map(of_levels, terms.factors)), rotation))


def crossed_with_groups(whole: Columns, codes: Array, count: int) -> Columns | None:
    """Return the template of columns that are held by level, crossed with the groups. It gives None for others."""
    return on("respondents", derive(_crossed, whole, codes, Fixed(count)))
