"""A solved grid gives the tables of any question, whichever way its model was solved at each point."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Status
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.errors import BoundaryWarning, ConvergenceError, NmarError, NmarWarning, listing, warn
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.estimands.shares import for_few_cases
from nmar_jax.inference.results import Estimate
from nmar_jax.inference.sensitivity.grids import Axis, Request, all_points
from nmar_jax.inference.sensitivity.posterior_grid import PosteriorGrid
from nmar_jax.inference.sensitivity.questions import Question, lacks_answer, possible_range
from nmar_jax.inference.sensitivity.refitting import HeldModel
from nmar_jax.inference.sensitivity.robust import RobustInterval, robust_interval
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.abilities import Held
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.holding import Holding, prepare_holding

_COLUMNS = ["estimate", *Spread._fields]


def held_parameters(prepared: Prepared) -> Held:
    if prepared.held is None:
        raise NmarError(
            "This model has no parameter to fix that ties response to the outcome. Fit Calibration, "
            "EmpiricalLikelihood or SelectionModel with the outcome as a term of response=, outside any offset(); or "
            "Heckman, ProxyPatternMixture or ClusterModel."
        )
    return prepared.held


@dataclass(frozen=True)
class SolvedGrid:
    """This holds a model's solutions on a grid, which always includes the point where the fixed parameters are MAR."""

    model: Model
    points: HeldModel | PosteriorGrid
    solved: SolvedModel
    """What knows the sample, the design and the model's estimators."""
    estimate: Estimate | None = None
    """Of the first parameter, from a fit."""
    others_are_free: bool = False
    """Whether the model estimates further parameters that tie response to the outcome."""
    all_at_mar: HeldModel | None = None
    """If it does: the model with those fixed too, unless that has no solution."""
    limits: tuple[float, float] | None = None
    """The range of the first parameter, if the user gave it."""

    @property
    def axes(self) -> list[Axis]:
        return self.points.axes

    def fitted(self, level: float) -> Estimate:
        return self.estimate or Estimate(math.nan, math.nan, (math.nan, math.nan), level)

    def _where(self, chosen: np.ndarray) -> str:
        points = all_points([axis.solved_at for axis in self.axes])[chosen]
        rounded = [tuple(float(f"{value:.4g}") for value in point) for point in points]
        shown = [point if len(point) > 1 else point[0] for point in rounded]
        return f"{' and '.join(repr(axis.label[1]) for axis in self.axes)} at {listing(shown)}"

    def warn_of_statuses(self) -> None:
        statuses = self.points.statuses
        if (unsolved := statuses > Status.BOUNDARY).any():
            warn(
                f"The model has no solution with {self._where(unsolved)}, so those rows are NaN. The data may rule "
                "such values out; pass values= to leave them off the grid."
            )
        if (infinite := statuses == Status.BOUNDARY).any():
            warn(
                f"With {self._where(infinite)}, some response probabilities are one, as when everyone in a level "
                "responded. Those rows use the limiting weights, and their intervals may be too short.",
                BoundaryWarning,
            )
        if self.others_are_free and self.all_at_mar is None:
            warn("The model has no solution with every term in the outcome at zero, so the MAR estimate is NaN.")

    def _answer(self, query: Query, level: float) -> np.ndarray:
        """Answer a query at every point. A fit's checks and warnings are given once, for the central one."""
        lacking, found = lacks_answer(query, self.solved), self.points.answer(query, level)
        if (
            undefined := (np.isnan(found[..., 0]) & ~lacking).any(axis=1) & (self.points.statuses <= Status.BOUNDARY)
        ).any():
            warn(
                f"Some estimates are undefined, and so NaN, with {self._where(undefined)}. A regression may be "
                "separated there, or a log may meet a negative imputed value."
            )
        found = _tidied(found, query, lacking, self.solved, level)
        estimate, *spread = found[self.points.central].T
        query.table(self.solved, estimate, Spread(*spread))
        return found

    @in_float64
    def tables(self, question: Question, level: float) -> tuple[pd.DataFrame, pd.DataFrame, pd.Index | None]:
        """Give the estimates at the values that were asked for, those under MAR, and the entries' labels."""
        queries = question.queries(self.solved.sample, self.solved.prepared)
        found, entries = np.hstack([self._answer(query, level) for query in queries.parts]), queries.index
        points = all_points([axis.solved_at for axis in self.axes])
        mar = found[np.all(points == [axis.scale.mar for axis in self.axes], axis=1)][0]
        if self.others_are_free:
            mar = np.nan * mar if self.all_at_mar is None else _under_mar(self.all_at_mar, question, level)

        asked = np.all([np.isin(column, axis.values) for column, axis in zip(points.T, self.axes, strict=True)], axis=0)
        levels = [
            pd.Index(np.repeat(column, len(mar)), name=axis.label[1])
            for column, axis in zip(points[asked].T, self.axes, strict=True)
        ]
        if entries is not None:
            tiled = entries[np.tile(np.arange(len(entries)), asked.sum())]
            levels += map(tiled.get_level_values, range(tiled.nlevels))
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        return pd.DataFrame(found[asked].reshape(-1, 4), index, _COLUMNS), pd.DataFrame(mar, entries, _COLUMNS), entries

    def robust_interval(self, question: Question, level: float) -> RobustInterval | pd.DataFrame:
        return robust_interval(self.model, self.solved, question, level, self.limits)


