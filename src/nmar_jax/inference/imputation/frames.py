"""The frame that an imputation fills in: a row for every sampled unit."""

import numpy as np
import pandas as pd

from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.units import MOST_EXPANDED
from nmar_jax.errors import DataError, NmarError

FLAG = "imputed"


class FrameFiller:
    """The survey's rows, with one for each nonrespondent that a count stands for, and then any unlisted units."""

    def __init__(self, survey: CheckedSurvey, unlisted: int) -> None:
        self.survey, self.sample, self.unlisted = survey, survey.sample, unlisted
        sample = self.sample
        if FLAG in sample.table.names:
            raise DataError(f"The completed data mark their imputed rows in a column {FLAG!r}. Rename that column.")
        silent = sample.active & ~sample.answered
        copies = np.where(silent, sample.counts, 1).astype(np.int64)
        if copies.sum() + unlisted > MOST_EXPANDED:
            raise NmarError(f"Each copy would have over {MOST_EXPANDED:,} rows. Use the fit's estimates instead.")
        self.listed = np.repeat(np.arange(len(copies)), copies)
        self.is_missing = np.append(silent[self.listed], np.ones(unlisted, bool))

    def frame(self, donors: np.ndarray) -> pd.DataFrame:
        """With each unlisted unit a copy of its donor's row, whose weights are scaled to reach the population size."""
        survey, sample = self.survey, self.sample
        frame = sample.table.frame.iloc[np.append(self.listed, donors).astype(int)].copy()
        if len(frame) != len(sample.table):
            frame = frame.reset_index(drop=True)
        if survey.counts_column is not None:
            self.put(frame, survey.counts_column, self.is_missing, np.ones(self.is_missing.sum()))
        if self.unlisted:
            factor = (sample.size - sample.mass.sum()) / sample.weights[donors].sum()
            for name in survey.weight_columns:
                self.put(
                    frame, name, np.arange(len(frame)) >= len(self.listed), factor * sample.table.numbers(name)[donors]
                )
        return frame.assign(**{FLAG: self.is_missing})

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
            column, replacement = column.astype(float), values
        column.iloc[np.flatnonzero(rows)] = replacement
        frame.isetitem(position, column)
