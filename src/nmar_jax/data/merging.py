"""Merging equal rows, so that a model of a few categories costs no more than its table of counts."""

from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd

from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import WEIGHT, Derived, realise
from nmar_jax.data.units import Sizes, arrange_rows, with_fresh_rows

WORTH_MERGING = 0.6
"""Merging costs a pass over all rows in each replicate, so is left out unless at most this share of them remain."""

_WEIGHT = cast(Derived, WEIGHT).function


class Patterns(NamedTuple):
    """The distinct rows of a sample, judged by the columns that a model reads."""

    respondents: np.ndarray
    """For each of the respondents' patterns, a row of the table that has it. `nonrespondents` is alike."""
    nonrespondents: np.ndarray
    of_row: np.ndarray
    """Per row in the sample's order: its pattern, with the respondents' first. A row without weight has the first."""
    fresh: np.ndarray
    """For each pattern of a refreshment sample, a row of its table. Those rows, and their patterns, come last."""


def _codes(columns: object, rows: np.ndarray, codes: np.ndarray, most: float) -> np.ndarray | None:
    """Split some rows' codes by the columns' values, or return None if that gives more than `most`."""
    for column in jax.tree.leaves(columns):
        levels, distinct = pd.factorize(column[rows], use_na_sentinel=False)
        # Codes are numbered in their order of appearance, so the respondents' stay first.
        codes, kept = pd.factorize(codes * len(distinct) + levels)
        if len(kept) > most:
            return None
    return codes


def _reads_weight(template: object) -> bool:
    parts = jax.tree.leaves(template, is_leaf=lambda part: isinstance(part, Derived))
    return any(
        isinstance(part, Derived) and (part.function is _WEIGHT or _reads_weight(part.arguments)) for part in parts
    )


def patterns(sample: Sample, template: object) -> Patterns | None:
    """Find the rows that are distinct in the columns and any weights that a template reads; None if too many are."""
    # Realising the template on a row or two records which columns it reads.
    fresh = sample.refreshment
    probe = arrange_rows(sample, sample.respondents[:1], sample.nonrespondents[:1], Sizes(3, 1, 1))
    if fresh is not None:
        probe = with_fresh_rows(probe, fresh, 2, fresh.order[:1], np.ones(1))
    realise(template, probe)
    rows = np.concatenate([sample.respondents, sample.nonrespondents])
    read = [dict(probe.units.columns), sample.weights if _reads_weight(template) else None]
    codes = _codes(read, rows, (~sample.answered[rows]).astype(np.int64), WORTH_MERGING * len(rows))
    if codes is None:
        return None
    first = rows[np.unique(codes, return_index=True)[1]]
    of_row = np.zeros(len(sample.table), np.int32)
    of_row[rows] = codes
    found = Patterns(first[sample.answered[first]], first[~sample.answered[first]], of_row[sample.order], first[:0])
    if fresh is None or probe.units.refreshment is None:
        return found
    columns = dict(probe.units.refreshment.columns)
    codes = _codes(columns, fresh.order, (~fresh.active[fresh.order]).astype(np.int64), np.inf)
    assert codes is not None
    of_row = np.append(found.of_row, len(first) + codes).astype(np.int32)
    return found._replace(of_row=of_row, fresh=fresh.order[np.unique(codes, return_index=True)[1]])
