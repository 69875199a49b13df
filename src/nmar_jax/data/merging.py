"""Merging equal rows, so that a model of a few categories costs no more than its table of counts."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import realise
from nmar_jax.data.units import arrange_rows

WORTH_MERGING = 0.6
"""Merging costs a pass over all rows in each replicate, so is left out unless at most this share of them remain."""


class Patterns(NamedTuple):
    """The distinct rows of a sample, judged by the columns that a model reads."""

    respondents: np.ndarray
    """For each of the respondents' patterns, a row of the table that has it. `nonrespondents` is alike."""
    nonrespondents: np.ndarray
    of_row: np.ndarray
    """Per row in the sample's order: its pattern, with the respondents' first. A row without weight has the first."""


def patterns(sample: Sample, template: object) -> Patterns | None:
    """Find the rows that are distinct in the columns that a template reads, or return None if too many are."""
    # Realising the template on a row or two records which columns it reads.
    probe = arrange_rows(sample, sample.respondents[:1], sample.nonrespondents[:1])
    realise(template, probe)
    rows = np.concatenate([sample.respondents, sample.nonrespondents])
    codes = (~sample.answered[rows]).astype(np.int64)
    for column in jax.tree.leaves(dict(probe.units.columns)):
        levels, distinct = pd.factorize(column[rows], use_na_sentinel=False)
        # Codes are numbered in their order of appearance, so the respondents' stay first.
        codes, kept = pd.factorize(codes * len(distinct) + levels)
        if len(kept) > WORTH_MERGING * len(rows):
            return None
    first = rows[np.unique(codes, return_index=True)[1]]
    of_row = np.zeros(len(sample.table), np.int32)
    of_row[rows] = codes
    return Patterns(first[sample.answered[first]], first[~sample.answered[first]], of_row[sample.order])
