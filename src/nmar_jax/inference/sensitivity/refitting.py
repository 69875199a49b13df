"""A model solved at every point of a grid of fixed parameters, which needs no fit with them free."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Staged
from nmar_jax.core.compile.batching import Batch, for_wanted
from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.solvers.continuation import Assumed, Pinned, PinnedArrays, assuming, follow_line, pinned, unpinned
from nmar_jax.core.solvers.search import distinct_solutions, searches
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Reported, Statistic
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.errors import ConvergenceError, NmarWarning, listing
from nmar_jax.inference.estimands.intervals import Spread, allowing_for_divisor
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.sensitivity.grids import Axis, is_believable
from nmar_jax.inference.sensitivity.measuring import DesignAtOdds, Linearised, Measure, Measured, design_at_odds
from nmar_jax.inference.sensitivity.questions import critical_values, measure_of
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.holding import Holding, prepare_holding
from nmar_jax.replicate.optimising import is_long

CAPACITY = 64
"""How many points one call of a program has room for. It spends no time on those that are not used."""

REPLICATES_PER_POINT = 2
"""A point with its error costs about as much as this many replicates."""


def prepare_again(model: Model, sample: Sample, labels: list[tuple[str, str]]) -> Prepared:
    """Have a model read a sample with these parameters held, without the warnings that its first reading gave."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NmarWarning)
        return prepare_holding(model, sample, Holding(tuple("/".join(label) for label in labels)))


class Root(NamedTuple):
    """The solution at some assumed values, or the place where the search for one ended."""

    values: np.ndarray
    params: np.ndarray
    status: int

    @property
    def usable(self) -> bool:
        return self.status <= Status.BOUNDARY

    @property
    def continues(self) -> bool:
        """Whether Newton's method can go on from it."""
        return self.status in (Status.CONVERGED, Status.INACCURATE)


def _measure_points(
    problem: Problem, counts: Multiplicity, design: DesignAtOdds, measure: Measure, wanted: Array, *points: Array
) -> Measured:
    def one(_: object, values: Array, params: Array) -> Measured:
        return Linearised(assuming(problem, values), counts, params, design).measure(measure)

    return for_wanted(one, Batch((), (), len(wanted)), wanted, *points, lanes=1)


_follow = Program(follow_line)
_measure = Program(_measure_points)


@program
def _blank_params(problem: Problem, multiplicity: Multiplicity) -> Array:
    """Return a zero for each parameter. This is a program, although it computes nothing, so that it is traced once."""

    def whole() -> Array:
        system = problem.bind(multiplicity)
        start = system.starts()[0]
        params = system.objective(start, abilities.metric(system, start)).params
        return system.completed(params) if isinstance(system, Staged) else params

    return jnp.zeros(jax.eval_shape(whole).shape)


@program
def _odds_and_weights(
    problem: Problem, multiplicity: Multiplicity, values: Array, params: Array
) -> tuple[Array, Array]:
    system, own = unpinned(assuming(problem, values).bind(multiplicity), params)
    return system.response_odds(own), system.weights(own)


