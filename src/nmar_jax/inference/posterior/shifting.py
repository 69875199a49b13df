"""Delta adjustment of the outcomes that a posterior has completed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import realise
from nmar_jax.errors import DataError, NmarError
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.posterior.complete_data import CompleteData
from nmar_jax.inference.sensitivity.shifters import Shifted, Shifter


@dataclass(eq=False)
class DrawShifter(Shifter):
    """Adds to the nonrespondents' imputed values, on the scale of the outcome model's left side."""

    solved: CompleteData
    sample: Sample
    units: np.ndarray
    """The survey's row for each unit of the completed outcomes."""
    arrays: Any
    """The template of the model's arrays."""

    def __post_init__(self) -> None:
        self.robust = None
        if self.arrays.is_binary:
            raise NmarError(
                "A probit with cluster effects has no log-odds for delta to shift. Use fit.sensitivity(), or fit "
                "SelectionModel(outcome=..., response='1', family='bernoulli')."
            )

    @property
    def scale(self) -> str:
        return "mean of the outcome model's left side"

    @property
    def reach(self) -> float:
        left_side, _ = self._left_side(self.solved.outcomes[0])
        return float(left_side[np.flatnonzero(self.sample.answered[self.units])].std())

    def builder(self, by: By) -> EstimandBuilder:
        return EstimandBuilder(self.solved.sample, self.solved.prepared, by)

    def _left_side(self, outcome: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return a copy's values on the model's scale, and the function that takes them back. Both have padding."""
        values, back = realise((self.arrays.values, self.arrays.back), self.solved.arranged_with(outcome))
        return back.centre + back.unit * values, back.inverse

    def shifted(self, outcomes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        own = (shifts * self.rows)[self.units]
        moved = []
        for values, inverse in map(self._left_side, outcomes):
            with np.errstate(all="ignore"):
                moved.append(inverse(values + np.pad(own, (0, len(values) - len(own))), np)[: len(own)])
        found = np.where(own != 0, moved, outcomes)
        if not np.isfinite(found).all():
            raise DataError("Some shifted values are not finite. Use a smaller delta.")
        return found

    def answer(self, query: Query, shifts: np.ndarray, interval: Interval) -> Shifted:
        """Pool the same completed data sets, whatever the shifts."""
        moved = self.solved.with_outcomes(self.shifted(self.solved.outcomes, shifts))
        pooled = moved.pooled(query.statistic, interval.degrees_of_freedom)
        return Shifted(query, pooled.estimate, Spread(pooled.se, *pooled.ends(interval.level)), pooled.df)
