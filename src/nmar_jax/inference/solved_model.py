"""A model solved on a survey, with the derivatives that every standard error starts from."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.abilities import unless_modelled
from nmar_jax.core.compile.padding import GENEROUS
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.solvers.bordered import Bordered, Square
from nmar_jax.core.solvers.optimisers import Optimiser
from nmar_jax.core.solvers.search import (
    EVERY_START,
    INTEGRATION_TOLERANCE,
    accurate_searches,
    count_rivals,
    distinct_solutions,
    searches,
    unbeatable,
)
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.core.statistics import Reported, Statistic
from nmar_jax.core.system import Multiplicity, Problem, RowUse
from nmar_jax.core.variance.by_domain import ENTRIES_PER_DIRECTION, FEW_ENTRIES
from nmar_jax.core.variance.identification import Identification, assess, surplus_test
from nmar_jax.core.variance.recounted import FitsByGroup
from nmar_jax.core.variance.sandwich import (
    BLOCK,
    AnyDesign,
    Design,
    OfParams,
    covariance,
    evaluated,
    parameters_covariances,
    params_derivative,
    plainest,
    total_derivative,
)
from nmar_jax.data.merging import Patterns, patterns
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.inference.diagnosis.refusal import refuse
from nmar_jax.inference.estimands.variances import covariance_rows, entry_variances
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.restoring.earlier import EarlierSearch
from nmar_jax.inference.weighting_steps import Stage, run_step
from nmar_jax.models.base import Prepared
from nmar_jax.replicate.resampling.merged_rows import merged

LONG_STEP = 1_000_000
"""The work in one evaluation from which even the programs that run once are optimised."""

MANY_PASSES = 30_000_000
"""The same for rows times the passes over them, in a calibrated fit's variances."""

MERGED_ROWS = 4096
"""From this many rows on, a search gains more by merging equal ones than it takes to find them."""


class Description(NamedTuple):
    """What the results and diagnostics read off a solution. The first two are per respondent, with padding."""

    weights: np.ndarray
    odds: np.ndarray
    reported: np.ndarray
    to_reported: np.ndarray
    """The Jacobian of the reported parameters."""
    residual: np.ndarray
    jacobian: Square


class Point(NamedTuple):
    """A solution, with what is needed to differentiate through it."""

    problem: Problem
    multiplicity: Multiplicity
    params: Array
    of_params: OfParams


@program
def _describe(problem: Problem, multiplicity: Multiplicity, params: Array) -> tuple[tuple[Square, ...], OfParams]:
    system = problem.bind(multiplicity)
    residual, jacobian = system.linearised(params)
    reported = system.reported(params), jax.jacrev(system.reported)(params)
    description = system.weights(params), system.response_odds(params), *reported, residual, jacobian
    return description, params_derivative(problem, multiplicity, params, jacobian)


@program
def _covariances(point: Point, design: AnyDesign) -> tuple[Array, Array | None, Identification]:
    """The reported parameters' covariance is None if they are those of many groups."""
    system = point.problem.bind(point.multiplicity)
    is_by_group = isinstance(system, FitsByGroup) and len(system.reported(point.params)) > FEW_ENTRIES
    if is_by_group and isinstance(point.of_params, Multiplicity):
        return covariance(design, point.of_params), None, assess(*point[:3], point.of_params, design)
    of_params, reported = parameters_covariances(*point, design)
    reported = unless_modelled(reported, system, point.params)
    # On the boundary the covariance has huge entries, so the derivative is the more precise where it is at hand.
    spread = point.of_params if isinstance(point.of_params, Multiplicity) else of_params
    return of_params, reported, assess(*point[:3], spread, design)


_surplus_test = Program(surplus_test)


@program
def _evaluate(point: Point, statistic: Statistic) -> Array:
    return evaluated(statistic, point.problem.bind(point.multiplicity), point.params)


