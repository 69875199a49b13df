"""A sensitivity curve shows how far an estimate depends on the one thing that the data say least about."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd

from nmar_jax.errors import NmarError, require_choice, require_level
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.base import Estimands
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.queries import Of, Queries
from nmar_jax.inference.results import Estimate, single
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.grids import Axis, Request, Values, read_request
from nmar_jax.inference.sensitivity.questions import Question
from nmar_jax.inference.sensitivity.robust import RobustInterval
from nmar_jax.inference.sensitivity.solved_grid import SolvedGrid, held_parameters, solve_grid
from nmar_jax.models.base import Model

COLUMNS = {"estimate": "estimate", "ci_low": "lower limit", "ci_high": "upper limit"}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """This is an estimate along a grid of fixed parameters, as made by `sensitivity` or `Fit.sensitivity`.

    Its methods `mean`, `total`, `proportions`, `quantile`, `regress`, `ratio` and `contrast` take the arguments of a
    fit's, and give the curve of that quantity from the same solutions.
    """

    table: pd.DataFrame
    """Indexed by the fixed values, then by any domain and entry. Its errors take those values as known."""
    quantity: str
    parameter: tuple[str, str]
    """The first of `parameters`."""
    fitted: Estimate
    """Of that parameter, when it is free. It is NaN if no fit has estimated it."""
    mar: Estimate | pd.DataFrame
    """Of the quantity, when response does not depend on the outcome."""
    threshold: float | None
    estimand: str = "Mean"
    parameters: tuple[tuple[str, str], ...] = ()
    """The block and term of each fixed parameter."""
    mar_values: tuple[float, ...] = (0.0,)
    """Their values under MAR."""
    odds_ratios: tuple[pd.Series | None, ...] = (None,)
    """For each that is a coefficient of the log-odds: by value, the odds ratio of responding, named by its units."""
    _source: tuple[SolvedGrid, Question] | None = field(default=None, kw_only=True)

    def _solutions(self) -> tuple[SolvedGrid, Question]:
        if self._source is None:
            raise NmarError("This curve holds its table alone, without the solutions. Call sensitivity() again.")
        return self._source

    def _ask(
        self,
        estimand: str,
        of: object,
        build: Callable[[EstimandBuilder], Queries],
        by: By,
        dropna: bool,
        threshold: float | None,
    ) -> "Sensitivity":
        grid, last = self._solutions()
        return sensitivity_of(
            grid, Question(estimand, of, build, by, last.estimator, dropna), self.fitted.level, threshold
        )

    def mean(
        self, of: Of = None, *, by: By = None, dropna: bool = False, threshold: float | None = None
    ) -> "Sensitivity":
        """Give the curve of a mean, from the same solutions. See `Fit.mean`."""
        return self._ask("Mean", of, lambda asked: queries.mean(asked, of), by, dropna, threshold)

    def total(
        self, of: Of = None, *, by: By = None, dropna: bool = False, threshold: float | None = None
    ) -> "Sensitivity":
        """Give the curve of a total, from the same solutions. See `Fit.total`."""
        return self._ask("Total", of, lambda asked: queries.total(asked, of), by, dropna, threshold)

    def proportions(
        self, of: Of = None, *, by: By = None, dropna: bool = False, threshold: float | None = None
    ) -> "Sensitivity":
        """Give the curve of the share at each value, from the same solutions. See `Fit.proportions`."""
        return self._ask("Proportions", of, lambda asked: queries.proportions(asked, of), by, dropna, threshold)

    def quantile(
        self,
        q: float | Sequence[float],
        of: Of = None,
        *,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Give the curve of a quantile, or of several, from the same solutions. See `Fit.quantile`."""
        return self._ask(
            "Quantiles" if np.ndim(q) else f"Quantile {q}",
            of,
            lambda asked: queries.quantile(asked, q, of),
            by,
            dropna,
            threshold,
        )

    def regress(
        self,
        formula: str,
        family: str = "normal",
        *,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Give the curve of a regression's coefficients, from the same solutions. See `Fit.regress`."""
        return self._ask(
            "Coefficients", formula, lambda asked: queries.regress(asked, formula, family), by, dropna, threshold
        )

    def ratio(
        self,
        numerator: str | Sequence[str],
        denominator: str,
        *,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Give the curve of one total over another, from the same solutions. See `Fit.ratio`."""
        return self._ask(
            "Ratio",
            f"{numerator} to {denominator}",
            lambda asked: queries.ratio(asked, numerator, denominator),
            by,
            dropna,
            threshold,
        )

    def contrast(
        self,
        coefficients: Mapping[Hashable, float],
        of: Of = None,
        *,
        by: By = None,
        estimand: str = "mean",
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Give the curve of a contrast, from the same solutions. See `Fit.contrast`."""
        return self._ask(
            "Contrast",
            of,
            lambda asked: queries.contrast(asked, coefficients, of, estimand=estimand),
            by,
            dropna,
            threshold,
        )

    def robust_interval(self, level: float | None = None) -> RobustInterval | pd.DataFrame:
        """Give an interval for the quantity whose coverage does not depend on the strength of the instruments.

        It holds every estimate that some coefficient of the outcome allows, among those that the surplus totals do not
        reject. The coefficient may lie anywhere between the `values` that the curve was given, or without those within
        4 per standard deviation of the outcome. A warning says if the set is empty, has gaps or reaches that end.

        Returns:
            A pair, or for several entries a DataFrame. By default its level is the curve's.
        """
        grid, question = self._solutions()
        return grid.robust_interval(question, self.fitted.level if level is None else require_level(level))

    def tipping_point(self, threshold: float | None = None, column: str = "estimate") -> float | pd.Series | None:
        """Give the value nearest MAR at which a column of `table` equals the threshold; None if none on the grid does.

        `column` may also be "ci_low" or "ci_high". Between the grid's points, the curve is interpolated. With a second
        parameter or several entries, the answer is a Series with the first parameter's value for each, or NaN.
        """
        require_choice("column", column, COLUMNS)
        threshold = checked_threshold(self.threshold if threshold is None else threshold)
        if threshold is None:
            raise NmarError("A tipping point needs a threshold, which is a value of the estimate.")
        gaps = self.table[column] - threshold
        if gaps.index.nlevels == 1:
            return nearest_root(gaps, self.mar_values[0])
        values = gaps.index.unique(0)
        curves = gaps.to_numpy().reshape(len(values), -1).T
        roots = [nearest_root(pd.Series(curve, values), self.mar_values[0]) for curve in curves]
        return pd.Series(roots, gaps.index[: len(curves)].droplevel(0), float, self.parameter[1])

    def _sections(self) -> list[Section]:
        shown, facts, more = self.table.copy(), dict[str, object](), []
        for place, ratios in enumerate(self.odds_ratios):
            if ratios is not None:
                name = "odds_ratio" + f"_{place + 1}" * (len(self.odds_ratios) > 1)
                shown.insert(shown.shape[1] - 4, name, ratios[shown.index.get_level_values(place)].to_numpy())
                facts[name] = f"of responding, {ratios.name}"
        # A parameter that the model itself fixes has no error, and was not fitted.
        if not math.isnan(self.fitted.estimate) and not self.fitted.se < 1e-12:
            facts[f"Fitted value of {self.parameter[1]}"] = str(self.fitted)
        if isinstance(self.mar, Estimate):
            facts[f"{self.estimand} if missing at random"] = str(self.mar)
        else:
            more.append(Section("If missing at random", self.mar))
        if self.threshold is not None:
            tips = {column: self.tipping_point(column=column) for column in COLUMNS}
            if self.table.index.nlevels > 1:
                more.append(
                    Section(f"The {self.parameter[1]} at which each reaches {self.threshold:g}", pd.DataFrame(tips))
                )
            else:
                for column, at in tips.items():
                    where = "nowhere on the grid" if at is None else f"at {at:.4g}"
                    facts[f"The {COLUMNS[column]} reaches {self.threshold:g}"] = where
        if self._source is not None and (gaps := self._source[0].solved.survey.gaps):
            more.append(Section("Missing covariates", gaps))
        fixed = " and ".join("/".join(label) for label in self.parameters or [self.parameter])
        table = Section(f"{self.estimand} of {self.quantity}, with {fixed} fixed", shown)
        return [table, *[Section("", facts)] * bool(facts), *more]


def nearest_root(gaps: pd.Series, mar: float) -> float | None:
    """Find where a curve is zero nearest to `mar`, by interpolating between its known points."""
    from scipy.interpolate import PchipInterpolator

    roots = list(gaps.index[gaps == 0])
    for _, run in gaps.dropna().groupby(gaps.isna().cumsum()):
        if len(run) > 1:
            roots += list(PchipInterpolator(run.index, run).roots(extrapolate=False))
    return min((float(root) for root in roots if np.isfinite(root)), key=lambda root: abs(root - mar), default=None)


def checked_threshold(threshold: object) -> float | None:
    if threshold is not None and not (isinstance(threshold, Real) and math.isfinite(threshold)):
        raise NmarError(f"threshold must be a value of the estimate, not {threshold!r}.")
    return None if threshold is None else float(threshold)


def sensitivity_of(grid: SolvedGrid, question: Question, level: float, threshold: float | None) -> Sensitivity:
    """Follow any question along a solved grid."""
    threshold, labels = checked_threshold(threshold), tuple(axis.label for axis in grid.axes)
    table, mar, entries = grid.tables(question, level)
    of = grid.solved.sample.outcome if question.of is None else question.of
    return Sensitivity(
        table,
        ", ".join(map(str, of)) if isinstance(of, list | tuple | pd.Index | np.ndarray) else str(of),
        labels[0],
        grid.fitted(level),
        single(mar, level) if entries is None else mar,
        threshold,
        question.estimand,
        labels,
        tuple(axis.scale.mar for axis in grid.axes),
        tuple(axis.odds_ratios for axis in grid.axes),
        _source=(grid, question),
    )


class Fitted(Estimands):
    """This is a fit, which unlike its replicates can be solved again."""

    model: Model
    _grid_points: ClassVar[int | None] = None

    def _grid(self, request: Request, axes: list[Axis], fitted: Estimate) -> SolvedGrid:
        solved = self._solved
        return solve_grid(self.model, solved.prepared, solved.survey, request, axes, (solved, fitted))

    def sensitivity(
        self,
        values: Values = None,
        *,
        of: Of = None,
        by: By = None,
        parameter: str | Sequence[str] | None = None,
        odds_ratios: Values = None,
        threshold: float | None = None,
        level: float = 0.95,
        estimator: str | None = None,
        dropna: bool = False,
    ) -> Sensitivity:
        """Give the mean with the dependence of response on the outcome fixed at each value, and all else refitted.

        The arguments are those of `nmar_jax.sensitivity`. Here the default grid also takes in the fitted value, and of
        several terms in the outcome only the first is fixed unless others are named.
        """
        solved, request, level = self._solved, read_request(values, odds_ratios, parameter), require_level(level)
        labels = held_parameters(solved.prepared).named(solved.prepared.labels)
        question = Question("Mean", of, lambda asked: queries.mean(asked, of), by, estimator, dropna)
        # The fit's own builder refuses a bad request before anything is solved.
        question.build(self._asked(by, estimator, dropna))
        threshold = checked_threshold(threshold)
        chosen = request.holding(1).among(labels)
        fitted = self.tidy(level=level).reindex([labels[at] for at in chosen])
        axes = request.axes(solved.prepared, chosen, fitted[["estimate", "se"]].to_numpy(), self._grid_points)
        return sensitivity_of(self._grid(request, axes, single(fitted, level)), question, level, threshold)
