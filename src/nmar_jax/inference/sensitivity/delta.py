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
from nmar_jax.core.imputed_statistics import VIEWS, Imputing
from nmar_jax.core.statistics import Estimand
from nmar_jax.data import templates
from nmar_jax.data.table import as_numbers
from nmar_jax.data.units import Rows, table_rows
from nmar_jax.errors import DataError, NmarError, listing, require_choice, require_level, warn
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.domains import blank_or_warn, domain_degrees_of_freedom
from nmar_jax.inference.imputation.shifts import Shift, read_shift, require_shiftable
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.curve import COLUMNS, nearest_root
from nmar_jax.inference.sensitivity.limits import checked_threshold, finite_numbers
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


def _times(_: Rows, value: Array, pattern: Array) -> Array:
    return value * pattern


def _default_grid(solved: SolvedModel, scale: ShiftScale, largest: float) -> np.ndarray:
    """It reaches about one standard deviation, odds seven times as large, or a mean 1.6 times as large."""
    sample, law, reach = solved.sample, solved.prepared.law, 2.0 if scale is ShiftScale.LOG_ODDS else 0.5
    assert law is not None
    if scale is ShiftScale.MEAN:
        values = as_numbers(law.left.evaluate(sample.table.column), law.left.text)[sample.respondents]
        # Structural zeros may have no value on the model's scale.
        reach = float(np.std(values[np.isfinite(values)]))
    return np.array([float(f"{value:.12g}") for value in STEPS * float(f"{reach / largest:.1g}")])


@in_float64
def delta_adjustment(
    solved: SolvedModel,
    values: Sequence[float] | None,
    pattern: Shift,
    of: str | None,
    by: By,
    threshold: float | None,
    level: float,
) -> DeltaAdjustment:
    sample, prepared = solved.sample, solved.prepared
    require_shiftable(prepared)
    level, threshold = require_level(level), None if threshold is None else checked_threshold(threshold)
    is_listed = "imputation" in prepared.estimators and sample.lists_every_unit
    asked = EstimandBuilder(sample, prepared, by, "imputation" if is_listed else "imputed_covariates")
    view, expression = VIEWS[asked.estimator], asked.expression(of)
    if sample.outcome not in expression.variables:
        raise NmarError(f"delta shifts {sample.outcome!r}, so cannot change {of!r}. Ask about the outcome.")
    statistic = asked.statistic(Estimand, expression)
    assert isinstance(statistic, Imputing)
    assert prepared.law is not None

    rows = sample.active & ~sample.answered if is_listed else sample.responding
    shift = read_shift(pattern, "pattern", sample.table, rows, sample.outcome)
    largest = np.abs(templates.realise(shift, table_rows(sample.table, np.flatnonzero(rows)))).max(initial=0.0)
    if largest == 0:
        raise DataError("No nonrespondent would be shifted: there are none, or pattern is zero for them all.")
    scale = ShiftScale(int(_shift_scale(solved.point, solved.realised(statistic.arrays))))
    grid = _default_grid(solved, scale, largest) if values is None else finite_numbers(values)
    if grid is None or grid.ndim != 1:
        raise NmarError(f"values must be a list of finite numbers, not {values!r}.")
    grid = np.unique(grid)

    shifts = (templates.on(view, templates.derive(_times, np.asarray(value), shift)) for value in grid)
    table = _table(solved, asked, [replace(statistic, shift=one) for one in shifts], grid, level)
    shifted = f"{scale.label} of {prepared.law.left.text}" + ("" if pattern == 1 else f", times {pattern}")
    return DeltaAdjustment(table, expression.text, shifted, level, threshold)


def _table(
    solved: SolvedModel, asked: EstimandBuilder, statistics: list[Imputing], grid: np.ndarray, level: float
) -> pd.DataFrame:
    """Tabulate one statistic for each delta. They differ in an array alone, so share their programs."""
    estimate = np.column_stack([solved.evaluate(statistic) for statistic in statistics])
    se = np.sqrt(np.column_stack([solved.variances(statistic, asked.domains) for statistic in statistics]))
    undefined = ~np.isfinite(estimate + se)
    if undefined.all():
        raise DataError(
            "The quantity is undefined at some values that the model imputes, as a log is at a negative one. Try "
            "smaller values of delta, or model the outcome on a scale that rules those out."
        )
    if (lost := (undefined & ~undefined.all(axis=1, keepdims=True)).any(axis=0)).any():
        warn(f"The quantity is undefined or overflows with delta at {listing(grid[lost].tolist())}, so is NaN there.")
    estimate[undefined] = se[undefined] = np.nan
    freedom = solved.degrees_of_freedom if asked.labels is None else domain_degrees_of_freedom(solved, asked)[:, None]
    margin = critical_value(level, freedom) * se
    columns = {"estimate": estimate, "se": se, "ci_low": estimate - margin, "ci_high": estimate + margin}
    index = asked.index(pd.Index(grid, name="delta"))
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
    return blank_or_warn(table, solved, asked, known=False)
