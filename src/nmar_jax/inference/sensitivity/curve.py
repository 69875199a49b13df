"""How far an estimate depends on the one thing that the data say least about."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from nmar_jax.core.statistics import Estimand, Statistic
from nmar_jax.errors import ConvergenceError, NmarError, listing, require_choice, warn
from nmar_jax.inference.estimands.base import Estimands
from nmar_jax.inference.results import Estimate, single
from nmar_jax.inference.sections import Displayed, Section


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """The result of `Fit.sensitivity`."""

    table: pd.DataFrame
    """Indexed by the held value, with columns estimate, se, ci_low and ci_high. Errors take that value as known."""
    quantity: str
    parameter: tuple[str, str]
    fitted: Estimate
    """Of the parameter, when it is free."""
    mar: Estimate
    """Of the quantity, when response does not depend on the outcome."""
    threshold: float | None

    def tipping_point(self, threshold: float | None = None, column: str = "estimate") -> float | None:
        """The held value nearest zero at which a column of `table` equals the threshold; None if none on the grid does.

        `column` may also be "ci_low" or "ci_high". Between the grid's points, the curve is interpolated.
        """
        from scipy.interpolate import PchipInterpolator

        require_choice("column", column, ("estimate", "ci_low", "ci_high"))
        gaps = self.table[column] - _checked_threshold(self.threshold if threshold is None else threshold)
        roots = list(gaps.index[gaps == 0])
        for _, run in gaps.dropna().groupby(gaps.isna().cumsum()):
            if len(run) > 1:
                roots += list(PchipInterpolator(run.index, run).roots(extrapolate=False))
        return min((float(root) for root in roots if np.isfinite(root)), key=abs, default=None)

    def _sections(self) -> list[Section]:
        term = self.parameter[1]
        facts = {f"Fitted value of {term}": str(self.fitted), "Mean if missing at random": str(self.mar)}
        if self.threshold is not None:
            for column, name in (("estimate", "estimate"), ("ci_low", "lower limit"), ("ci_high", "upper limit")):
                at = self.tipping_point(column=column)
                facts[f"The {name} reaches {self.threshold:g}"] = (
                    "nowhere on the grid" if at is None else f"at {at:.4g}"
                )
        return [
            Section(f"Mean of {self.quantity}, with {'/'.join(self.parameter)} fixed", self.table),
            Section("", facts),
        ]


def _checked_threshold(threshold: object) -> float:
    if not isinstance(threshold, Real) or not math.isfinite(threshold):
        raise NmarError(f"threshold must be a value of the mean, not {threshold!r}.")
    return float(threshold)


def _default_grid(fitted: Estimate, is_correlation: bool, points: int) -> np.ndarray:
    margin = max(3 * fitted.se, abs(fitted.estimate) / 2) if np.isfinite(fitted.se) else np.inf
    low, high = min(fitted.estimate, 0.0) - margin, max(fitted.estimate, 0.0) + margin
    grid = np.linspace(*((max(low, -0.95), min(high, 0.95)) if is_correlation else (low, high)), points)
    marked = np.array([0.0, *[fitted.estimate] * (not is_correlation or abs(fitted.estimate) < 1)])
    return np.union1d(grid[np.abs(grid[:, None] - marked).min(axis=1) > (grid[1] - grid[0]) / 4], marked)


def _checked_grid(values: Any, is_correlation: bool) -> np.ndarray:
    try:
        grid = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all():
        raise NmarError(f"values must be a list of finite numbers, not {values!r}.")
    if is_correlation and np.abs(grid).max() >= 1:
        raise NmarError("rho is a correlation, so its values must lie strictly between -1 and 1.")
    return np.unique(grid)


class Fitted(Estimands):
    """A fit, which unlike its replicates can be solved again."""

    _grid_points: ClassVar[int] = 41

    @abstractmethod
    def _held(self, statistic: Statistic, positions: list[int], values: np.ndarray, level: float) -> pd.DataFrame:
        """A statistic and its interval, with the parameters at some positions fixed at each row of values."""

    def sensitivity(
        self,
        values: Sequence[float] | None = None,
        *,
        of: str | None = None,
        parameter: str | None = None,
        threshold: float | None = None,
        level: float = 0.95,
        estimator: str | None = None,
    ) -> Sensitivity:
        """The mean with the dependence of response on the outcome fixed at each value, and all else refitted.

        Args:
            values: Of the outcome's coefficient in the response model, Heckman's rho, or a cluster model's delta.
                By default they reach beyond both zero and the estimate.
            of, estimator: As for `mean`.
            parameter: The term to fix, if the response model has several in the outcome. By default the first.
            threshold: A value of the mean whose tipping point is shown.
        """
        asked, level = self._builder(None, estimator), self._interval(level, None).level
        prepared = self._solved.prepared
        if prepared.held is None:
            raise NmarError(
                "This model has no single parameter to fix that ties response to the outcome. Fit Calibration, "
                "EmpiricalLikelihood or SelectionModel with the outcome in response=, or Heckman or ClusterModel."
            )
        positions, is_rho = prepared.held
        terms = [prepared.labels[position][1] for position in positions]
        require_choice("parameter", parameter or terms[0], terms)
        position = positions[terms.index(parameter or terms[0])]
        label, threshold = prepared.labels[position], None if threshold is None else _checked_threshold(threshold)
        fitted = single(self.tidy(level=level).iloc[[position]], level)
        grid = _default_grid(fitted, is_rho, self._grid_points) if values is None else _checked_grid(values, is_rho)

        statistic = asked.statistic(Estimand, asked.expression(of))
        whole = np.union1d(grid, [0.0])
        table = self._held(statistic, [position], whole[:, None], level).set_axis(pd.Index(whole, name=label[1]))
        mar = (
            table.loc[[0.0]]
            if len(positions) == 1
            else self._held(statistic, positions, np.zeros((1, len(positions))), level)
        )
        unsolved = table.index[table["estimate"].isna()]
        if len(unsolved) == len(table):
            raise ConvergenceError(
                f"The model has no solution at any of these values of {label[1]!r}. Try nearer ones."
            )
        if len(unsolved):
            warn(
                f"The model has no solution with {label[1]!r} at {listing([float(f'{at:.4g}') for at in unsolved])}, "
                "so those rows are NaN. The data may rule such values out; pass values= to leave them off the grid."
            )
        quantity = of or self._solved.sample.outcome
        return Sensitivity(table.loc[grid], quantity, label, fitted, single(mar, level), threshold)
