"""How a fit answers a question with the nonrespondents' outcomes shifted, which is all that delta adjustment needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.programs import program
from nmar_jax.core.distributions.laws import ShiftScale
from nmar_jax.core.imputed_statistics import Imputing
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import as_numbers
from nmar_jax.data.units import Rows, table_rows
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.intervals import Interval, Spread, normal_spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.imputation.shifts import Shift, read_shift, require_shiftable
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.solved_model import Point, SolvedModel


class Shifted(NamedTuple):
    """A query's answer under some shifts, before its interval is adjusted."""

    query: Query
    estimate: np.ndarray
    spread: Spread
    degrees_of_freedom: float | np.ndarray


class Shifter(ABC):
    """Shifts are given as one number for each row of the survey's table."""

    solved: ModelOnSurvey
    sample: Sample
    """The survey with its gaps."""
    robust: RobustFit | None

    @property
    def rows(self) -> np.ndarray:
        """A mask of the rows whose covariates the imputed units have."""
        return self.sample.active & ~self.sample.answered

    @property
    @abstractmethod
    def scale(self) -> str:
        """What a shift is added to, such as "mean of log(income)"."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """A large shift: a standard deviation, odds 7 times as large, or a mean 1.6 times as large."""

    @abstractmethod
    def builder(self, by: By) -> EstimandBuilder:
        """Return the builder of the queries that can be shifted."""

    @abstractmethod
    def answer(self, query: Query, shifts: np.ndarray, interval: Interval) -> Shifted: ...

    def read(self, shift: Shift, argument: str) -> np.ndarray:
        """Return each row's shift. Respondents need not have one, and it matters there only to an fpc."""
        table = self.sample.table
        template = read_shift(shift, argument, table, self.rows, self.sample.outcome)
        return np.nan_to_num(templates.realise(template, table_rows(table, np.arange(len(table)))), posinf=0, neginf=0)


@program
def _shift_scale(point: Point, rows: object) -> int:
    """Return the law's `ShiftScale`. It is a program so that a later process need not trace the model again."""
    return int(abilities.law(point.problem.bind(point.multiplicity), point.params, rows, "missing").shift_scale)


def _of_rows(rows: Rows, values: Array) -> Array:
    return values[rows.index]


@dataclass(eq=False)
class LawShifter(Shifter):
    """Shifts the law that a solved model gives the nonrespondents, and takes expectations under it."""

    solved: SolvedModel
    robust: RobustFit

    def __post_init__(self) -> None:
        prepared, self.sample = self.solved.prepared, self.solved.sample
        require_shiftable(prepared)
        assert prepared.law is not None
        self._law = prepared.law
        self._is_listed = "imputation" in prepared.estimators and self.sample.lists_every_unit
        self._view = self.builder(None).view

    @property
    def rows(self) -> np.ndarray:
        return super().rows if self._is_listed else self.sample.responding

    @cached_property
    def _kind(self) -> ShiftScale:
        arrays = self.solved.realised(templates.on(self._view, self._law.arrays))
        return ShiftScale(int(_shift_scale(self.solved.point, arrays)))

    @property
    def scale(self) -> str:
        return f"{self._kind.label} of {self._law.left.text}"

    @property
    def reach(self) -> float:
        if self._kind is not ShiftScale.MEAN:
            return 2.0 if self._kind is ShiftScale.LOG_ODDS else 0.5
        left = self._law.left
        values = as_numbers(left.evaluate(self.sample.table.column), left.text)[self.sample.respondents]
        # Structural zeros may have no value on the model's scale.
        return float(np.std(values[np.isfinite(values)]))

    def builder(self, by: By) -> EstimandBuilder:
        estimator = "imputation" if self._is_listed else "imputed_covariates"
        return EstimandBuilder(self.sample, self.solved.prepared, by, estimator)

    def answer(self, query: Query, shifts: np.ndarray, interval: Interval) -> Shifted:
        # The statistics of a grid differ in this array alone, so share their programs.
        moved = templates.on(self._view, templates.derive(_of_rows, shifts))
        statistic = jax.tree.map(
            lambda part: replace(part, shift=moved) if isinstance(part, Imputing) else part,
            query.statistic,
            is_leaf=lambda part: isinstance(part, Imputing),
        )
        estimate = self.solved.evaluate(statistic)
        spread = normal_spread(estimate, np.sqrt(self.solved.variances(statistic, len(estimate))), interval)
        return Shifted(replace(query, statistic=statistic), estimate, spread, interval.degrees_of_freedom)
