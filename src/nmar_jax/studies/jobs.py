"""The job that computes one model's replicates at one point of a study's grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nmar_jax.core.statistics import Reported, Stacked
from nmar_jax.data.sample import Sample
from nmar_jax.data.units import Sizes
from nmar_jax.errors import NmarError
from nmar_jax.inference.known_totals import totals_note
from nmar_jax.inference.replicates.bootstrap import FROM_MODEL, require_kind
from nmar_jax.inference.replicates.goodness_of_fit import fit_tests
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.abilities import FitTests
from nmar_jax.models.base import Model, Prepared
from nmar_jax.replicate.optimising import effort_for, is_vast
from nmar_jax.replicate.refit import CENTRING, Refit
from nmar_jax.replicate.resampling.schemes import seed_words
from nmar_jax.replicate.resampling.sources import Regenerated, cells
from nmar_jax.replicate.running.job import Job
from nmar_jax.replicate.running.runner import Options
from nmar_jax.replicate.stages import Anchor
from nmar_jax.studies.assessment import Assessment, truth
from nmar_jax.studies.nested import Inner, Nested
from nmar_jax.studies.pilot import Pilot
from nmar_jax.studies.posterior_replicates import CELLS_PER_ROW, AsIfComplete, Imputations
from nmar_jax.studies.quantities import Mean, Studied, statistic_of
from nmar_jax.studies.sample_design import sample_design
from nmar_jax.studies.study import Run

InnerKind = Literal["rao_wu", "conditional", "unconditional", "multinomial"]


@dataclass(frozen=True)
class Request:
    """The checked arguments of `simulate`, with the sizes of the arrays at one point of the grid."""

    count: int
    estimands: Mapping[str, Studied]
    bootstrap: int | None
    kind: InnerKind
    goodness_of_fit: int | None
    level: float
    options: Options
    sizes: Sizes
    """Sizes that nearly every data set fits in."""
    roomy: Sizes
    """Sizes that every data set fits in."""


def _assessment(
    pilot: Pilot, name: str, sample: Sample, prepared: Prepared, estimands: Mapping[str, Studied]
) -> tuple[Assessment, list[str]]:
    """Return the template of what each replicate measures, and the quantities' names. The parameters come last."""
    statistics, names = [], []
    # A mean that cannot be computed is an error here, since a study's table has no room for the reason.
    usual = {"mean": Mean()} if sample.outcome_is_numeric and prepared.estimators else {}
    for label, estimand in {**usual, **estimands}.items():
        statistic, labels = statistic_of(estimand, sample, prepared, label)
        statistics.append(statistic)
        names += labels
    nonignorable = tuple(len(names) + position for position in prepared.nonignorable)
    names += ["/".join(label) for label in prepared.labels]
    if not names:
        raise NmarError(
            f"{name!r} has nothing to estimate of a categorical outcome. Add estimands={{'share': Mean(\"y == 'a'\")}}."
        )
    quantities = Stacked((*statistics, Reported()))
    return Assessment(quantities, sample_design(pilot.scenario.layout), truth(names), nonignorable), names


def _imputing_job(pilot: Pilot, name: str, started: AsIfComplete, request: Request) -> tuple[Imputations, list[str]]:
    prepared, posterior, complete, clusters = started
    posterior.require_batched(name)
    if request.bootstrap or request.goodness_of_fit:
        raise NmarError(f"{name!r} pools imputations, so has no bootstrap or goodness-of-fit test. Study it apart.")
    assessment, names = _assessment(pilot, name, complete, prepared, request.estimands)
    assessment = replace(assessment, nonignorable=())
    quick = Regenerated(prepared.problem, assessment, pilot.scenario.sampler, seed_words(pilot.seed), request.sizes)
    careful = replace(quick, sizes=request.roomy)
    size = CELLS_PER_ROW * request.sizes.rows * prepared.problem.arrays.chains
    chunk_size = request.options.chunk_for(size, request.count)
    seed = np.uint32((posterior.seed or 0) % 2**32)
    vast = is_vast(request.count, size)
    return Imputations(quick, careful, seed, clusters, tuple(prepared.nonignorable), chunk_size, vast), names


def _refitting_job(pilot: Pilot, solved: SolvedModel, assessment: Assessment, request: Request) -> Refit:
    quick = Regenerated(solved.quick_problem, assessment, pilot.scenario.sampler, seed_words(pilot.seed), request.sizes)
    careful = replace(quick, problem=solved.careful_problem, sizes=request.roomy)
    size = cells(quick)
    parameters = len(solved.solution.params)
    chunk_size = request.options.chunk_for(size, request.count, parameters)
    effort = effort_for(request.count, size, parameters)
    vast = is_vast(request.count, size)
    return Refit(quick, careful, Anchor(solved.solution), chunk_size, fresh=True, effort=effort, is_vast=vast)


def _nested_job(
    outer: Refit, solved: SolvedModel, quantities: Stacked, request: Request
) -> tuple[Nested, FitTests | None]:
    """Add the inner bootstrap and goodness-of-fit tests that were asked for."""
    prepared = solved.prepared
    if request.kind in FROM_MODEL or request.goodness_of_fit is not None:
        solved.sample.require_no_reference("Drawing from the model", "Leave out kind= and goodness_of_fit=.")
    arrays = None if prepared.law is None else prepared.law.arrays
    resampling = testing = tests = None
    if request.bootstrap is not None:
        require_kind(request.kind, prepared)
        resampling = Inner(quantities, arrays, request.kind, request.bootstrap, stream=0)
    if request.goodness_of_fit is not None:
        tests = fit_tests(prepared)
        testing = Inner(tests.statistic, arrays, tests.kind, request.goodness_of_fit, stream=1)
    two_sided = () if tests is None else tuple(test in tests.two_sided for test in tests.names)
    chunk_size = request.options.chunk_size or min(outer.chunk_size, 2)
    outer = replace(outer, chunk_size=chunk_size)
    inner = (request.bootstrap or 0) + (request.goodness_of_fit or 0)
    effort = effort_for(request.count * inner, request.sizes.rows, len(solved.solution.params))
    return Nested(outer, resampling, testing, two_sided, len(prepared.labels), request.level, chunk_size, effort), tests


def start_run(pilot: Pilot, name: str, model: Model, request: Request) -> tuple[Job, Run]:
    """Return a model's job, and its run with any replicates that were computed to set the job up."""
    started = pilot.started(name, model)
    job: Job
    tests = first = None
    if isinstance(started, AsIfComplete):
        job, names = _imputing_job(pilot, name, started, request)
    else:
        assessment, names = _assessment(pilot, name, started.sample, started.prepared, request.estimands)
        job = _refitting_job(pilot, started, assessment, request)
        if request.bootstrap or request.goodness_of_fit:
            job, tests = _nested_job(job, started, assessment.quantities, request)
        elif request.count >= 50 * CENTRING:
            job, first = job.centred()
    totals = pilot.first(name, model, lambda prepared, survey: totals_note(survey.sample, prepared))
    return job, Run((name,), names, len(started.prepared.labels), tests, first or {}, totals)
