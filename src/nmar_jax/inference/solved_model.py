"""A model solved on a survey, with the derivatives that every standard error starts from."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.padding import GENEROUS
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.solvers.newton import value_and_jacobian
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
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, Problem, RowUse
from nmar_jax.core.variance.identification import Identification, assess
from nmar_jax.core.variance.sandwich import (
    AnyDesign,
    Design,
    covariance,
    params_derivative,
    plainest,
    total_derivative,
    unless_modelled,
)
from nmar_jax.data.merging import Patterns, patterns
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.inference.diagnosis.refusal import refuse
from nmar_jax.inference.estimands.variances import entry_variances
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.restoring.earlier import EarlierSearch
from nmar_jax.models.base import Prepared
from nmar_jax.replicate.resampling.merged_rows import merged

LONG_STEP = 1_000_000
"""The work in one evaluation from which even the programs that run once are optimised."""

MERGED_ROWS = 4096
"""From this many rows on, a search gains more by merging equal ones than it takes to find them."""

BLOCK = 8
"""How many results are differentiated at once, which bounds memory however many domains there are."""


class Description(NamedTuple):
    """What the results and diagnostics read off a solution. The first two are per respondent, with padding."""

    weights: np.ndarray
    odds: np.ndarray
    reported: np.ndarray
    to_reported: np.ndarray
    """The Jacobian of the reported parameters."""
    residual: np.ndarray
    jacobian: np.ndarray


class Point(NamedTuple):
    """A solution, with what is needed to differentiate through it."""

    problem: Problem
    multiplicity: Multiplicity
    params: Array
    of_params: Multiplicity
    """The derivative of the parameters by the multiplicities."""


@program
def _describe(problem: Problem, multiplicity: Multiplicity, params: Array) -> tuple[tuple[Array, ...], Multiplicity]:
    system = problem.bind(multiplicity)
    residual, jacobian = value_and_jacobian(system.equations, params)
    reported = value_and_jacobian(system.reported, params)
    description = system.weights(params), system.response_odds(params), *reported, residual, jacobian
    return description, params_derivative(problem, multiplicity, params, jacobian)


@program
def _covariances(point: Point, design: AnyDesign) -> tuple[Array, Array, Identification]:
    _, of_reported = total_derivative(lambda system, params: system.reported(params), *point)
    reported = unless_modelled(covariance(design, of_reported), point.problem.bind(point.multiplicity), point.params)
    return covariance(design, point.of_params), reported, assess(*point, design)


@program
def _evaluate(point: Point, statistic: Statistic) -> Array:
    return statistic(point.problem.bind(point.multiplicity), point.params)


@program
def _variances(point: Point, design: AnyDesign, statistic: Statistic, entries: Array) -> Array:
    return jnp.sum(design.root(total_derivative(statistic, *point, entries)[1]) ** 2, axis=1)


@program
def _integration_error(problem: Problem, multiplicity: Multiplicity, points: Array) -> Array:
    return jnp.max(jax.lax.map(partial(abilities.integration_error, problem.bind(multiplicity)), points))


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
        super().__init__(prepared, survey)

        def attempt(at: Problem) -> list[Solution]:
            self.problem = at
            if isinstance(optimiser, EarlierSearch):
                self.problem = replace(at, nodes=optimiser.nodes)
                return optimiser.solutions
            enough = EVERY_START if describing else unbeatable(at.system)
            enough = enough._replace(has_more_nodes=len(at.rungs) > 1)
            return searches(*self._searched_on(), optimiser=optimiser, enough=enough)

        problem, found = accurate_searches(self.problem, attempt)
        self.solutions = distinct_solutions(found, problem.system)
        if not self.solutions:
            refuse(prepared, problem, self.multiplicity, found)
        self.solution: Solution = self.solutions[0]
        self.dead_ends = [solution for solution in found if not solution.usable]
        self.rivals = count_rivals(self.solutions, self.sample.multiplicity.responded.sum())

    @cached_property
    def patterns(self) -> Patterns | None:
        """The survey's distinct rows, if the model may merge the others with them and that pays."""
        template = self.prepared.problem
        return patterns(self.sample, template) if template.system.row_use is RowUse.MERGEABLE else None

    def _searched_on(self) -> tuple[Problem, Multiplicity]:
        """Return the problem and multiplicities to search on, with equal rows merged in a large survey."""
        if len(self.sample.order) < MERGED_ROWS or self.patterns is None:
            return self.problem, self.multiplicity
        distinct = merged(self.sample, self.careful_problem, self.patterns, self.sizes.rows, GENEROUS, shared=False)
        return jax.device_put(distinct.under(self.arrangement.multiplicity))

    @cached_property
    @in_float64
    def _description(self) -> tuple[Description, Multiplicity]:
        described, of_params = _sized(_describe, self.problem)(self.problem, self.multiplicity, self.solution.params)
        return Description(*jax.device_get(described)), of_params

    @cached_property
    def described(self) -> Description:
        return self._description[0]

    @property
    def point(self) -> Point:
        return Point(self.problem, self.multiplicity, self.solution.params, self._description[1])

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
    def _uncertainty(self) -> tuple[np.ndarray, np.ndarray, Identification]:
        return jax.device_get(_sized(_covariances, self.problem)(self.point, self.design.summing))

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the parameters in the solver's basis."""
        return self._uncertainty[0]

    @property
    def identification(self) -> Identification:
        return self._uncertainty[2]

    @property
    def on_boundary(self) -> bool:
        return bool(self.solution.status == Status.BOUNDARY)

    @property
    def careful_problem(self) -> Problem:
        """The problem's template, with as many quadrature nodes as the fit used."""
        return replace(self.prepared.problem, nodes=self.problem.nodes)

    @cached_property
    def quick_problem(self) -> Problem:
        """The template with the fewest nodes that are accurate within three standard errors of the solution."""
        fewer = [nodes for nodes in self.problem.ladder if nodes < self.problem.nodes]
        if not fewer:
            return self.careful_problem
        points = self.solution.params[None]
        for direction in self.described.to_reported[self.prepared.nonignorable[:1]]:
            one_error = self.covariance @ direction / np.sqrt(direction @ self.covariance @ direction)
            points = points + np.array([[-3.0], [3.0]]) * one_error
        for nodes in fewer:
            error = _integration_error(replace(self.problem, nodes=nodes), self.multiplicity, points)
            if error < INTEGRATION_TOLERANCE:
                return replace(self.prepared.problem, nodes=nodes)
        return self.careful_problem

    def reported_covariance(self, design: Design | None = None) -> np.ndarray:
        """Return the covariance of `reported` under the survey's design or another, with NaN for infinite ones."""
        if design is None:
            _, found, _ = self._uncertainty
        else:
            _, found, _ = _sized(_covariances, self.problem)(self.point, summing(self, design))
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
        return entry_variances(step, self.point, summing(self, design), self.realised(statistic), count, BLOCK)


def sample_size(solved: SolvedModel) -> int:
    """Count the units that were sampled: those listed, or for a file of respondents, those stated or implied."""
    sample = solved.sample
    implied = sample.multiplicity.responded @ (1 + solved.odds[: solved.respondents])
    return round(max(sample.sample_size or implied, sample.counts.sum()))


def variances_if_known(solved: SolvedModel, statistic: Statistic, count: int, design: Design) -> np.ndarray:
    """Return the variances that a statistic's entries would have if the parameters were known."""
    known = solved.point._replace(of_params=jax.tree.map(np.zeros_like, solved.point.of_params))
    return by_entry(_variances, known, summing(solved, design), solved.realised(statistic), count)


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
