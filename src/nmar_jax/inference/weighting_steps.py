"""Running the steps that follow a solved model, on the survey itself."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.system import Multiplicity, Problem, with_second_sample
from nmar_jax.core.weighting.calibrating import Attempt, Calibrating
from nmar_jax.core.weighting.steps import Step, Weighted
from nmar_jax.errors import DataError, listing
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.models.base import Prepared
from nmar_jax.models.chain.calibrate import Calibrate, starting_from
from nmar_jax.models.chain.refusal import refuse


class Stage(NamedTuple):
    """The survey after the model, or after a step."""

    weights: np.ndarray
    """Of one unit in each respondent's row, with padding."""
    size: float


def _attempt(step: Step, stage: Stage, problem: Problem, multiplicity: Multiplicity) -> tuple[Attempt, Array]:
    step = with_second_sample(step, multiplicity)
    sampled = multiplicity.sampled * problem.design_weight
    if problem.representing is not None:
        sampled *= problem.representing
    before = Weighted(jnp.asarray(stage.weights), multiplicity.responded, sampled, jnp.asarray(stage.size))
    if isinstance(step, Calibrating):
        return step.attempt(before), step.size(before.size)
    return Attempt(step(before).weights, jnp.zeros(0), jnp.zeros(())), step.size(before.size)


attempt = Program(_attempt)


def _require_whole_groups(solved: ModelOnSurvey, asked: Calibrate, step: Calibrating) -> None:
    """Refuse households that lie in several clusters, as they seem to if their labels start again in each."""
    cluster, rows = solved.survey.sampling.cluster, solved.respondents
    if step.groups is None or cluster is None:
        return
    group = np.asarray(step.groups.codes)[:rows]
    of_group = np.zeros(step.groups.count, cluster.dtype)
    of_group[group] = cluster[:rows]
    if np.any(of_group[group] != cluster[:rows]):
        raise DataError(
            f"Some groups of equal_within={listing(asked.equal_within or ())} lie in several first-stage units. If the "
            "labels start again in each stratum or cluster, list those columns too, as in ['region', 'household']."
        )


def run_step(solved: ModelOnSurvey, prepared: Prepared, position: int, before: Stage) -> tuple[Prepared, Step, Stage]:
    """Take one step, or refuse it. Return the model and the step's arrays, set to search from its solution."""
    templates = list(prepared.problem.steps)
    step = solved.realised(templates[position])
    rows = replace(solved.problem, arrays=None, steps=())
    found, size = jax.device_get(attempt(step, before, rows, solved.multiplicity))
    own = prepared.steps[position]
    if isinstance(own.step, Calibrate) and isinstance(step, Calibrating):
        assert own.margins is not None
        _require_whole_groups(solved, own.step, step)
        if not found.is_met:
            counts = solved.sample.multiplicity.responded
            masses = (counts * weights[: len(counts)] for weights in (before.weights, found.weights))
            refuse(own.step, own.margins, float(size), *masses)
        templates[position] = starting_from(templates[position], found.multipliers)
        step = replace(step, start=jax.device_put(found.multipliers))
    prepared = replace(prepared, problem=replace(prepared.problem, steps=tuple(templates)))
    return prepared, step, Stage(found.weights, float(size))