@program
def _variances(point: Point, design: AnyDesign, statistic: Statistic, entries: Array) -> Array:
    return jnp.sum(design.root(total_derivative(statistic, *point, entries)[1]) ** 2, axis=1)


@program
def _integration_error(problem: Problem, multiplicity: Multiplicity, points: Array) -> Array:
    return jnp.max(jax.lax.map(partial(abilities.integration_error, problem.bind(multiplicity)), points))


def _without_idle(solution: Solution, idle: int) -> Solution:
    own = slice(len(solution.params) - idle)
    # Each idle total has minus one on the Jacobian's diagonal.
    orientation = solution.orientation * (-1) ** idle
    return solution._replace(params=solution.params[own], step=solution.step[own], orientation=orientation)


class SolvedModel(ModelOnSurvey):
    """A model's solution on one survey. What follows from the solution is computed on first use."""

    def __init__(
        self,
        prepared: Prepared,
        survey: CheckedSurvey,
        optimiser: Optimiser | EarlierSearch | None,
        *,
        describing: bool = True,
    ) -> None:
        """Search for the solution, or raise an error that says why there is none.

        Unless `describing`, the search stops at a solution that cannot be bettered, and looks for no rivals.
        """
        super().__init__(replace(prepared, problem=prepared.problem.without_steps, steps=()), survey)

        def attempt(at: Problem) -> list[Solution]:
            self.problem = at
            if isinstance(optimiser, EarlierSearch):
                self.problem = replace(at, nodes=optimiser.nodes)
                return optimiser.solutions_of(prepared)
            enough = EVERY_START if describing else unbeatable(at.system)
            enough = enough._replace(has_more_nodes=len(at.rungs) > 1)
            problem, multiplicity = self._searched_on()
            problem, idle = abilities.widened(problem)
            found = searches(problem, multiplicity, optimiser=optimiser, enough=enough)
            return [_without_idle(solution, idle) for solution in found]

        problem, found = accurate_searches(self.problem, attempt)
        self.solutions = distinct_solutions(found, problem.system)
        if not self.solutions:
            refuse(prepared, problem, self.multiplicity, found)
        self.solution: Solution = self.solutions[0]
        self.dead_ends = [solution for solution in found if not solution.usable]
        self.rivals = count_rivals(self.solutions, self.sample.multiplicity.responded.sum())
        self.stages: list[Stage] = []
        """The weights after the model and after each step. It is empty if there are no steps."""
        self._take_steps(prepared)

    def _take_steps(self, prepared: Prepared) -> None:
        """Take those of a prepared model's steps that are still to come, or raise an error that says why one fails."""
        steps = list(self.problem.steps)
        if prepared.steps and not self.stages:
            counts = self.arrangement.multiplicity.responded
            self.stages = [Stage(self._description[0].weights / np.where(counts != 0, counts, 1.0), self.sample.size)]
        for position in range(len(steps), len(prepared.steps)):
            prepared, step, stage = run_step(self, prepared, position, self.stages[-1])
            steps.append(step)
            self.stages = [*self.stages, stage]
        self.prepared = prepared
        self.problem = replace(self.problem, steps=tuple(steps), is_trimmed=prepared.problem.is_trimmed)

    @in_float64
    def with_steps(self, prepared: Prepared, kept: int) -> "SolvedModel":
        """Return the same solution with other steps, of which the first `kept` are this one's.

        All that is cached here belongs to the model alone, and so is shared.
        """
        other = copy.copy(self)
        other.problem = replace(self.problem, steps=self.problem.steps[:kept])
        other.stages = self.stages[: kept + 1] if prepared.steps else []
        other._take_steps(prepared)  # noqa: SLF001
        return other

    @cached_property
    def patterns(self) -> Patterns | None:
        """The survey's distinct rows, if the model may merge the others with them and that pays."""
        template = self.prepared.problem.without_steps
        return patterns(self.sample, template) if template.system.row_use is RowUse.MERGEABLE else None

    def _searched_on(self) -> tuple[Problem, Multiplicity]:
        """Return the problem and multiplicities to search on, with equal rows merged in a large survey."""
        if len(self.sample.order) < MERGED_ROWS or self.patterns is None:
            return self.problem, self.multiplicity
        distinct = merged(self.sample, self.careful_problem, self.patterns, self.sizes.rows, GENEROUS, shared=False)
        return jax.device_put(distinct.under(self.arrangement.multiplicity))

    @cached_property
    @in_float64
    def _widened(self) -> tuple[Problem, Multiplicity, Array]:
        """The solution as the fit's programs take it, with any idle totals and without any steps."""
        problem, idle = abilities.widened(self.problem.without_steps)
        return problem, self.multiplicity, jax.device_put(np.pad(self.solution.params, (0, idle)))

    @property
    def _own(self) -> slice:
        """Takes the idle totals off the end of a vector or an axis."""
        return slice(len(self.solution.params) - len(self._widened[2]) or None)

    @cached_property
    @in_float64
    def _description(self) -> tuple[Description, OfParams]:
        parts, of_params = _sized(_describe, self.problem)(*self._widened)
        return Description(*jax.device_get(parts)), of_params

    @property
    def described(self) -> Description:
        found, own = self._description[0], self._own
        if self.stages:
            found = found._replace(weights=self.stages[-1].weights * self.arrangement.multiplicity.responded)
        if isinstance(found.jacobian, Bordered):
            return found
        return found._replace(
            to_reported=found.to_reported[:, own], residual=found.residual[own], jacobian=found.jacobian[own, own]
        )

    @property
    def point(self) -> Point:
        """The solution with its derivative. Its parameters may go on beyond the solution's, with idle ones."""
        point = self._model_point
        return point._replace(problem=replace(point.problem, steps=self.problem.steps))

    @property
    def _model_point(self) -> Point:
        """The same for whatever does not use the final weights, which then needs no program of its own."""
        return Point(*self._widened, self._description[1])

    @cached_property
    def odds(self) -> np.ndarray:
        return np.maximum(self.described.odds, 0.0)

    @property
    def weights(self) -> np.ndarray:
        return self.described.weights[: self.respondents]

    @property
    def reported(self) -> np.ndarray:
        """The parameters on the scale of the data."""
        return self.described.reported

    @cached_property
    @in_float64
    def _uncertainty(self) -> tuple[np.ndarray, np.ndarray | None, Identification]:
        return jax.device_get(_sized(_covariances, self.problem)(self._model_point, self.design.summing))

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the parameters in the solver's basis, without any multipliers by level."""
        return self._uncertainty[0][self._own, self._own]

    @property
    def identification(self) -> Identification:
        return self._uncertainty[2]

    @cached_property
    @in_float64
    def surplus(self) -> tuple[np.ndarray, np.ndarray]:
        """The gaps that test the model, and their covariance. Both are empty unless it is over-identified."""
        step, design = _sized(_surplus_test, self.problem), self.design.summing
        fewer = self.prepared.fewer_totals(self.degrees_of_freedom)
        if fewer is not None:
            return jax.device_get(step(self.realised(fewer), self.multiplicity, self.solution.params, design))
        found = self.identification.surplus or step(*self._widened, design)
        gaps, covariance = jax.device_get(found)
        return gaps[self._own], covariance[self._own, self._own]

    @property
    def dense_parameters(self) -> int:
        """How many parameters have a whole row and column of the Jacobian, which an absorbed level's has not."""
        jacobian = self.described.jacobian
        return len(jacobian.corner if isinstance(jacobian, Bordered) else jacobian)

    @property
    def on_boundary(self) -> bool:
        return bool(self.solution.status == Status.BOUNDARY)

    @property
    def careful_problem(self) -> Problem:
        """The problem's template, with as many quadrature nodes as the fit used."""
        return replace(self.prepared.problem, nodes=self.problem.nodes)

    @property
    def quick_problem(self) -> Problem:
        """The template with the fewest nodes that are accurate within three standard errors of the solution."""
        return replace(self.prepared.problem, nodes=self._fewest_nodes)

    @cached_property
    def _fewest_nodes(self) -> int:
        fewer = [nodes for nodes in self.problem.ladder if nodes < self.problem.nodes]
        if not fewer:
            return self.problem.nodes
        points = self.solution.params[None]
        for direction in self.described.to_reported[self.prepared.nonignorable[:1]]:
            one_error = self.covariance @ direction / np.sqrt(direction @ self.covariance @ direction)
            points = points + np.array([[-3.0], [3.0]]) * one_error
        for nodes in fewer:
            error = _integration_error(replace(self.problem.without_steps, nodes=nodes), self.multiplicity, points)
            if error < INTEGRATION_TOLERANCE:
                return nodes
        return self.problem.nodes

    @in_float64
    def reported_covariance(self, design: Design | None = None) -> np.ndarray:
        """Return the covariance of `reported` under the survey's design or another, with NaN for infinite ones."""
        if design is None:
            _, found, _ = self._uncertainty
        else:
            _, found, _ = _sized(_covariances, self.problem)(self._model_point, summing(self, design))
        if found is None:
            found = by_entry(covariance_rows, self.point, summing(self, design), Reported(), len(self.reported))
        found = np.array(found)
        if self.on_boundary:
            step = self.solution.step
            to_reported = self.described.to_reported
            infinite = np.abs(to_reported @ step) > 1e-4 * np.linalg.norm(to_reported, axis=1) * np.linalg.norm(step)
            found[infinite] = found[:, infinite] = np.nan
        return found

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        return np.array(_sized(_evaluate, self.problem)(self.point, self.realised(statistic)))

    def variances(self, statistic: Statistic, count: int, design: Design | None = None) -> np.ndarray:
        """Return the linearised variances of a statistic's `count` entries, under the survey's design or another."""
        step = _sized(_variances, self.problem)
        # Domains share a pass over the rows for each of a calibration's totals, or else take one each.
        passes = min(count, ENTRIES_PER_DIRECTION * sum(own.rank for own in self.problem.steps))
        if passes * self.sizes.rows > MANY_PASSES:
            step = step.optimising()
        return entry_variances(step, self.point, summing(self, design), self.realised(statistic), count, BLOCK)


