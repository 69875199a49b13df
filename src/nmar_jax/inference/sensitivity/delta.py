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
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.domains import blank_or_warn
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.estimands.shares import for_few_cases
from nmar_jax.inference.imputation.shifts import Shift, read_shift, require_shiftable
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.curve import COLUMNS, nearest_root
from nmar_jax.inference.sensitivity.limits import checked_threshold, finite_numbers
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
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

    def tipping_point(self, threshold: float | None = None, column: str = "estimate") -> float | pd.Series | None:
        """Give the delta nearest zero at which a column of `table` equals the threshold, by interpolation.

        `column` may also be "ci_low" or "ci_high". If the grid does not reach the threshold the answer is None, or with
        domains NaN in a Series.
        """
        require_choice("column", column, COLUMNS)
        gaps = self.table[column] - checked_threshold(self.threshold if threshold is None else threshold)
        if gaps.index.nlevels == 1:
            return None if np.isnan(found := _nearest_root(gaps)) else found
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
        facts = {
            f"The {COLUMNS[column]} reaches {self.threshold:g}": "nowhere on the grid" if at is None else f"at {at:.4g}"
            for column, at in reached.items()
        }
        return [*sections, Section("", facts)]


def _nearest_root(gaps: pd.Series) -> float:
    found = nearest_root(gaps.set_axis(gaps.index.get_level_values(-1)), 0.0)
    return np.nan if found is None else found


@program
def _shift_scale(point: Point, rows: object) -> int:
    """This is a program, although it computes nothing, so that a later process is spared the trace."""
    return int(abilities.law(point.problem.bind(point.multiplicity), point.params, rows, "missing").shift_scale)


def _times(rows: Rows, value: Array, pattern: Array) -> Array:
    # Respondents need not have a pattern.
    return value * rows.xp.nan_to_num(pattern)


def read_grid(values: Sequence[float] | None, reach: float, pattern: np.ndarray) -> np.ndarray:
    """Check the values of delta, or give those that shift the nonrespondent with the largest pattern by `reach`."""
    largest = np.abs(pattern).max(initial=0.0)
    if largest == 0:
        raise DataError("No nonrespondent would be shifted: there are none, or pattern is zero for them all.")
    default = [float(f"{value:.12g}") for value in STEPS * float(f"{reach / largest:.1g}")]
    grid = finite_numbers(default if values is None else values)
    if grid is None or grid.ndim != 1:
        raise NmarError(f"values must be a list of finite numbers, not {values!r}.")
    return np.unique(grid)


def _reach(solved: SolvedModel, scale: ShiftScale) -> float:
    """About one standard deviation, odds seven times as large, or a mean 1.6 times as large."""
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
    robust: RobustFit | None = None,
) -> DeltaAdjustment:
    sample, prepared = solved.sample, solved.prepared
    require_shiftable(prepared)
    level, threshold = require_level(level), None if threshold is None else checked_threshold(threshold)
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

    def at(value: float) -> np.ndarray:
        """The statistics differ in an array alone, so share their programs."""
        moved = templates.on(asked.view, templates.derive(_times, np.asarray(value), shift))
        one = replace(query, statistic=replace(statistic, shift=moved))
        estimate, se = solved.evaluate(one.statistic), np.sqrt(solved.variances(one.statistic, asked.domains))
        margin = critical_value(level, one.degrees_of_freedom(solved)) * se
        spread, is_weak = Spread(se, estimate - margin, estimate + margin), robust is not None and robust.is_needed
        if robust is not None and is_weak:
            spread = robust.of_query(one, estimate, spread, level)[0]
        return np.array([estimate, *for_few_cases(one, solved, estimate, spread, level, only_widens=is_weak)])

    shifted = f"{scale.label} of {prepared.law.left.text}" + ("" if pattern == 1 else f", times {pattern}")
    table = tabulate(solved, query, grid, np.stack([at(value) for value in grid], axis=-1))
    return DeltaAdjustment(table, asked.expression(of).text, shifted, level, threshold)


def tabulate(solved: SolvedModel, query: Query, grid: np.ndarray, found: np.ndarray) -> pd.DataFrame:
    """Lay out the estimates, their errors and their intervals' ends, each of which runs by domain and delta."""
    undefined = ~np.isfinite(found[0] + found[1])
    if undefined.all():
        raise DataError(
            "The quantity is undefined at some values that the model imputes, as a log is at a negative one. Try "
            "smaller values of delta, or model the outcome on a scale that rules those out."
        )
    if (lost := (undefined & ~undefined.all(axis=1, keepdims=True)).any(axis=0)).any():
        warn(f"The quantity is undefined or overflows with delta at {listing(grid[lost].tolist())}, so is NaN there.")
    if query.is_share:
        found[2:] = np.clip(found[2:], 0, 1)
    index = query.asked.index(pd.Index(grid, name="delta"))
    table = pd.DataFrame(np.where(undefined, np.nan, found).reshape(4, -1).T, index, ["estimate", *Spread._fields])
    return blank_or_warn(table, solved, query.asked, known=False)
