"""A calibration's arrays on one data set, with a row for each cell of units that agree in all its terms."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.padding import SPARING, pad, padded_sizes
from nmar_jax.core.weighting.calibrating import Calibrating, Cells
from nmar_jax.core.weighting.distances import Distance
from nmar_jax.data.formulas.coding import Coding
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.sources import Source
from nmar_jax.data.targets import Reading, targets_on
from nmar_jax.data.units import Rows
from nmar_jax.models.chain.margins import OwnTotals

WORTH_CELLS = 0.5
"""Summing into cells costs two passes over the rows, so is left out unless at most this share of them remain."""

CELL_SLACK = SPARING._replace(least=64, reuse=1.5)


def _cells(rows: Rows, coding: Coding, columns: Iterable[int]) -> tuple[Cells, Rows]:
    """Return the cells of rows that are equal in some columns, and one row of each. Inside `jit` rows stay apart."""
    if rows.xp is not np:
        return Cells(), rows
    read = coding.reader(rows, np)
    codes, count = np.zeros(rows.shape, np.int64), 1
    for position in sorted({position for column in columns for position, _ in coding.columns[column]}):
        own, distinct = pd.factorize(np.broadcast_to(read(position), rows.shape), use_na_sentinel=False)
        codes, kept = pd.factorize(codes * len(distinct) + own)
        count = len(kept)
        if count > WORTH_CELLS * len(codes):
            return Cells(), rows
    members = np.empty(count, rows.index.dtype)
    members[codes] = rows.index
    (padded,) = padded_sizes((coding, "cells"), (count,), CELL_SLACK)
    return Cells(codes.astype(np.int32), padded), Rows(rows.arrangement, pad(members, padded, None))


def groups(rows: Rows, columns: tuple[Expression, ...]) -> Cells:
    """Return the groups of rows that have the same values of some columns."""
    xp, count = rows.xp, len(rows.index)
    codes = xp.zeros(count, np.int64)

    def numbered(labels: Array) -> Array:
        return pd.factorize(labels)[0] if xp is np else xp.searchsorted(xp.sort(labels), labels)

    for column in columns:
        (labels,) = jax.tree.leaves(column.evaluate(rows, xp))
        codes = numbered(codes * count + numbered(labels))
    if xp is np:
        (count,) = padded_sizes((columns, "groups"), (int(codes.max()) + 1,), CELL_SLACK)
    return Cells(codes.astype(np.int32), count)


def calibrating(
    everyone: Rows,
    coding: Coding,
    sources: tuple[Source | None, ...],
    scaling: Scaling,
    reading: Reading,
    own: OwnTotals,
    distance: Distance,
    within: Cells | None,
    start: Array,
) -> Calibrating:
    """Compute the step from its template's parts."""
    arrangement = replace(everyone.arrangement, units=own.added_to(everyone.units))
    cells, rows = _cells(Rows(arrangement, arrangement.views["respondents"]), coding, range(len(sources)))
    terms = coding.standardised(coding.reader(rows, rows.xp), rows.xp, len(rows.index), scaling)
    estimated = [column for column, source in enumerate(sources) if source is None and coding.columns[column]]
    sampled_cells, sampled = Cells(), Rows(arrangement, everyone.index)
    if estimated:
        sampled_cells, sampled = _cells(sampled, coding, estimated)
    targets = targets_on(sampled, coding, sources, scaling, reading)
    return Calibrating(cells, terms, sampled_cells, targets, distance, within, own.population_size, start)