class HeldModel(ModelOnSurvey):
    """A model with a root at each point of a grid of held parameters.

    Each line of the grid is followed outwards from a centre. Where its branch ends, as it does at the boundary, a point
    gets the search that a fit would make.
    """

    @in_float64
    def __init__(
        self, prepared: Prepared, survey: CheckedSurvey, chosen: list[int], axes: list[Axis], fit: SolvedModel | None
    ) -> None:
        """`chosen` are the axes' places among the model's held parameters. The curve passes through any `fit`."""
        super().__init__(prepared, survey)
        held = prepared.held
        assert held is not None
        self.axes = axes
        self.units = np.array([axis.scale.unit for axis in axes])
        self._fit = fit
        self._varied = self.problem
        """The problem in a form that takes the held values as given."""
        at_mar = np.array([axis.scale.mar for axis in axes])
        if not held.assumed:
            positions = np.array(held.positions)[chosen]
            self._varied = pinned(PinnedArrays(self.problem, positions, self.units, Assumed(at_mar)))
        estimated = None if fit is None or fit.on_boundary else _estimates(fit, axes)
        self.centre = at_mar if estimated is None else estimated
        origin = None
        if fit is not None and estimated is not None:
            params = np.pad(fit.solution.params, (0, len(axes)))
            if held.carried is not None:
                (size,) = _blank_params(self.problem, self.multiplicity).shape
                params = held.carried(fit.reported, np.asarray(fit.solution.params), size)
            origin = Root(estimated, params, Status.CONVERGED)

        for nodes in self.problem.rungs:
            self._varied = replace(self._varied, nodes=nodes)
            again = [] if origin is None else self._followed(origin, self.centre[None])
            origin = again[0] if again else self._searched(self.centre)
            self.roots = [origin]
            for position in range(len(axes)):
                self.roots = [root for start in self.roots for root in self._line(start, position)]
            if not any(root.status == Status.INACCURATE for root in self.roots):
                break
        if not any(root.usable for root in self.roots):
            prepared.advice.explain_failure()
            raise ConvergenceError(
                f"The model has no solution at any of these values of {listing([axis.label[1] for axis in axes])}: "
                f"{Status(self.roots[0].status).explanation}. Try values nearer MAR, or fewer terms."
            )

    def _sized_for_grid(self, step: Program, params: np.ndarray) -> Program:
        points = int(np.prod([len(axis.solved_at) for axis in self.axes]))
        cells = self.problem.system.cells(self.problem)
        return step.optimising(is_long(REPLICATES_PER_POINT * points, cells, len(params)))

    def _attempts(self, problem: Problem) -> Iterator[Problem]:
        """Yield the problems to search in turn: from the free system's starts, then from where its searches end."""
        if problem.system is not Pinned or not issubclass(self.problem.system, Staged):
            yield problem
        if problem.system is Pinned:
            for end in searches(replace(self.problem, nodes=problem.nodes), self.multiplicity):
                yield replace(problem, arrays=replace(problem.arrays, start=np.nan_to_num(end.params)))

    def _searched(self, values: np.ndarray) -> Root:
        for problem in self._attempts(assuming(self._varied, values)):
            found = searches(problem, self.multiplicity)
            best = (distinct_solutions(found, problem.system) or found)[0]
            root = Root(values, np.asarray(best.params), int(best.status))
            if root.usable or root.continues:
                break
        return root

    def _line(self, origin: Root, position: int) -> list[Root]:
        """Solve at each value of one axis, with the other parameters as they are at the origin."""
        along = self.axes[position].solved_at
        points = np.tile(origin.values, (len(along), 1))
        points[:, position] = along
        below = along < origin.values[position]
        return self._outwards(origin, points[below][::-1])[::-1] + self._outwards(origin, points[~below])

    def _followed(self, origin: Root, points: np.ndarray) -> list[Root]:
        """Return the roots at as many of the first points as Newton's method reaches."""
        if not origin.continues:
            return []
        line = (origin.values, origin.params), pad(points, CAPACITY), len(points), self.units
        params, status = self._sized_for_grid(_follow, origin.params)(self._varied, self.multiplicity, *line)
        roots = map(Root, points, np.asarray(params), np.asarray(status).tolist())
        return [root for root in roots if root.status != Status.STALLED]

    def _outwards(self, origin: Root, points: np.ndarray) -> list[Root]:
        """Solve at each point in turn, starting from the solution at the one before."""
        roots: list[Root] = []
        while len(roots) < len(points):
            ahead = points[len(roots) :][:CAPACITY]
            last = roots[-1] if roots else origin
            reached = self._followed(last, ahead)
            roots += reached
            if len(reached) == len(ahead):
                continue
            values = ahead[len(reached)]
            if np.array_equal(values, last.values):
                roots.append(last)
            elif self._varied.system is Pinned:
                # Beyond the end of its branch, a root of Lagrange's equations may be a saddle.
                roots.append(Root(values, last.params, Status.STALLED))
            else:
                roots.append(self._searched(values))
        return roots

    @cached_property
    def central(self) -> int:
        """The position of the usable root that is nearest to the centre."""
        distances = [np.abs((root.values - self.centre) / self.units).max() for root in self.roots]
        return int(np.argmin(np.where([root.usable for root in self.roots], distances, np.inf)))

    @cached_property
    @in_float64
    def _at_central_root(self) -> tuple[np.ndarray, np.ndarray]:
        root = self.roots[self.central]
        return jax.device_get(_odds_and_weights(self._varied, self.multiplicity, root.values, root.params))

    @cached_property
    def odds(self) -> np.ndarray:
        """The fit's odds, or the central root's. They are kept above zero, so that the design can be rescaled."""
        if self._fit is not None:
            return pad(np.maximum(self._fit.odds[: self.respondents], 1e-12), self.sizes.respondents, 1.0)
        odds, _ = self._at_central_root
        return np.maximum(odds, 1e-12)

    @property
    def weights(self) -> np.ndarray:
        """The fit's weights, or the central root's."""
        if self._fit is not None:
            return self._fit.weights
        _, weights = self._at_central_root
        return weights[: self.respondents]

    @property
    def statuses(self) -> np.ndarray:
        return np.array([root.status for root in self.roots])

    @in_float64
    def _measured(self, measure: Measure, roots: list[Root]) -> Measured:
        """Measure at each usable root. The other rows mean nothing."""
        shared = self._varied, self.multiplicity, design_at_odds(self), self.realised(measure)
        values, params, status = (np.array(part) for part in zip(*roots, strict=True))
        step = self._sized_for_grid(_measure, params[0])
        usable = status <= Status.BOUNDARY
        parts = []
        for first in range(0, len(values), CAPACITY):
            own = (pad(part[first : first + CAPACITY], CAPACITY) for part in (usable, values, params))
            parts.append(step(*shared, *own))
        return jax.tree.map(lambda *chunks: np.concatenate(chunks)[: len(roots)], *parts)

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        """Evaluate a statistic at the central root, which is where a query's checks are made."""
        return np.array(self._measured(Measure(statistic), [self.roots[self.central]]).estimate[0])

    def variances(self, statistic: Statistic, count: int) -> np.ndarray:
        return np.square(self._measured(Measure(statistic), [self.roots[self.central]]).se[0])

    def answer(self, query: Query, level: float) -> np.ndarray:
        """Return the estimate, error and interval's ends by point and entry. They are NaN where there is no root."""
        estimate, se, ends, _ = jax.device_get(self._measured(measure_of(query, self, level), self.roots))
        critical = critical_values(query, self, level)
        low, high = (estimate - critical * se, estimate + critical * se) if ends is None else (ends[:, 0], ends[:, 1])
        if self.prepared.advice.unsteadiness is not None:
            reported, errors, *_ = jax.device_get(self._measured(Measure(Reported()), self.roots))
            unsteadiness = self.prepared.advice.unsteadiness(reported, errors)
            _, low, high = allowing_for_divisor(estimate, Spread(se, low, high), unsteadiness[:, None], critical)
        return np.where((self.statuses <= Status.BOUNDARY)[:, None, None], np.dstack([estimate, se, low, high]), np.nan)


def _estimates(fit: SolvedModel, axes: list[Axis]) -> np.ndarray | None:
    """Return the fitted values of the axes' parameters, unless the fit lacks one or puts it beyond all belief."""
    reported = dict(zip(fit.prepared.labels, fit.reported, strict=True))
    found = np.array([reported.get(axis.label, np.nan) for axis in axes])
    return found if all(is_believable(axis.scale, value) for axis, value in zip(axes, found, strict=True)) else None
