"""A model solved on a survey, with the derivatives that every standard error starts from."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.padding import GENEROUS, padded_sizes, signature, slack_for_fit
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
    ReplicatedDesign,
    Stage,
    covariance,
    params_derivative,
    plainest,
    total_derivative,
    unit_influence,
    unless_modelled,
)
from nmar_jax.data.design.freedom import Freedom
from nmar_jax.data.design.replicate_weights import ReplicateWeights
from nmar_jax.data.design.sampling import Sampling
from nmar_jax.data.merging import Patterns, patterns
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.templates import Value, realise
from nmar_jax.data.units import Sizes, arrange_sample
from nmar_jax.inference.diagnosis.refusal import refuse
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


class SolvedModel:
    """A model's solution on one survey. Fits, replicates and curves are all views of one of these."""

    def __init__(
        self,
        prepared: Prepared,
        survey: CheckedSurvey,
        optimiser: Optimiser | EarlierSearch | None,
        *,
        describing: bool = True,
    ) -> None:
        """All but the solution is computed on first use.

        Unless `describing`, the search stops at a solution that cannot be bettered, and looks for no rivals.
        """
        self._pose(prepared, survey)

        def attempt(at: Problem) -> list[Solution]:
            self.problem = at
            if isinstance(optimiser, EarlierSearch):
                self.problem = replace(at, nodes=optimiser.nodes)
                return optimiser.solutions
            posed = self._searched_on()
            enough = EVERY_START if describing else unbeatable(at.system)
            return searches(*posed, optimiser=optimiser, enough=enough._replace(has_more_nodes=len(at.rungs) > 1))

        problem, found = accurate_searches(self.problem, attempt)
        self.solutions = distinct_solutions(found, problem.system)
        if not self.solutions:
            refuse(prepared, problem, self.multiplicity, found)
        self.solution: Solution = self.solutions[0]
        self.dead_ends = [solution for solution in found if not solution.usable]
        self.rivals = count_rivals(self.solutions, self.sample.multiplicity.responded.sum())

    def _pose(self, prepared: Prepared, survey: CheckedSurvey) -> None:
        """Lay out the survey's rows, and compute the problem's arrays on them."""
        self.prepared, self.survey, self.sample = prepared, survey, survey.sample
        self.respondents = len(self.sample.respondents)
        self.program = signature(prepared.problem)
        groups = len(self.sample.order) + survey.sampling.spare_groups
        slack = slack_for_fit(groups, pairwise=prepared.problem.system.row_use is RowUse.PAIRWISE)
        self.sizes = Sizes(
            *padded_sizes(self.program, (groups, self.respondents), slack),
            *padded_sizes(self.program, (len(self.sample.nonrespondents),), slack),
        )
        self.arrangement = arrange_sample(self.sample, self.sizes)
        self.problem = self.realised(prepared.problem)
        self.multiplicity: Multiplicity = jax.device_put(self.arrangement.multiplicity)

    @cached_property
    def patterns(self) -> Patterns | None:
        """The survey's distinct rows, if the model may merge the others with them and that pays."""
        template = self.prepared.problem
        return patterns(self.sample, template) if template.system.row_use is RowUse.MERGEABLE else None

    def _searched_on(self) -> tuple[Problem, Multiplicity]:
        if len(self.sample.order) < MERGED_ROWS or self.patterns is None:
            return self.problem, self.multiplicity
        distinct = merged(self.sample, self.careful_problem, self.patterns, self.sizes.rows, GENEROUS, shared=False)
        return jax.device_put(distinct.under(self.arrangement.multiplicity))

    def _sized(self, step: Program) -> Program:
        return step.optimising() if self.problem.system.work(self.problem) > LONG_STEP else step

    @cached_property
    @in_float64
    def _description(self) -> tuple[Description, Multiplicity]:
        described, of_params = self._sized(_describe)(self.problem, self.multiplicity, self.solution.params)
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

    @cached_property
    @in_float64
    def _design(self) -> tuple[AnyDesign, Freedom]:
        design, source = self._padded_design(self.odds[: self.respondents])
        return jax.device_put(plainest(design)), Freedom(self.sample, source, self.survey.degrees_of_freedom)

    @property
    def freedom(self) -> Freedom:
        return self._design[1]

    def summing(self, design: Design | None = None) -> AnyDesign:
        """Give the survey's design or another, padded, in the cheapest form that gives its linearised variances."""
        return self._design[0] if design is None else plainest(design.padded(*self.sizes[:2]))

    @cached_property
    def degrees_of_freedom(self) -> float:
        return self.freedom.overall

    @cached_property
    @in_float64
    def _uncertainty(self) -> tuple[np.ndarray, np.ndarray, Identification]:
        return jax.device_get(self._sized(_covariances)(self.point, self.summing()))

    @property
    def covariance(self) -> np.ndarray:
        """Of the parameters in the solver's basis."""
        return self._uncertainty[0]

    @property
    def identification(self) -> Identification:
        return self._uncertainty[2]

    def realised(self, template: Value) -> Value:
        """A template's arrays on this survey, padded as the problem is."""
        return jax.device_put(realise(template, self.arrangement))

    def _padded_design(self, odds: np.ndarray) -> tuple[Design | ReplicatedDesign, Stage | ReplicateWeights]:
        """The design, and the part of it that decides the degrees of freedom."""
        if (given := self.survey.replicate_weights) is None:
            exact = self._design_for(self.survey.sampling, odds)
            return exact.padded(*self.sizes[:2]), exact.first
        deviations = (given.multiplicities - self.sample.multiplicity.sampled) * np.sqrt(given.scale)[:, None]
        return ReplicatedDesign(np.pad(deviations, ((0, 0), (0, self.sizes.rows - deviations.shape[1])))), given

    def _design_for(self, sampling: Sampling, odds: np.ndarray) -> Design:
        return sampling.design(odds, self.problem.system.correction)

    def sampling_design(self, *, as_simple: bool = False) -> Design:
        """The design that the strata and stages describe, without padding."""
        sampling = self.survey.sampling
        return self._design_for(sampling.as_simple() if as_simple else sampling, self.odds[: self.respondents])

    @property
    def sampled(self) -> int:
        """How many units were sampled: those listed, or for a file of respondents, those stated or implied."""
        sample = self.sample
        implied = sample.multiplicity.responded @ (1 + self.odds[: self.respondents])
        return round(max(sample.sample_size or implied, sample.counts.sum()))

    @property
    def on_boundary(self) -> bool:
        return bool(self.solution.status == Status.BOUNDARY)

    @property
    def influence(self) -> np.ndarray:
        """Of each row of the survey on each parameter."""
        return np.asarray(unit_influence(jax.device_get(self.point.of_params), np))[:, : len(self.sample.order)].T

    @property
    def careful_problem(self) -> Problem:
        """The template, with as many nodes as the fit used."""
        return replace(self.prepared.problem, nodes=self.problem.nodes)

    @cached_property
    def quick_problem(self) -> Problem:
        """The template, with the fewest nodes that are accurate within three standard errors of the solution."""
        problem, points = self.problem, self.solution.params[None]
        if not (fewer := [replace(problem, nodes=rung) for rung in problem.ladder if rung < problem.nodes]):
            return self.careful_problem
        for direction in self.described.to_reported[self.prepared.nonignorable[:1]]:
            reach = self.covariance @ direction / np.sqrt(direction @ self.covariance @ direction)
            points = points + np.array([[-3.0], [3.0]]) * reach
        for candidate in fewer:
            if _integration_error(candidate, self.multiplicity, points) < INTEGRATION_TOLERANCE:
                return replace(self.prepared.problem, nodes=candidate.nodes)
        return self.careful_problem

    def reported_covariance(self, design: Design | None = None) -> np.ndarray:
        """Under the survey's design or another, with NaN for any parameters that are infinite."""
        uncertainty = (
            self._uncertainty if design is None else self._sized(_covariances)(self.point, self.summing(design))
        )
        found = np.array(uncertainty[1])
        if self.on_boundary:
            step, to_reported = self.solution.step, self.described.to_reported
            infinite = np.abs(to_reported @ step) > 1e-4 * np.linalg.norm(to_reported, axis=1) * np.linalg.norm(step)
            found[infinite] = found[:, infinite] = np.nan
        return found

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        return np.array(self._sized(_evaluate)(self.point, self.realised(statistic)))

    def variances(self, statistic: Statistic, count: int, design: Design | None = None) -> np.ndarray:
        """The linearised variances of a statistic's `count` entries, under the survey's design or another."""
        return self.by_entry(_variances, statistic, count, self.summing(design))

    def variances_if_known(self, statistic: Statistic, count: int, design: Design) -> np.ndarray:
        """The same, if the parameters were known."""
        known = self.point._replace(of_params=jax.tree.map(np.zeros_like, self.point.of_params))
        return self.by_entry(_variances, statistic, count, self.summing(design), known)

    def by_entry(
        self, step: Program, statistic: Statistic, count: int, design: AnyDesign, point: Point | None = None
    ) -> np.ndarray:
        """Stack what a program such as `_variances` gives for each of a statistic's entries, a block at a time."""
        block = partial(self._sized(step), point or self.point, design, self.realised(statistic))
        width = min(count, BLOCK)
        return np.concatenate([np.asarray(block(first + np.arange(width))) for first in range(0, count, width)])[:count]
