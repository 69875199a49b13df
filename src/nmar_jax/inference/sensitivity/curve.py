"""Sensitivity curves: how an estimate depends on the parameter that ties response to the outcome."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from nmar_jax.errors import NmarError, require_choice, require_level
from nmar_jax.inference.estimands import catalogue, indicators, queries
from nmar_jax.inference.estimands.base import Estimands
from nmar_jax.inference.estimands.builder import By, EstimandBuilder, Estimator
from nmar_jax.inference.estimands.catalogue import Contrasted, Quantity
from nmar_jax.inference.estimands.own_functions import OfColumns
from nmar_jax.inference.estimands.parameters import Solved
from nmar_jax.inference.estimands.queries import Of, Queries
from nmar_jax.inference.estimands.regressions import FamilyName
from nmar_jax.inference.results import Estimate, single
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.grids import Axis, Request, Values, read_request
from nmar_jax.inference.sensitivity.questions import Question
from nmar_jax.inference.sensitivity.robust import RobustInterval, robust_interval
from nmar_jax.inference.sensitivity.solved_grid import SolvedGrid, held_parameters
from nmar_jax.inference.sensitivity.tipping import COLUMNS, Column, nearest_root, tipping_facts
from nmar_jax.models.base import Model


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """An estimate along a grid of fixed parameters, as made by `sensitivity` or `Fit.sensitivity`.

    Its methods for estimands, such as `mean`, `gini` and `contrast`, take the arguments of a fit's, and give the curve
    of that quantity from the same solutions.
    """

    table: pd.DataFrame
    """Indexed by the fixed values, then by any domain and entry. Its errors take those values as known."""
    quantity: str
    fitted: Estimate
    """The estimate of the first parameter when it is free. It is NaN if no fit has estimated it."""
    mar: Estimate | pd.DataFrame
    """The estimate of the quantity when response does not depend on the outcome."""
    threshold: float | None
    estimand: str
    parameters: tuple[tuple[str, str], ...]
    """The block and term of each fixed parameter."""
    mar_values: tuple[float, ...]
    """Their values under MAR."""
    odds_ratios: tuple[pd.Series | None, ...]
    """For each that is a coefficient of the log-odds: by value, the odds ratio of responding, named by its units."""
    _grid: SolvedGrid
    _question: Question

    def _ask(
        self,
        estimand: str,
        of: object,
        build: Callable[[EstimandBuilder], Queries],
        by: By,
        dropna: bool,
        threshold: float | None,
    ) -> "Sensitivity":
        question = Question(estimand, of, build, by, self._question.estimator, dropna)
        return sensitivity_of(self._grid, question, self.fitted.level, threshold)

    def mean(
        self, of: Of = None, *, by: By = None, dropna: bool = False, threshold: float | None = None
    ) -> "Sensitivity":
        """Return the curve of a mean, from the same solutions. See `Fit.mean`."""
        return self._ask("Mean", of, lambda asked: queries.mean(asked, of), by, dropna, threshold)

    def total(
        self, of: Of = None, *, by: By = None, dropna: bool = False, threshold: float | None = None
    ) -> "Sensitivity":
        """Return the curve of a total, from the same solutions. See `Fit.total`."""
        return self._ask("Total", of, lambda asked: queries.total(asked, of), by, dropna, threshold)

    def proportions(
        self, of: Of = None, *, by: By = None, dropna: bool = False, threshold: float | None = None
    ) -> "Sensitivity":
        """Return the curve of the share at each value, from the same solutions. See `Fit.proportions`."""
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
        """Return the curve of a quantile, or of several, from the same solutions. See `Fit.quantile`."""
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
        family: FamilyName = "normal",
        *,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Return the curve of a regression's coefficients, from the same solutions. See `Fit.regress`."""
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
        """Return the curve of one total over another, from the same solutions. See `Fit.ratio`."""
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
        estimand: Contrasted = "mean",
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Return the curve of a contrast, from the same solutions. See `Fit.contrast`."""
        return self._ask(
            "Contrast",
            of,
            lambda asked: catalogue.contrast(asked, coefficients, of, estimand=estimand),
            by,
            dropna,
            threshold,
        )

    def gini(
        self, of: Of = None, *, by: By = None, dropna: bool = False, threshold: float | None = None
    ) -> "Sensitivity":
        """Return the curve of the Gini coefficient, from the same solutions. See `Fit.gini`."""
        return self._ask("Gini coefficient", of, lambda asked: indicators.gini(asked, of), by, dropna, threshold)

    def lorenz(
        self,
        q: float | Sequence[float],
        of: Of = None,
        *,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Return the curve of the share that the lowest `q` hold, from the same solutions. See `Fit.lorenz`."""
        return self._ask("Lorenz share", of, lambda asked: indicators.lorenz(asked, q, of), by, dropna, threshold)

    def poverty(
        self,
        of: Of = None,
        *,
        line: float | str | None = None,
        power: float = 0,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Return the curve of a measure of poverty, from the same solutions. See `Fit.poverty`."""
        return self._ask(
            "Poverty", of, lambda asked: indicators.poverty(asked, of, line=line, power=power), by, dropna, threshold
        )

    def statistic(
        self,
        function: OfColumns,
        *,
        sort_by: str | None = None,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Return the curve of your own function, from the same solutions. See `Fit.statistic`."""
        return self._ask(
            "Statistic",
            "your function",
            lambda asked: indicators.statistic(asked, function, sort_by=sort_by),
            by,
            dropna,
            threshold,
        )

    def combine(
        self,
        function: Callable[..., Any],
        *quantities: Quantity | str,
        by: By = None,
        dropna: bool = False,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Return the curve of a function of estimates, from the same solutions. See `Fit.combine`."""
        return self._ask(
            "Function",
            "estimates",
            lambda asked: catalogue.combine(asked, function, *quantities),
            by,
            dropna,
            threshold,
        )

    def robust_interval(self, level: float | None = None) -> RobustInterval | pd.DataFrame:
        """Return an interval for the quantity whose coverage does not depend on the strength of the instruments.

        It holds every estimate that some coefficient of the outcome allows, among those that the surplus totals do not
        reject. The coefficient may lie anywhere between the `values` that the curve was given, or without those within
        4 per standard deviation of the outcome. A warning says if the set is empty, has gaps or reaches that end.

        Returns:
            A pair, or for several entries a DataFrame. By default its level is the curve's.
        """
        level = self.fitted.level if level is None else require_level(level)
        return robust_interval(self._grid.model, self._grid.solved, self._question, level, self._grid.limits)

    def tipping_point(self, threshold: float | None = None, column: Column = "estimate") -> float | pd.Series | None:
        """Return the value nearest MAR at which a column of `table` equals the threshold, or None if there is none.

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
        return pd.Series(roots, gaps.index[: len(curves)].droplevel(0), float, self.parameters[0][1])

    def _sections(self) -> list[Section]:
        _, term = self.parameters[0]
        shown = self.table.copy()
        facts: dict[str, object] = {}
        more = []
        for place, ratios in enumerate(self.odds_ratios):
            if ratios is not None:
                name = f"odds_ratio_{place + 1}" if len(self.odds_ratios) > 1 else "odds_ratio"
                shown.insert(shown.shape[1] - 4, name, ratios[shown.index.get_level_values(place)].to_numpy())
                facts[name] = f"of responding, {ratios.name}"
        # A parameter that the model itself fixes has no error, and was not fitted.
        if not math.isnan(self.fitted.estimate) and not self.fitted.se < 1e-12:
            facts[f"Fitted value of {term}"] = str(self.fitted)
        if isinstance(self.mar, Estimate):
            facts[f"{self.estimand} if missing at random"] = str(self.mar)
        else:
            more.append(Section("If missing at random", self.mar))
        if self.threshold is not None:
            points = {column: self.tipping_point(column=column) for column in COLUMNS}
            if self.table.index.nlevels > 1:
                more.append(Section(f"The {term} at which each reaches {self.threshold:g}", pd.DataFrame(points)))
            else:
                facts |= tipping_facts(self.threshold, points)
        if self._grid.solved.survey.gaps:
            more.append(Section("Missing covariates", self._grid.solved.survey.gaps))
        fixed = " and ".join("/".join(label) for label in self.parameters)
        sections = [Section(f"{self.estimand} of {self.quantity}, with {fixed} fixed", shown)]
        if facts:
            sections.append(Section("", facts))
        return sections + more


def checked_threshold(threshold: object) -> float | None:
    if threshold is not None and not (isinstance(threshold, Real) and math.isfinite(threshold)):
        raise NmarError(f"threshold must be a value of the estimate, not {threshold!r}.")
    return None if threshold is None else float(threshold)


def sensitivity_of(grid: SolvedGrid, question: Question, level: float, threshold: float | None) -> Sensitivity:
    """Follow any question along a solved grid."""
    threshold = checked_threshold(threshold)
    table, mar, entries = grid.tables(question, level)
    of = grid.solved.sample.outcome if question.of is None else question.of
    return Sensitivity(
        table=table,
        quantity=", ".join(map(str, of)) if isinstance(of, list | tuple | pd.Index | np.ndarray) else str(of),
        fitted=grid.estimate or Estimate(math.nan, math.nan, (math.nan, math.nan), level),
        mar=single(mar, level) if entries is None else mar,
        threshold=threshold,
        estimand=question.estimand,
        parameters=tuple(axis.label for axis in grid.axes),
        mar_values=tuple(axis.scale.mar for axis in grid.axes),
        odds_ratios=tuple(axis.odds_ratios for axis in grid.axes),
        _grid=grid,
        _question=question,
    )


class Fitted(Estimands[Solved]):
    """What `Fit` and `ImputedFit` share: unlike replicates, they can be fitted again with a parameter fixed."""

    model: Model
    _grid_points: ClassVar[int | None] = None

    @abstractmethod
    def _grid(self, request: Request, axes: list[Axis], fitted: Estimate) -> SolvedGrid:
        """Fit the model at each point of the axes."""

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
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Sensitivity:
        """Return the mean with the dependence of response on the outcome fixed at each value, and all else refitted.

        The arguments are those of `nmar_jax.sensitivity`. Here the default grid also takes in the fitted value, and of
        several terms in the outcome only the first is fixed unless others are named.
        """
        solved = self._solved
        request = read_request(values, odds_ratios, parameter)
        level = require_level(level)
        labels = held_parameters(solved.prepared).named(solved.prepared.labels)
        question = Question("Mean", of, lambda asked: queries.mean(asked, of), by, estimator, dropna)
        # The fit's own builder refuses a bad request before anything is solved.
        question.build(self._asked(by, estimator, dropna))
        threshold = checked_threshold(threshold)
        chosen = request.holding(1).among(labels)
        fitted = self.tidy(level=level).reindex([labels[at] for at in chosen])
        axes = request.axes(solved.prepared, chosen, fitted[["estimate", "se"]].to_numpy(), self._grid_points)
        return sensitivity_of(self._grid(request, axes, single(fitted, level)), question, level, threshold)
