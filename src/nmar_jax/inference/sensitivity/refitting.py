"""A model is solved here at every point of a grid of fixed parameters, without any need for a free fit."""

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
from nmar_jax.core.variance.sandwich import Design
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.errors import ConvergenceError, listing
from nmar_jax.inference.estimands.intervals import Spread, allowing_for_divisor
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.sensitivity.grids import Axis
from nmar_jax.inference.sensitivity.measuring import DesignAtOdds, Linearised, Measure, Measured, design_at_odds
from nmar_jax.inference.sensitivity.questions import critical_values, measure_of
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Prepared
from nmar_jax.replicate.optimising import is_long

CAPACITY = 64
"""How many points one call of a program has room for. It spends no time on those that are not used."""

REPLICATES_PER_POINT = 2
"""A point with its error costs about as much as this many replicates."""


class Root(NamedTuple):
    """A root is the solution at some assumed values, or the place where the search for one ended."""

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


_follow, _measure = Program(follow_line), Program(_measure_points)


@program
def _blank_params(problem: Problem, multiplicity: Multiplicity) -> Array:
    """Give a zero for each parameter. This is a program, although it computes nothing, so that it is traced once."""

    def whole() -> Array:
        system = problem.bind(multiplicity)
        start = system.starts()[0]
        params = system.objective(start, abilities.metric(system, start)).params
        return system.completed(params) if isinstance(system, Staged) else params

    return jnp.zeros(jax.eval_shape(whole).shape)


@program
def _odds(problem: Problem, multiplicity: Multiplicity, values: Array, params: Array) -> Array:
    system, own = unpinned(assuming(problem, values).bind(multiplicity), params)
    return system.response_odds(own)


class HeldModel(SolvedModel):
    """This is a model with a root at each point of a grid, in place of one solution.

    Each line of the grid is followed outwards from a centre. Where its branch ends, as it does at the boundary, a point
    gets the search that a fit would make.
    """

    @in_float64
    def __init__(
        self, prepared: Prepared, survey: CheckedSurvey, chosen: list[int], axes: list[Axis], fit: SolvedModel | None
    ) -> None:
        """`chosen` are the axes' places among the model's held parameters. The curve passes through any `fit`."""
        assert prepared.held is not None
        self.axes, self.units = axes, np.array([axis.scale.unit for axis in axes])
        self._pose(prepared, survey)
        self._varied, centre, held = self.problem, np.array([axis.scale.mar for axis in axes]), prepared.held
        if not held.assumed:
            positions = np.array(held.positions)[chosen]
            self._varied = pinned(PinnedArrays(self.problem, positions, self.units, Assumed(centre)))
        estimated = None if fit is None or fit.on_boundary else _estimates(fit, axes)
        self.centre, self._fit, origin = centre if estimated is None else estimated, fit, None
        if fit is not None and estimated is not None:
            params = np.pad(fit.solution.params, (0, len(axes)))
            if held.carried is not None:
                (size,) = _blank_params(self.problem, self.multiplicity).shape
                params = held.carried(fit.described.reported, np.asarray(fit.solution.params), size)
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
        """A pinned system starts where its free one would, or else where that one's own searches end."""
        if problem.system is not Pinned or not issubclass(self.problem.system, Staged):
            yield problem
        if problem.system is Pinned:
            for end in searches(replace(self.problem, nodes=problem.nodes), self.multiplicity):
                yield replace(problem, arrays=replace(problem.arrays, start=np.nan_to_num(end.params)))

    def _searched(self, values: np.ndarray) -> Root:
        for problem in self._attempts(assuming(self._varied, values)):
            found = searches(problem, self.multiplicity)
            best = [*distinct_solutions(found, problem.system), found[0]][0]
            if (root := Root(values, np.asarray(best.params), int(best.status))).usable or root.continues:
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
        """Give the roots at as many of the first points as Newton's method reaches."""
        if not origin.continues:
            return []
        line = (origin.values, origin.params), pad(points, CAPACITY), len(points), self.units
        params, status = self._sized_for_grid(_follow, origin.params)(self._varied, self.multiplicity, *line)
        roots = map(Root, points, np.asarray(params), np.asarray(status).tolist())
        return [root for root in roots if root.status != Status.STALLED]

    def _outwards(self, origin: Root, points: np.ndarray) -> list[Root]:
        roots: list[Root] = []
        while len(ahead := points[len(roots) :][:CAPACITY]):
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
    def odds(self) -> np.ndarray:
        """The fit's or the central root's. None is quite zero, so that the design can be scaled to any others."""
        if self._fit is not None:
            return pad(np.maximum(self._fit.odds[: self.respondents], 1e-12), self.sizes.respondents, 1.0)
        root = self.roots[self.central]
        return np.maximum(_odds(self._varied, self.multiplicity, root.values, root.params), 1e-12)

    @property
    def statuses(self) -> np.ndarray:
        return np.array([root.status for root in self.roots])

    @in_float64
    def _measured(self, measure: Measure, roots: list[Root]) -> Measured:
        """Measure at each usable root. The other rows mean nothing."""
        shared = self._varied, self.multiplicity, design_at_odds(self), self.realised(measure)
        values, params, status = (np.array(part) for part in zip(*roots, strict=True))
        step, usable, parts = self._sized_for_grid(_measure, params[0]), status <= Status.BOUNDARY, []
        for first in range(0, len(values), CAPACITY):
            own = (pad(part[first : first + CAPACITY], CAPACITY) for part in (usable, values, params))
            parts.append(step(*shared, *own))
        return jax.tree.map(lambda *chunks: np.concatenate(chunks)[: len(roots)], *parts)

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        """Evaluate a statistic at the central root, which is where a query's checks are made."""
        return np.array(self._measured(Measure(statistic), [self.roots[self.central]]).estimate[0])

    def variances(self, statistic: Statistic, count: int, design: Design | None = None) -> np.ndarray:
        return np.square(self._measured(Measure(statistic), [self.roots[self.central]]).se[0])

    def answer(self, query: Query, level: float) -> np.ndarray:
        """Give the estimate, error and interval's ends by point and entry. They are NaN where there is no root."""
        estimate, se, ends, _ = jax.device_get(self._measured(measure_of(query, self, level), self.roots))
        critical = critical_values(query, self, level)
        low, high = (estimate - critical * se, estimate + critical * se) if ends is None else (ends[:, 0], ends[:, 1])
        if self.prepared.advice.unsteadiness is not None:
            reported, errors, *_ = jax.device_get(self._measured(Measure(Reported()), self.roots))
            unsteadiness = self.prepared.advice.unsteadiness(reported, errors)
            _, low, high = allowing_for_divisor(estimate, Spread(se, low, high), unsteadiness[:, None], critical)
        return np.where((self.statuses <= Status.BOUNDARY)[:, None, None], np.dstack([estimate, se, low, high]), np.nan)


def _estimates(fit: SolvedModel, axes: list[Axis]) -> np.ndarray | None:
    """Give the fitted values of the axes' parameters, unless the fit lacks one or puts it beyond all belief."""
    reported = dict(zip(fit.prepared.labels, fit.described.reported, strict=True))
    found = np.array([reported.get(axis.label, np.nan) for axis in axes])
    pairs = zip((axis.scale for axis in axes), found, strict=True)
    return found if all(scale.admits(at) and abs(at - scale.mar) <= scale.reach for scale, at in pairs) else None
