"""Delta adjustment shows how a mean moves when the nonrespondents' law is shifted from the one that a model gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.core.distributions.laws import ShiftScale
from nmar_jax.core.imputed_statistics import Imputing
from nmar_jax.data import templates
from nmar_jax.data.table import as_numbers
from nmar_jax.data.units import Rows, table_rows
from nmar_jax.errors import DataError, NmarError, listing, require_choice, require_level, warn
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.adjusting import adjusted, default_interval, relative_error_of_divisor
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.domains import blank_or_warn
from nmar_jax.inference.estimands.intervals import Interval, Spread, normal_spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.imputation.shifts import Shift, read_shift, require_shiftable
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.limits import checked_threshold, finite_numbers
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.sensitivity.tipping import COLUMNS, Column, nearest_root, tipping_facts
from nmar_jax.inference.solved_model import Point, SolvedModel

STEPS = np.arange(-10, 11) / 10
"""The default grid, in units of its reach."""


@dataclass(frozen=True, eq=False, repr=False)
class DeltaAdjustment(Displayed):
    """The result of `Fit.delta_adjustment`."""

    table: pd.DataFrame
    """By any domains and by delta, the columns estimate, se, ci_low and ci_high. Errors take delta as known."""
    quantity: str
    shifted: str
    """What delta is added to, such as "mean of log(income)" or "log-odds of smokes"."""
    level: float
    threshold: float | None

    def tipping_point(self, threshold: float | None = None, column: Column = "estimate") -> float | pd.Series | None:
        """Return the delta nearest zero at which a column of `table` equals the threshold, by interpolation.

        `column` may also be "ci_low" or "ci_high". If the grid does not reach the threshold the answer is None, or with
        domains NaN in a Series.
        """
        require_choice("column", column, COLUMNS)
        gaps = self.table[column] - checked_threshold(self.threshold if threshold is None else threshold)
        if gaps.index.nlevels == 1:
            return nearest_root(gaps, 0.0)
        domains = gaps.groupby(level=list(range(gaps.index.nlevels - 1)), sort=False, observed=True)
        return domains.apply(_nearest_root).rename("delta")

    def _sections(self) -> list[Section]:
        title = f"Mean of {self.quantity}, with delta added to the nonrespondents' {self.shifted}"
        sections = [Section(title, self.table)]
        if self.threshold is None:
            return sections
        reached = {column: self.tipping_point(column=column) for column in COLUMNS}
        if self.table.index.nlevels > 1:
            return [*sections, Section(f"The delta that reaches {self.threshold:g}", pd.DataFrame(reached), 4)]
        return [*sections, Section("", tipping_facts(self.threshold, reached))]


def _nearest_root(gaps: pd.Series) -> float:
    """Return the delta nearest zero at which one domain's curve is zero, or NaN."""
    found = nearest_root(gaps.set_axis(gaps.index.get_level_values(-1)), 0.0)
    return np.nan if found is None else found


@program
def _shift_scale(point: Point, rows: object) -> int:
    """Return the law's `ShiftScale`. It is a program so that a later process need not trace the model again."""
    return int(abilities.law(point.problem.bind(point.multiplicity), point.params, rows, "missing").shift_scale)


def _times(rows: Rows, value: Array, pattern: Array) -> Array:
    """Return each row's shift, which is a value of delta times the row's pattern."""
    # Respondents need not have a pattern.
    return value * rows.xp.nan_to_num(pattern)


def read_grid(values: Sequence[float] | None, reach: float, pattern: np.ndarray) -> np.ndarray:
    """Check the values of delta, or return those that shift the nonrespondent with the largest pattern by `reach`."""
    largest = np.abs(pattern).max(initial=0.0)
    if largest == 0:
        raise DataError("No nonrespondent would be shifted: there are none, or pattern is zero for them all.")
    end = float(f"{reach / largest:.1g}")
    default = [float(f"{value:.12g}") for value in STEPS * end]
    grid = finite_numbers(default if values is None else values)
    if grid is None or grid.ndim != 1:
        raise NmarError(f"values must be a list of finite numbers, not {values!r}.")
    return np.unique(grid)