def _tidied(found: np.ndarray, query: Query, lacking: np.ndarray, solved: SolvedModel, level: float) -> np.ndarray:
    estimate, *usual = np.moveaxis(found, -1, 0)
    found = np.stack([estimate, *for_few_cases(query, solved, estimate, Spread(*usual), level)], axis=-1)
    found[..., 2:] = np.clip(found[..., 2:], *possible_range(query))
    return np.where(lacking[:, None], np.nan, found)


def _under_mar(held: HeldModel, question: Question, level: float) -> np.ndarray:
    parts = question.queries(held.sample, held.prepared).parts
    answers = ((held.answer(query, level)[0], query, lacks_answer(query, held)) for query in parts)
    return np.vstack([_tidied(*answer, held, level) for answer in answers])


def solve_grid(
    model: Model,
    prepared: Prepared,
    survey: CheckedSurvey,
    request: Request,
    axes: list[Axis],
    fit: tuple[SolvedModel, Estimate] | None = None,
) -> SolvedGrid:
    """Solve a model that has read the survey, either for a `fit`, which comes with its estimate, or for these axes."""
    held, (solved, estimate) = held_parameters(prepared), fit or (None, None)
    labels = held.named(prepared.labels)
    if solved is not None:
        prepared = replace(prepared, problem=solved.careful_problem)

    def solve(axes: list[Axis]) -> HeldModel:
        chosen, own = [labels.index(axis.label) for axis in axes], prepared
        if held.labels and chosen != list(held.assumed):
            with warnings.catch_warnings():
                # The first reading of the sample has given them.
                warnings.simplefilter("ignore", NmarWarning)
                own = prepare_holding(model, survey.sample, Holding(tuple("/".join(labels[at]) for at in chosen)))
            own = replace(own, problem=replace(own.problem, weight_cap=prepared.problem.weight_cap))
        return HeldModel(own, survey, chosen, axes, solved)

    points, all_at_mar = solve(axes), None
    if others_are_free := len(axes) < len(labels) and held.estimates_others:
        scales = map(held.scale, range(len(labels)))
        try:
            all_at_mar = solve(
                [Axis(label, scale, np.array([scale.mar])) for label, scale in zip(labels, scales, strict=True)]
            )
        except ConvergenceError:
            all_at_mar = None
    values, is_given = axes[0].values, bool(request.given) and request.given[0] is not None
    limits = (float(values[0]), float(values[-1])) if is_given else None
    grid = SolvedGrid(model, points, points, estimate, others_are_free, all_at_mar, limits)
    grid.warn_of_statuses()
    return grid
