"""The tables of any question along a grid, whether its model was solved or sampled at each point."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Status
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.errors import BoundaryWarning, ConvergenceError, NmarError, listing, warn
from nmar_jax.inference.estimands.adjusting import adjusted, default_interval
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import Estimate
from nmar_jax.inference.sensitivity.grids import Axis, Request, all_points
from nmar_jax.inference.sensitivity.posterior_grid import PosteriorGrid
from nmar_jax.inference.sensitivity.questions import Question, lacks_answer
from nmar_jax.inference.sensitivity.refitting import HeldModel, prepare_again
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.abilities import Held
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.chain.steps import with_same_steps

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
    """A model's solutions on a grid, which always includes the point where the fixed parameters are MAR."""

    model: Model
    points: HeldModel | PosteriorGrid
    solved: ModelOnSurvey
    """The sample, the design and the model's estimators."""
    estimate: Estimate | None = None
    """A fit's estimate of the first parameter."""
    others_are_free: bool = False
    """Whether the model estimates further parameters that tie response to the outcome."""
    all_at_mar: HeldModel | None = None
    """If it does: the model with those fixed too, unless that has no solution."""
    limits: tuple[float, float] | None = None
    """The range of the first parameter, if the user gave it."""

    @property
    def axes(self) -> list[Axis]:
        return self.points.axes

    def _where(self, chosen: np.ndarray) -> str:
        points = all_points([axis.solved_at for axis in self.axes])[chosen]
        rounded = [tuple(float(f"{value:.4g}") for value in point) for point in points]
        shown = [point if len(point) > 1 else point[0] for point in rounded]
        return f"{' and '.join(repr(axis.label[1]) for axis in self.axes)} at {listing(shown)}"

    def warn_of_statuses(self) -> None:
        statuses = self.points.statuses
        unsolved = statuses > Status.BOUNDARY
        infinite = statuses == Status.BOUNDARY
        if unsolved.any():
            warn(
                f"The model has no solution with {self._where(unsolved)}, so those rows are NaN. The data may rule "
                "such values out; pass values= to leave them off the grid."
            )
        if infinite.any():
            warn(
                f"With {self._where(infinite)}, some response probabilities are one, as when everyone in a level "
                "responded. Those rows use the limiting weights, and their intervals may be too short.",
                BoundaryWarning,
            )
        if self.others_are_free and self.all_at_mar is None:
            warn("The model has no solution with every term in the outcome at zero, so the MAR estimate is NaN.")

    def _answer(self, query: Query, level: float) -> np.ndarray:
        """Answer a query at every point. A fit's checks and warnings are given once, for the central one."""
        lacking = lacks_answer(query, self.solved)
        found = self.points.answer(query, level)
        undefined = (np.isnan(found[..., 0]) & ~lacking).any(axis=1) & (self.points.statuses <= Status.BOUNDARY)
        if undefined.any():
            other = "a log may meet a negative imputed value"
            if self.solved.prepared.is_calibrated:
                other = "the calibration's bounds may be too tight"
            warn(
                f"Some estimates are undefined, and so NaN, with {self._where(undefined)}. A regression may be "
                f"separated there, or {other}."
            )
        found = _adjusted(found, query, lacking, self.solved, level)
        estimate, *spread = found[self.points.central].T
        query.table(self.solved, estimate, Spread(*spread))
        return found

    @in_float64
    def tables(self, question: Question, level: float) -> tuple[pd.DataFrame, pd.DataFrame, pd.Index | None]:
        """Return the estimates at the values that were asked for, those under MAR, and the entries' labels."""
        queries = question.queries(self.solved.sample, self.solved.prepared)
        found = np.hstack([self._answer(query, level) for query in queries.parts])
        entries = queries.index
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


def _adjusted(found: np.ndarray, query: Query, lacking: np.ndarray, solved: ModelOnSurvey, level: float) -> np.ndarray:
    """Adjust the intervals as a fit's are, and blank the entries that are `lacking` an answer."""
    estimate, *usual = np.moveaxis(found, -1, 0)
    spread, _ = adjusted(query, solved, estimate, Spread(*usual), default_interval(query, solved, level))
    return np.where(lacking[:, None], np.nan, np.stack([estimate, *spread], axis=-1))


def _under_mar(held: HeldModel, question: Question, level: float) -> np.ndarray:
    rows = []
    for query in question.queries(held.sample, held.prepared).parts:
        found = held.answer(query, level)[0]
        rows.append(_adjusted(found, query, lacks_answer(query, held), held, level))
    return np.vstack(rows)


def solve_grid(
    model: Model,
    prepared: Prepared,
    survey: CheckedSurvey,
    request: Request,
    axes: list[Axis],
    fit: SolvedModel | None = None,
    estimate: Estimate | None = None,
) -> SolvedGrid:
    """Solve a model along these axes. They pass through any `fit`, whose `estimate` of the first parameter is kept."""
    held = held_parameters(prepared)
    labels = held.named(prepared.labels)
    if fit is not None:
        prepared = replace(prepared, problem=fit.careful_problem)

    def solve(axes: list[Axis]) -> HeldModel:
        chosen = [labels.index(axis.label) for axis in axes]
        own = prepared
        if held.labels and chosen != list(held.assumed):
            own = prepare_again(model, survey.sample, [axis.label for axis in axes])
            own = with_same_steps(own, prepared)
        return HeldModel(own, survey, chosen, axes, fit)

    points = solve(axes)
    others_are_free = held.estimates_others and not {axis.label for axis in axes}.issuperset(
        held.estimated(prepared.labels)
    )
    all_at_mar = None
    if others_are_free:
        at_mar = [Axis(label, held.scale(at), np.array([held.scale(at).mar])) for at, label in enumerate(labels)]
        with suppress(ConvergenceError):
            all_at_mar = solve(at_mar)
    limits = None
    if request.given and request.given[0] is not None:
        limits = float(axes[0].values[0]), float(axes[0].values[-1])
    grid = SolvedGrid(model, points, points, estimate, others_are_free, all_at_mar, limits)
    grid.warn_of_statuses()
    return grid