def _reach(solved: SolvedModel, scale: ShiftScale) -> float:
    """Return the largest default shift: a standard deviation, odds 7 times as large, or a mean 1.6 times as large."""
    sample, law = solved.sample, solved.prepared.law
    assert law is not None
    if scale is not ShiftScale.MEAN:
        return 2.0 if scale is ShiftScale.LOG_ODDS else 0.5
    values = as_numbers(law.left.evaluate(sample.table.column), law.left.text)[sample.respondents]
    # Structural zeros may have no value on the model's scale.
    return float(np.std(values[np.isfinite(values)]))


def shifted_mean(asked: EstimandBuilder, of: str | None) -> Query:
    if asked.sample.outcome not in asked.expression(of).variables:
        raise NmarError(f"delta shifts {asked.sample.outcome!r}, so cannot change {of!r}. Ask about the outcome.")
    return queries.mean(asked, of).parts[0]


@in_float64
def delta_adjustment(
    solved: SolvedModel,
    values: Sequence[float] | None,
    pattern: Shift,
    of: str | None,
    by: By,
    threshold: float | None,
    level: float,
    robust: RobustFit,
) -> DeltaAdjustment:
    sample, prepared = solved.sample, solved.prepared
    require_shiftable(prepared)
    level = require_level(level)
    threshold = None if threshold is None else checked_threshold(threshold)
    is_listed = "imputation" in prepared.estimators and sample.lists_every_unit
    asked = EstimandBuilder(sample, prepared, by, "imputation" if is_listed else "imputed_covariates")
    query = shifted_mean(asked, of)
    statistic = query.statistic
    assert isinstance(statistic, Imputing)
    assert prepared.law is not None

    rows = sample.active & ~sample.answered if is_listed else sample.responding
    shift = read_shift(pattern, "pattern", sample.table, rows, sample.outcome)
    scale = ShiftScale(int(_shift_scale(solved.point, solved.realised(statistic.arrays))))
    own = np.asarray(templates.realise(shift, table_rows(sample.table, np.flatnonzero(rows))))
    grid = read_grid(values, _reach(solved, scale), own)

    interval = default_interval(query, solved, level, robust)
    answers = []
    for value in grid:
        # The statistics differ in an array alone, so share their programs.
        moved = templates.on(asked.view, templates.derive(_times, np.asarray(value), shift))
        at_value = replace(query, statistic=replace(statistic, shift=moved))
        estimate = solved.evaluate(at_value.statistic)
        se = np.sqrt(solved.variances(at_value.statistic, asked.domains))
        answers.append(
            adjusted_answer(at_value, solved, estimate, normal_spread(estimate, se, interval), interval, robust)
        )

    shifted = f"{scale.label} of {prepared.law.left.text}" + ("" if pattern == 1 else f", times {pattern}")
    table = tabulate(solved, query, grid, answers)
    return DeltaAdjustment(table, asked.expression(of).text, shifted, level, threshold)


def adjusted_answer(
    query: Query,
    solved: ModelOnSurvey,
    estimate: np.ndarray,
    usual: Spread,
    interval: Interval,
    robust: RobustFit | None = None,
) -> np.ndarray:
    """Return each domain's estimate, error and adjusted ends at one delta. All are NaN if either overflows."""
    divisor_error = relative_error_of_divisor(solved)
    spread, _ = adjusted(query, solved, estimate, usual, interval, robust, divisor_error=divisor_error)
    return np.where(np.isfinite(estimate + usual.se), [estimate, *spread], np.nan)


def tabulate(solved: ModelOnSurvey, query: Query, grid: np.ndarray, answers: list[np.ndarray]) -> pd.DataFrame:
    """Lay out the answer at each delta by domain and delta, and warn of those that are undefined."""
    found = np.stack(answers, axis=-1)
    undefined = np.isnan(found[0])
    if undefined.all():
        raise DataError(
            "The quantity is undefined at some values that the model imputes, as a log is at a negative one. Try "
            "smaller values of delta, or model the outcome on a scale that rules those out."
        )
    lost = (undefined & ~undefined.all(axis=1, keepdims=True)).any(axis=0)
    if lost.any():
        warn(f"The quantity is undefined or overflows with delta at {listing(grid[lost].tolist())}, so is NaN there.")
    index = query.asked.index(pd.Index(grid, name="delta"))
    table = pd.DataFrame(found.reshape(4, -1).T, index, ["estimate", *Spread._fields])
    return blank_or_warn(table, solved, query.asked, known=False)
