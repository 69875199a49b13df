"""The frame that an imputation fills in: a row for every sampled unit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.precision import as_floats
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.table import Table
from nmar_jax.data.units import MOST_EXPANDED
from nmar_jax.errors import DataError, NmarError
from nmar_jax.inference.imputation.donors import candidates, draw_donors

FLAG = "imputed"


class FrameFiller:
    """The survey's rows, with one for each nonrespondent that a count stands for, and then any unlisted units."""

    def __init__(self, survey: CheckedSurvey, unlisted: int, terms: Sequence[Term] = ()) -> None:
        """`terms` are those on which to match the nonrespondents that the fit left out."""
        self.survey, self.unlisted = survey, unlisted
        self.sample = survey.sample
        # A fit may count a respondent who lacks a covariate as missing, but the answer is still there.
        self.whole = whole = (survey.untreated or survey).sample
        if FLAG in whole.table.names:
            raise DataError(f"The completed data mark their imputed rows in a column {FLAG!r}. Rename that column.")
        silent = whole.active & ~whole.answered
        copies = np.where(silent, whole.counts, 1).astype(np.int64)
        if copies.sum() + unlisted > MOST_EXPANDED:
            raise NmarError(f"Each copy would have over {MOST_EXPANDED:,} rows. Use the fit's estimates instead.")
        self.listed = np.repeat(np.arange(len(copies)), copies)
        self.is_missing = np.append((silent & self.sample.active)[self.listed], np.ones(unlisted, bool))
        """The rows that the model imputes."""
        self.is_left_out = np.append((silent & ~self.sample.active)[self.listed], np.zeros(unlisted, bool))
        """The nonrespondents that the fit dropped."""
        self.candidates = candidates(self.sample.table, list(terms), whole.active) if self.is_left_out.any() else None

    def frame(self, donors: np.ndarray) -> pd.DataFrame:
        """Return the rows with the design weights that the fit used. Each unlisted unit is a copy of its donor."""
        survey, sample, whole = self.survey, self.sample, self.whole
        rows = np.append(self.listed, donors).astype(int)
        imputed = self.is_missing | self.is_left_out
        frame = sample.table.frame.iloc[rows].copy()
        if len(frame) != len(sample.table):
            frame = frame.reset_index(drop=True)
        if survey.counts_column is not None:
            self.put(frame, survey.counts_column, imputed, np.ones(imputed.sum()))
        given = whole.sampling_weights
        factors = np.divide(sample.weights, given, out=np.ones(len(given)), where=given * whole.counts > 0)[rows]
        if self.unlisted:
            factors[len(self.listed) :] *= (sample.size - sample.mass.sum()) / sample.weights[donors].sum()
        changed = factors != 1
        if changed.any():
            for name in survey.weight_columns:
                self.put(frame, name, changed, (factors * sample.table.numbers(name)[rows])[changed])
        return frame.assign(**{FLAG: imputed})

    def finished(self, frame: pd.DataFrame, donors: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """Restore the user's own columns, and fill in each nonrespondent that was left out from a similar one."""
        rows = np.append(self.listed, donors).astype(int)
        table, name = self.whole.table, self.sample.outcome
        if self.candidates is not None:
            pool = np.flatnonzero(self.is_missing if self.is_missing.any() else self.sample.responding[rows])
            offered = self.candidates.take(rows[pool], self.sample.weights[rows[pool]])
            wanted = self.candidates.take(rows[self.is_left_out])
            completed = Table(frame, table.faults)
            chosen = pool[draw_donors(rng, completed.column(name)[pool], offered, wanted)]
            self.put(frame, name, self.is_left_out, completed.series(name).iloc[chosen].to_numpy())
        for treated in self.survey.gaps.keys() & table.names:
            if not self.sample.table.series(treated).equals(table.series(treated)):
                frame.isetitem(table.names.index(treated), table.series(treated).iloc[rows].array)
        return frame.drop(columns=self.survey.added_columns)

    def put(self, frame: pd.DataFrame, name: str, rows: np.ndarray, values: np.ndarray) -> None:
        """Set some rows of a column, which becomes one of floats if its own type cannot hold the values."""
        position = self.sample.table.names.index(name)
        column = frame.iloc[:, position].copy()
        try:
            replacement = pd.array(values, dtype=column.dtype)
            exact = np.array_equal(np.asarray(replacement, dtype=object), np.asarray(values, dtype=object))
        except (TypeError, ValueError):
            exact = False
        if not exact:
            column, replacement = pd.Series(as_floats(column), column.index, copy=True), values
        column.iloc[np.flatnonzero(rows)] = replacement
        frame.isetitem(position, column)
