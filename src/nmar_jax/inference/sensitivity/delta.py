"""Delta adjustment shows how a mean moves when the nonrespondents' law is shifted from the one that a model gives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmar_jax.errors import DataError, NmarError, listing, require_choice, warn
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.adjusting import adjusted, default_interval, relative_error_of_divisor
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.domains import blank_or_warn
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.imputation.shifts import Shift
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.limits import checked_threshold, finite_numbers
from nmar_jax.inference.sensitivity.shifters import Shifted, Shifter
from nmar_jax.inference.sensitivity.tipping import COLUMNS, Column, nearest_root, tipping_facts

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


def read_grid(
    values: Sequence[float] | None, reach: float, pattern: np.ndarray, steps: np.ndarray = STEPS
) -> np.ndarray:
    """Check the values of delta, or return those that shift the nonrespondent with the largest pattern by `reach`."""
    largest = np.abs(pattern).max(initial=0.0)
    if largest == 0:
        raise DataError("No nonrespondent would be shifted: there are none, or pattern is zero for them all.")
    end = float(f"{reach / largest:.1g}")
    default = [float(f"{value:.12g}") for value in steps * end]
    grid = finite_numbers(default if values is None else values)
    if grid is None or grid.ndim != 1:
        raise NmarError(f"values must be a list of finite numbers, not {values!r}.")
    return np.unique(grid)


def shifted_variable(asked: EstimandBuilder, of: str | None) -> str:
    """Return the text of what is averaged, which must use the outcome."""
    expression = asked.expression(of)
    if asked.sample.outcome not in expression.variables:
        raise NmarError(f"delta shifts {asked.sample.outcome!r}, so cannot change {of!r}. Ask about the outcome.")
    return expression.text


def adjusted_answer(shifter: Shifter, found: Shifted, interval: Interval) -> np.ndarray:
    """Return each entry's estimate, error and adjusted ends under one shift. All are NaN if either overflows."""
    query, estimate, usual, _ = found
    divisor_error = relative_error_of_divisor(shifter.solved)
    spread, _ = adjusted(query, shifter.solved, estimate, usual, interval, shifter.robust, divisor_error=divisor_error)
    return np.where(np.isfinite(estimate + usual.se), [estimate, *spread], np.nan)


def require_some_defined(undefined: np.ndarray, grid: pd.Index) -> None:
    """Warn of the grid's points that a mask marks. It has a row for each entry, and a column for each point."""
    if undefined.all():
        raise DataError(
            "The quantity is undefined at some values that the model imputes, as a log is at a negative one. Try "
            "smaller values of delta, or model the outcome on a scale that rules those out."
        )
    lost = (undefined & ~undefined.all(axis=1, keepdims=True)).any(axis=0)
    if lost.any():
        warn(f"The quantity is undefined or overflows with delta at {listing(grid[lost].tolist())}, so is NaN there.")


def delta_adjustment(
    shifter: Shifter,
    values: Sequence[float] | None,
    pattern: Shift,
    of: str | None,
    by: By,
    threshold: float | None,
    level: float,
) -> DeltaAdjustment:
    asked = shifter.builder(by)
    variable = shifted_variable(asked, of)
    query = queries.mean(asked, of).parts[0]
    shifts = shifter.read(pattern, "pattern")
    grid = pd.Index(read_grid(values, shifter.reach, shifts[shifter.rows]), name="delta")
    interval = default_interval(query, shifter.solved, level, shifter.robust)
    answers = [adjusted_answer(shifter, shifter.answer(query, value * shifts, interval), interval) for value in grid]
    found = np.stack(answers, axis=-1)
    require_some_defined(np.isnan(found[0]), grid)
    table = pd.DataFrame(found.reshape(4, -1).T, query.asked.index(grid), ["estimate", *Spread._fields])
    table = blank_or_warn(table, shifter.solved, query.asked, known=False)
    shifted = shifter.scale + ("" if pattern == 1 else f", times {pattern}")
    return DeltaAdjustment(table, variable, shifted, level, threshold)
