"""Delta adjustment of the outcomes that a posterior has completed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import realise
from nmar_jax.data.units import table_rows
from nmar_jax.errors import DataError, NmarError, require_level
from nmar_jax.inference.estimands.adjusting import default_interval
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.imputation.shifts import Shift, read_shift
from nmar_jax.inference.posterior.complete_data import CompleteData
from nmar_jax.inference.sensitivity.delta import DeltaAdjustment, adjusted_answer, read_grid, shifted_mean, tabulate
from nmar_jax.inference.sensitivity.limits import checked_threshold


@dataclass(frozen=True)
class Shifter:
    """Adds to the nonrespondents' imputed values, on the scale of the outcome model's left side."""

    solved: CompleteData
    sample: Sample
    """The survey before it was completed."""
    rows: np.ndarray
    """Its row for each unit of the completed outcomes."""
    arrays: Any
    """The template of the model's arrays."""

    def read(self, shift: Shift, argument: str) -> np.ndarray:
        """Return each unit's shift, which is zero for respondents."""
        if self.arrays.is_binary:
            raise NmarError(
                "A probit with cluster effects has no log-odds for delta to shift. Use fit.sensitivity(), or fit "
                "SelectionModel(outcome=..., response='1', family='bernoulli')."
            )
        sample = self.sample
        template = read_shift(shift, argument, sample.table, sample.active & ~sample.answered, sample.outcome)
        return np.where(sample.answered[self.rows], 0.0, realise(template, table_rows(sample.table, self.rows)))

    def _left_side(self, outcome: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return a copy's values on the model's scale, and the function that takes them back. Both have padding."""
        values, back = realise((self.arrays.values, self.arrays.back), self.solved.arranged_with(outcome))
        return back.centre + back.unit * values, back.inverse

    def shifted(self, outcomes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        moved = []
        for values, inverse in map(self._left_side, outcomes):
            with np.errstate(all="ignore"):
                moved.append(inverse(values + np.pad(shifts, (0, len(values) - len(shifts))), np)[: len(shifts)])
        found = np.where(shifts != 0, moved, outcomes)
        if not np.isfinite(found).all():
            raise DataError("Some shifted values are not finite. Use a smaller delta.")
        return found

    def curve(
        self,
        asked: EstimandBuilder,
        values: Sequence[float] | None,
        pattern: Shift,
        of: str | None,
        threshold: float | None,
        level: float,
    ) -> DeltaAdjustment:
        """Pool the same completed data sets at each value of delta."""
        level = require_level(level)
        threshold = None if threshold is None else checked_threshold(threshold)
        solved = self.solved
        query = shifted_mean(asked, of)
        shifts = self.read(pattern, "pattern")
        left_side, _ = self._left_side(solved.outcomes[0])
        observed = left_side[np.flatnonzero(self.sample.answered[self.rows])]
        grid = read_grid(values, float(observed.std()), shifts)
        interval = default_interval(query, solved, level)
        answers = []
        for value in grid:
            moved = solved.with_outcomes(self.shifted(solved.outcomes, value * shifts))
            pooled = moved.pooled(query.statistic, interval.degrees_of_freedom)
            answers.append(
                adjusted_answer(query, solved, pooled.estimate, Spread(pooled.se, *pooled.ends(level)), interval)
            )
        shifted = "mean of the outcome model's left side" + ("" if pattern == 1 else f", times {pattern}")
        return DeltaAdjustment(
            tabulate(solved, query, grid, answers), asked.expression(of).text, shifted, level, threshold
        )
