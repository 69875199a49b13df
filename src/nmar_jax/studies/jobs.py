"""The job that computes one model's replicates at one point of a study's grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from nmar_jax.core.statistics import Reported, Stacked
from nmar_jax.core.system import Problem
from nmar_jax.data.sample import Sample
from nmar_jax.data.units import Sizes
from nmar_jax.errors import DataError, NmarError
from nmar_jax.inference.known_totals import totals_note
from nmar_jax.inference.replicates.bootstrap import FROM_MODEL, require_kind
from nmar_jax.inference.replicates.goodness_of_fit import fit_tests
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.abilities import FitTests
from nmar_jax.models.base import Model, Prepared
from nmar_jax.replicate.optimising import effort_for, is_vast
from nmar_jax.replicate.refit import CENTRING, Refit
from nmar_jax.replicate.resampling.sources import cells
from nmar_jax.replicate.running.job import Job
from nmar_jax.replicate.running.runner import Options
from nmar_jax.replicate.stages import Anchor
from nmar_jax.studies.assessment import Assessment, truth
from nmar_jax.studies.nested import Inner, Nested
from nmar_jax.studies.pilot import Candidate, Pilot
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
    robust: bool
    truths: Mapping[str, float]
    """Those that the scenario's population gives, by quantity."""
    level: float
    options: Options
    sizes: Sizes
    """Sizes that nearly every data set fits in."""
    roomy: Sizes
    """Sizes that every data set fits in."""


class Started(NamedTuple):
    """A model's job, and its run with any replicates that were computed to set the job up."""

    job: Job
    run: Run
    templates: tuple[Problem, Stacked]
    replicate: int
    """The one on whose data the templates were made."""


def _assessment(
    pilot: Pilot, name: str, sample: Sample, prepared: Prepared, estimands: Mapping[str, Studied]
) -> tuple[Assessment, list[str]]:
    """Return the template of what each replicate measures, and the quantities' names. The parameters come last."""
    statistics, names = [], []
    # A mean that cannot be computed is an error here, since a study's table has no room for the reason.
    usual = {"mean": Mean()} if sample.outcome_is_numeric and prepared.estimators else {}
    for label, estimand in {**usual, **estimands}.items():
        try:
            statistic, labels = statistic_of(estimand, sample, prepared, label)
        except DataError:
            # The first template has this estimand, so the cause is a category that these replicates lack.
            if pilot.replicates is None or label not in estimands:
                raise
            continue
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


def _imputing_job(
    pilot: Pilot, name: str, started: AsIfComplete, assessment: Assessment, request: Request
) -> Imputations:
    prepared, posterior, _, clusters = started
    posterior.require_batched(name)
    if request.bootstrap or request.goodness_of_fit:
        raise NmarError(f"{name!r} pools imputations, so has no bootstrap or goodness-of-fit test. Study it apart.")
    assessment = replace(assessment, nonignorable=())
    quick = pilot.source(prepared.problem, assessment, request.sizes)
    careful = replace(quick, sizes=request.roomy)
    size = CELLS_PER_ROW * request.sizes.rows * prepared.problem.arrays.chains
    chunk_size = request.options.chunk_for(size, request.count)
    seed = np.uint32((posterior.seed or 0) % 2**32)
    vast = is_vast(request.count, size)
    return Imputations(quick, careful, seed, clusters, tuple(prepared.nonignorable), chunk_size, vast)


def _refitting_job(pilot: Pilot, solved: SolvedModel, assessment: Assessment, request: Request) -> Refit:
    quick = pilot.source(solved.quick_problem, assessment, request.sizes)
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


def start_run(pilot: Pilot, name: str, model: Model, request: Request) -> Started:
    def attempt(one: Candidate) -> tuple[Candidate, SolvedModel | AsIfComplete, Assessment, list[str]]:
        started = one.started()
        return one, started, *_assessment(pilot, name, started.sample, started.prepared, request.estimands)

    (prepared, survey, replicate), started, assessment, names = pilot.first(name, model, attempt)
    job: Job
    tests = first = None
    if isinstance(started, AsIfComplete):
        job = _imputing_job(pilot, name, started, assessment, request)
    else:
        job = _refitting_job(pilot, started, assessment, request)
        if request.bootstrap or request.goodness_of_fit:
            job, tests = _nested_job(job, started, assessment.quantities, request)
        elif request.count >= 50 * CENTRING and pilot.replicates is None:
            job, first = job.centred()
    run = Run((name,), names, len(prepared.labels), tests, first or {}, totals_note(survey.sample, prepared))
    return Started(job, run, (started.prepared.problem, assessment.quantities), replicate)
