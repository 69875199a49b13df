"""A model solved on a survey, with the derivatives that every standard error starts from."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.newton import value_and_jacobian
from nmar_jax.core.optimisers import Optimiser
from nmar_jax.core.padding import GENEROUS, pad_multiplicity, pad_problem, padded_sizes, signature
from nmar_jax.core.sandwich import (
    Design,
    ReplicatedDesign,
    params_derivative,
    total_derivative,
    unit_influence,
    without_padding,
)
from nmar_jax.core.solution import Solution, Status
from nmar_jax.core.solve import searches
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, Problem, Weighting
from nmar_jax.data.design import degrees_of_freedom
from nmar_jax.data.survey import Survey
from nmar_jax.errors import ConvergenceError, IdentificationError
from nmar_jax.models.base import Prepared

BLOCK = 8
"""How many results are differentiated at once, which bounds memory however many domains there are."""

RIVAL_DEVIANCE = 6.0
"""Another solution is a rival if it fits less than this much worse, on the chi-square scale."""


class Description(NamedTuple):
    weighting: Weighting
    odds: Any
    reported: Any
    to_reported: Any
    """The Jacobian of the reported parameters."""
    residual: Any
    jacobian: Any
    of_params: Multiplicity
    influence: Any
    contrasts: dict[str, Any]
    of_contrasts: dict[str, Multiplicity]


@jax.jit
def _describe(problem: Problem, multiplicity: Multiplicity, params: Array) -> Description:
    system = problem.bind(multiplicity)
    residual, jacobian = value_and_jacobian(system.equations, params)
    of_params = params_derivative(problem, multiplicity, params, jacobian)
    contrasts = system.contrasts(params)
    of_contrasts = jax.jacrev(lambda m: problem.bind(m).contrasts(params))(multiplicity) if contrasts else {}
    return Description(
        system.weighting(params),
        system.response_odds(params),
        *value_and_jacobian(system.reported, params),
        residual,
        jacobian,
        of_params,
        unit_influence(of_params),
        contrasts,
        {name: without_padding(derivative, multiplicity) for name, derivative in of_contrasts.items()},
    )


@jax.jit
def _covariances(design: Design | ReplicatedDesign, derivatives: dict[str, Multiplicity]) -> dict[str, Array]:
    roots = {name: design.root(derivative) for name, derivative in derivatives.items()}
    return {name: root @ root.T for name, root in roots.items()}


@jax.jit
def _evaluate(statistic: Statistic, weighting: Weighting) -> Array:
    return statistic(weighting)


@jax.jit
def _variances(
    problem: Problem,
    multiplicity: Multiplicity,
    params: Array,
    of_params: Multiplicity,
    design: Design | ReplicatedDesign,
    statistic: Statistic,
    entries: Array,
) -> Array:
    def result(params: Array, multiplicity: Multiplicity) -> Array:
        return statistic(problem.bind(multiplicity).weighting(params))

    return jnp.sum(design.root(total_derivative(result, params, multiplicity, of_params, entries)) ** 2, axis=1)


class Solved:
    def __init__(self, prepared: Prepared, survey: Survey, optimiser: Optimiser | None) -> None:
        self.prepared, self.survey, self.sample = prepared, survey, survey._sample
        self.respondents = len(self.sample.respondents)
        # The design may add one group without rows to each stratum.
        groups = len(self.sample.order) + len(survey._sampling.stratum_labels)
        self.sizes = padded_sizes(signature(prepared.problem), (groups, self.respondents), GENEROUS)
        self.problem = jax.device_put(pad_problem(prepared.problem, *self.sizes))
        self.multiplicity = jax.device_put(pad_multiplicity(self.sample.multiplicity, *self.sizes))

        found = list(searches(self.problem, self.multiplicity, optimiser=optimiser))
        self.solution, self.rivals = self._choose(found)
        self._on_device = _describe(self.problem, self.multiplicity, self.solution.params)
        self.described: Description = jax.device_get(self._on_device._replace(of_params=None, of_contrasts=None))
        self.odds = np.maximum(self.described.odds, 0.0)
        self._settle_design()
        derivatives = {"params": self._on_device.of_params, **self._on_device.of_contrasts}
        self.covariances = jax.device_get(_covariances(self._variance_design, derivatives))

    def _choose(self, found: list[Solution]) -> tuple[Solution, int]:
        """The best solution, and how many others fit nearly as well."""
        usable = [solution for solution in found if solution.usable]
        if not usable:
            self.prepared.explain_failure()
            status = Status(int(found[0].status))
            raise (IdentificationError if status is Status.SINGULAR else ConvergenceError)(
                f"No solution was found: {status.explanation}. This usually means that the response model is not "
                "identified. Add an auxiliary that predicts the outcome, or simplify the response model."
            )
        best = usable[0]
        if self.problem.system.objective_ranks_solutions:
            best = min(usable, key=lambda solution: solution.value + 1e-9 * (solution is not usable[0]))
        distinct = [best]
        units = self.sample.counts[self.sample.responding].sum()
        for other in usable:
            apart = all(np.abs(other.params - kept.params).max() > 1e-3 for kept in distinct)
            both_infinite = other.status == best.status == Status.BOUNDARY
            if apart and not both_infinite and 2 * units * (other.value - best.value) < RIVAL_DEVIANCE:
                distinct.append(other)
        return best, len(distinct) - 1

    def _settle_design(self) -> None:
        given = self.survey._replicate_weights
        design: Design | ReplicatedDesign
        if given is None:
            first_stage = self.first_stage()
            design = first_stage.padded(*self.sizes)
            self.degrees_of_freedom = degrees_of_freedom(first_stage, self.sample.multiplicity.responded.sum())
        else:
            deviations = (given.multiplicities - self.sample.multiplicity.sampled) * np.sqrt(given.scale)[:, None]
            design = ReplicatedDesign(np.pad(deviations, ((0, 0), (0, self.sizes[0] - deviations.shape[1]))))
            self.degrees_of_freedom = len(given.scale) - 1
        self._variance_design = jax.device_put(design)

    def first_stage(self, *, as_simple: bool = False) -> Design:
        sampling = self.survey._sampling.as_simple() if as_simple else self.survey._sampling
        return sampling.design(self.odds[: self.respondents], self.problem.system.response_is_random)

    def first_stage_units(self, domain: np.ndarray, domains: int) -> np.ndarray:
        """How many first-stage units have respondents in each domain."""
        cluster = self.survey._sampling.cluster
        if cluster is None:
            return np.bincount(domain, self.sample.multiplicity.responded, domains)
        return np.bincount(np.unique(cluster[: self.respondents] * domains + domain) % domains, minlength=domains)

    @property
    def on_boundary(self) -> bool:
        return bool(self.solution.status == Status.BOUNDARY)

    def reported_covariance(self, covariance: np.ndarray | None = None) -> np.ndarray:
        """The covariance of the reported parameters, with NaN for any that are infinite."""
        to_reported = self.described.to_reported
        covariance = to_reported @ (self.covariances["params"] if covariance is None else covariance) @ to_reported.T
        if self.on_boundary:
            step = self.solution.step
            infinite = np.abs(to_reported @ step) > 1e-4 * np.linalg.norm(to_reported, axis=1) * np.linalg.norm(step)
            covariance[infinite] = covariance[:, infinite] = np.nan
        return covariance

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        return np.array(_evaluate(statistic.padded(self.sizes[1]), self._on_device.weighting))

    def variances(self, statistic: Statistic, count: int, design: Design | None = None) -> np.ndarray:
        """The linearised variances of a statistic's `count` entries, under the survey's design or another."""
        block = partial(
            _variances,
            self.problem,
            self.multiplicity,
            self.solution.params,
            self._on_device.of_params,
            self._variance_design if design is None else design.padded(*self.sizes),
            jax.device_put(statistic.padded(self.sizes[1])),
        )
        width = min(count, BLOCK)
        return np.concatenate([np.asarray(block(first + np.arange(width))) for first in range(0, count, width)])[:count]

    def params_covariance(self, design: Design) -> np.ndarray:
        """The reported parameters' linearised covariance under another design."""
        found = _covariances(design.padded(*self.sizes), {"params": self._on_device.of_params})
        return self.reported_covariance(np.asarray(found["params"]))