def sample_size(solved: SolvedModel) -> int:
    """Count the units that were sampled: those listed, or for a file of respondents, those stated or implied."""
    sample = solved.sample
    implied = sample.multiplicity.responded @ (1 + solved.odds[: solved.respondents])
    return round(max(sample.sample_size or implied, sample.counts.sum()))


def variances_if_known(solved: SolvedModel, statistic: Statistic, count: int, design: Design) -> np.ndarray:
    """Return the variances that a statistic's entries would have if the parameters were known."""
    known = solved.point._replace(of_params=jax.tree.map(np.zeros_like, solved.point.of_params))
    step = _sized(_variances, solved.problem)
    return entry_variances(step, known, summing(solved, design), solved.realised(statistic), count, BLOCK)


def summing(solved: SolvedModel, design: Design | None) -> AnyDesign:
    """Return a design, by default the survey's, in the padded form that a program takes."""
    return solved.design.summing if design is None else plainest(design.padded(*solved.sizes[:2]))


def by_entry(step: Program, point: Point, design: AnyDesign, statistic: Statistic, count: int) -> np.ndarray:
    """Stack what a program such as `_variances` returns for a realised statistic's entries, a block at a time."""
    step = _sized(step, point.problem)
    width = min(count, BLOCK)
    blocks = [step(point, design, statistic, first + np.arange(width)) for first in range(0, count, width)]
    return np.concatenate(blocks)[:count]


def _sized(step: Program, problem: Problem) -> Program:
    """Return a program, optimised if one evaluation of the problem is long enough to repay that."""
    return step.optimising() if problem.system.work(problem) > LONG_STEP else step
