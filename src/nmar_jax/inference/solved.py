"""A model solved on a survey, with the derivatives that every standard error starts from."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.identification import Identification, assess
from nmar_jax.core.newton import value_and_jacobian
from nmar_jax.core.optimisers import Optimiser
from nmar_jax.core.padding import GENEROUS, PAIRWISE, padded_sizes, signature
from nmar_jax.core.programs import program
from nmar_jax.core.sandwich import (
    Design,
    ReplicatedDesign,
    covariance,
    params_derivative,
    total_derivative,
    unit_influence,
    unless_modelled,
)
from nmar_jax.core.solution import Solution, Status
from nmar_jax.core.solve import INTEGRATION_TOLERANCE, accurate_searches, count_rivals, distinct_solutions, searches
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.derived import realise
from nmar_jax.data.freedom import Freedom
from nmar_jax.data.survey import Survey
from nmar_jax.data.units import Sizes, arrange_sample
from nmar_jax.inference.refusal import refuse
from nmar_jax.models.base import Prepared

BLOCK = 8
"""How many results are differentiated at once, which bounds memory however many domains there are."""


class Description(NamedTuple):
    weights: Any
    odds: Any
    reported: Any
    to_reported: Any
    """The Jacobian of the reported parameters."""
    residual: Any
    jacobian: Any


class Point(NamedTuple):
    """A solution, with what is needed to differentiate through it."""

    problem: Problem
    multiplicity: Multiplicity
    params: Array
    of_params: Multiplicity


@program
def _describe(problem: Problem, multiplicity: Multiplicity, params: Array) -> tuple[Description, Multiplicity]:
    system = problem.bind(multiplicity)
    residual, jacobian = value_and_jacobian(system.equations, params)
    reported = value_and_jacobian(system.reported, params)
    description = Description(system.weights(params), system.response_odds(params), *reported, residual, jacobian)
    return description, params_derivative(problem, multiplicity, params, jacobian)


@program
def _covariances(point: Point, design: Design | ReplicatedDesign) -> tuple[Array, Array, Identification]:
    _, of_reported = total_derivative(lambda system, params: system.reported(params), *point)
    reported = unless_modelled(covariance(design, of_reported), point.problem.bind(point.multiplicity), point.params)
    return covariance(design, point.of_params), reported, assess(*point, design)


@program
def _evaluate(point: Point, statistic: Statistic) -> Array:
    return statistic(point.problem.bind(point.multiplicity), point.params)


@program
def _variances(point: Point, design: Design | ReplicatedDesign, statistic: Statistic, entries: Array) -> Array:
    return jnp.sum(design.root(total_derivative(statistic, *point, entries)[1]) ** 2, axis=1)


@program
def _integration_error(problem: Problem, multiplicity: Multiplicity, points: Array) -> Array:
    return jnp.max(jax.lax.map(problem.bind(multiplicity).integration_error, points))


class Solved:
    def __init__(self, prepared: Prepared, survey: Survey, optimiser: Optimiser | None) -> None:
        self.prepared, self.survey, self.sample = prepared, survey, survey._sample
        self.respondents = len(self.sample.respondents)
        self.program = signature(prepared.problem)
        groups = len(self.sample.order) + survey._sampling.spare_groups
        slack = PAIRWISE if prepared.problem.system.is_pairwise else GENEROUS
        self.sizes = Sizes(
            *padded_sizes(self.program, (groups, self.respondents), slack),
            *padded_sizes(self.program, (len(self.sample.nonrespondents),), slack),
        )
        self._arrangement = arrange_sample(self.sample, self.sizes)
        problem, multiplicity = self.realised(prepared.problem), jax.device_put(self._arrangement.multiplicity)

        problem, found = accurate_searches(
            problem, prepared.ladder, lambda at: list(searches(at, multiplicity, optimiser=optimiser))
        )
        self.solutions = distinct_solutions(found, problem.system)
        if not self.solutions:
            refuse(prepared, problem, multiplicity, found)
        self.solution: Solution = self.solutions[0]
        self.dead_ends = [solution for solution in found if not solution.usable]
        self.rivals = count_rivals(self.solutions, self.sample.multiplicity.responded.sum())
        described, of_params = _describe(problem, multiplicity, self.solution.params)
        self.point = Point(problem, multiplicity, self.solution.params, of_params)
        self.described: Description = jax.device_get(described)
        self.odds = np.maximum(self.described.odds, 0.0)
        self._settle_design()
        self.covariance, self._reported_covariance, self.identification = jax.device_get(
            _covariances(self.point, self.design)
        )

    def realised(self, template: Any) -> Any:
        return jax.device_put(realise(template, self._arrangement))

    def _settle_design(self) -> None:
        given = self.survey._replicate_weights
        design: Design | ReplicatedDesign
        if given is None:
            exact = self.sampling_design()
            design, source = exact.padded(*self.sizes[:2]), exact.first
        else:
            deviations = (given.multiplicities - self.sample.multiplicity.sampled) * np.sqrt(given.scale)[:, None]
            design = ReplicatedDesign(np.pad(deviations, ((0, 0), (0, self.sizes.rows - deviations.shape[1]))))
        self.freedom = Freedom(self.sample, source if given is None else given, self.survey._degrees_of_freedom)
        self.degrees_of_freedom: Any = self.freedom.overall
        self.design = jax.device_put(design)

    def sampling_design(self, *, as_simple: bool = False) -> Design:
        """The design that the strata and stages describe, without padding."""
        system = self.point.problem.system
        sampling = self.survey._sampling.as_simple() if as_simple else self.survey._sampling
        return sampling.design(self.odds[: self.respondents], system.response_is_random, system.allows_fpc)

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
        return np.asarray(_influence(self.point.of_params))[:, : len(self.sample.order)].T

    @property
    def careful_problem(self) -> Problem:
        """The template, with as many nodes as the fit used."""
        return replace(self.prepared.problem, nodes=self.point.problem.nodes)

    @cached_property
    def quick_problem(self) -> Problem:
        """The template, with the fewest nodes that are accurate within three standard errors of the solution."""
        problem, points = self.point.problem, self.solution.params[None]
        for direction in self.described.to_reported[self.prepared.nonignorable[:1]]:
            reach = self.covariance @ direction / np.sqrt(direction @ self.covariance @ direction)
            points = points + np.array([[-3.0], [3.0]]) * reach
        for nodes in (rung for rung in self.prepared.ladder if rung < problem.nodes):
            if (
                _integration_error(replace(problem, nodes=nodes), self.point.multiplicity, points)
                < INTEGRATION_TOLERANCE
            ):
                return replace(self.prepared.problem, nodes=nodes)
        return self.careful_problem

    def reported_covariance(self, design: Design | None = None) -> np.ndarray:
        """Under the survey's design or another, with NaN for any parameters that are infinite."""
        found = (
            self._reported_covariance if design is None else _covariances(self.point, design.padded(*self.sizes[:2]))[1]
        )
        found = np.array(found)
        if self.on_boundary:
            step, to_reported = self.solution.step, self.described.to_reported
            infinite = np.abs(to_reported @ step) > 1e-4 * np.linalg.norm(to_reported, axis=1) * np.linalg.norm(step)
            found[infinite] = found[:, infinite] = np.nan
        return found

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        return np.array(_evaluate(self.point, self.realised(statistic)))

    def variances(self, statistic: Statistic, count: int, design: Design | None = None) -> np.ndarray:
        """The linearised variances of a statistic's `count` entries, under the survey's design or another."""
        chosen = self.design if design is None else design.padded(*self.sizes[:2])
        block, width = partial(_variances, self.point, chosen, self.realised(statistic)), min(count, BLOCK)
        return np.concatenate([np.asarray(block(first + np.arange(width))) for first in range(0, count, width)])[:count]


_influence = jax.jit(unit_influence)
