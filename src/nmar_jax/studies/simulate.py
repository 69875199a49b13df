"""`simulate`: a Monte Carlo study, with each model's replicates as one batched computation."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.data.sample import Sample
from nmar_jax.data.units import Sizes
from nmar_jax.errors import NmarError, ReplicateWarning, require_choice, require_integer, require_level, warn
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.known_totals import totals_note
from nmar_jax.inference.replicates.bootstrap import FROM_MODEL, checked_seed, require_kind
from nmar_jax.inference.replicates.goodness_of_fit import fit_tests
from nmar_jax.inference.replicates.result import failure_account
from nmar_jax.inference.replicates.resuming import probe
from nmar_jax.models.abilities import FitTests
from nmar_jax.models.base import Model, Prepared, checked_models
from nmar_jax.replicate.checkpoints.fingerprint import describe
from nmar_jax.replicate.checkpoints.folder import Checkpoint, Folder, open_checkpoint, saved_seed
from nmar_jax.replicate.checkpoints.revisions import revised
from nmar_jax.replicate.optimising import effort_for
from nmar_jax.replicate.refit import CENTRING, Refit
from nmar_jax.replicate.resampling.schemes import seed_words
from nmar_jax.replicate.resampling.sources import Regenerated, cells
from nmar_jax.replicate.running.job import Job, Results
from nmar_jax.replicate.running.runner import Options, run_batches
from nmar_jax.replicate.stages import Anchor
from nmar_jax.studies.assessment import Assessment, Quantities, truth
from nmar_jax.studies.nested import Inner, Nested
from nmar_jax.studies.pilot import COMPARED, Pilot, capacities
from nmar_jax.studies.posterior_replicates import BUSY, AsIfComplete, Imputations
from nmar_jax.studies.quantities import Mean, Regression, statistic_of
from nmar_jax.studies.robust import Plan, robust_results
from nmar_jax.studies.sample_design import sample_design
from nmar_jax.studies.sampler import Sampler
from nmar_jax.studies.scenario import Scenario, simulator
from nmar_jax.studies.stopping import Stopping, Targets, stopping_rule
from nmar_jax.studies.study import Run, Study


@dataclass(frozen=True)
class _Request:
    count: int
    seed: int
    estimands: Mapping[str, Mean | Regression]
    bootstrap: int | None
    kind: str
    goodness_of_fit: int | None
    level: float
    options: Options
    sizes: Sizes
    most_rows: int


def _assessed(
    pilot: Pilot, name: str, sample: Sample, prepared: Prepared, request: _Request
) -> tuple[tuple[Assessment, Sampler, Array], list[str]]:
    """All that a source needs beside its problem and sizes, and the names of the quantities."""
    statistics, names, scenario = [], [], pilot.scenario
    # A mean that cannot be computed is an error here, since a study's table has no room for the reason.
    usual = {"mean": Mean()} if sample.outcome_is_numeric and prepared.estimators else {}
    for label, estimand in {**usual, **request.estimands}.items():
        statistic, labels = statistic_of(estimand, EstimandBuilder(sample, prepared, None, estimand.estimator), label)
        statistics.append(statistic)
        names += labels
    nonignorable = tuple(len(names) + position for position in prepared.nonignorable)
    names += ["/".join(label) for label in prepared.labels]
    if not names:
        raise NmarError(
            f"{name!r} has nothing to estimate of a categorical outcome. Add estimands={{'share': Mean(\"y == 'a'\")}}."
        )
    assessment = Assessment(Quantities(tuple(statistics)), sample_design(scenario.layout), truth(names), nonignorable)
    return (assessment, scenario.sampler, seed_words(request.seed)), names


def _imputing_job(
    pilot: Pilot, name: str, started: AsIfComplete, request: _Request
) -> tuple[Job, list[str], int, None]:
    prepared, posterior, complete, clusters = started
    posterior.require_batched(name)
    if request.bootstrap or request.goodness_of_fit:
        raise NmarError(f"{name!r} pools imputations, so has no bootstrap or goodness-of-fit test. Study it apart.")
    # Once the data are complete, imputation is plain weighting.
    estimands = {
        label: replace(asked, estimator=None) if asked.estimator == "imputation" else asked
        for label, asked in request.estimands.items()
    }
    request = replace(request, estimands=estimands)
    (assessment, sampler, key), names = _assessed(pilot, name, complete, prepared, request)
    quick = Regenerated(prepared.problem, replace(assessment, nonignorable=()), sampler, key, request.sizes)
    careful = replace(quick, sizes=Sizes(*[request.most_rows] * 3))
    chunk_size = request.options.chunk_for(BUSY * request.sizes.rows * prepared.problem.arrays.chains)
    seed = np.uint32((posterior.seed or 0) % 2**32)
    job = Imputations(quick, careful, seed, clusters, tuple(prepared.nonignorable), chunk_size)
    return job, names, len(prepared.labels), None


def _job(pilot: Pilot, name: str, model: Model, request: _Request) -> tuple[Job, list[str], int, FitTests | None]:
    """The job, its quantities' names, how many of those are parameters, and its tests."""
    if isinstance(solved := pilot.started(name, model), AsIfComplete):
        return _imputing_job(pilot, name, solved, request)
    prepared = solved.prepared
    rest, names = _assessed(pilot, name, solved.sample, prepared, request)
    quantities = rest[0].quantities
    quick = Regenerated(solved.quick_problem, *rest, request.sizes)
    careful = Regenerated(solved.careful_problem, *rest, Sizes(*[request.most_rows] * 3))
    size, parameters = cells(quick), len(solved.solution.params)
    chunk_size, effort = request.options.chunk_for(size, request.count), effort_for(request.count, size, parameters)
    outer = Refit(quick, careful, Anchor(solved.solution), chunk_size, fresh=True, effort=effort)
    if request.bootstrap is None and request.goodness_of_fit is None:
        return outer, names, len(prepared.labels), None

    arrays = None if prepared.law is None else prepared.law.arrays
    resampling, testing, tests = None, None, None
    if request.kind in FROM_MODEL or request.goodness_of_fit is not None:
        solved.sample.require_no_reference("Drawing from the model", "Leave out kind= and goodness_of_fit=.")
    if request.bootstrap is not None:
        require_kind(request.kind, prepared)
        resampling = Inner(quantities, arrays, request.kind, request.bootstrap, 0)
    if request.goodness_of_fit is not None:
        tests = fit_tests(prepared)
        testing = Inner(tests.statistic, arrays, tests.kind, request.goodness_of_fit, 1)
    two_sided = () if tests is None else tuple(test in tests.two_sided for test in tests.names)
    chunk_size = request.options.chunk_size or min(chunk_size, 2)
    inner = (request.bootstrap or 0) + (request.goodness_of_fit or 0)
    outer = replace(outer, chunk_size=chunk_size)
    effort = effort_for(request.count * inner, request.sizes.rows, parameters)
    nested = Nested(outer, resampling, testing, two_sided, len(prepared.labels), request.level, chunk_size, effort)
    return nested, names, len(prepared.labels), tests


@dataclass
class _Part:
    """A part is one model at one point of the grid, with its replicates so far."""

    job: Job
    run: Run
    options: Options

    def extend(self, count: int, label: str) -> None:
        results = run_batches(self.job, count, self.options, label, self.run.results or None)
        if isinstance(self.job, Refit):
            self.job.mend(results, self.options.checkpoint)
        self.run = replace(self.run, results=results)


def _part(pilot: Pilot, name: str, model: Model, request: _Request, checkpoint: Checkpoint | None) -> _Part:
    job, names, parameters, tests = _job(pilot, name, model, request)
    first: Results | None = None
    if isinstance(job, Refit) and request.count >= 50 * CENTRING:
        job, first = job.centred()
    kept = checkpoint and revised(checkpoint, pilot.scenario.revision(request.seed))
    totals = pilot.first(name, model, lambda prepared, survey: totals_note(survey.sample, prepared))
    run = Run((name,), names, parameters, tests, first or {}, totals)
    return _Part(job, run, replace(request.options, checkpoint=kept))


def _run_parts(parts: Mapping[str, _Part], stopping: Stopping) -> int:
    """Give every part more replicates until the rule stops them, and return how many each then has."""
    done, count = 0, stopping.first_count
    while count > done:
        for label, part in parts.items():
            part.extend(count, label)
        done, count = count, stopping.next_count({label: part.run for label, part in parts.items()}, count)
    return done


def _open(
    folder: Folder, scenarios: list[Scenario], models: dict[str, Model], seed: int, asked: dict[str, object]
) -> Checkpoint:
    run = {
        "task": "simulate",
        "seed": seed,
        "scenario": describe([(simulator(scenario).layout.description, scenario.parameters) for scenario in scenarios]),
        "model": describe(list(models.items())),
        **describe(asked),
    }
    pilot = Pilot(simulator(scenarios[0]), seed)
    probes = [simulator(scenario).probe(seed, COMPARED) for scenario in scenarios]
    probes += [probe(model, partial(pilot.solved, name, model)) for name, model in models.items()]
    return open_checkpoint(folder, run, np.concatenate(probes))


def _grid_points(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, object]]:
    axes = {}
    for name, values in grid.items():
        if np.ndim(values) != 1 or not len(values) or len(set(values)) < len(values):
            raise NmarError(f"grid must give {name!r} a list of distinct values, not {values!r}.")
        plain = [value.item() if hasattr(value, "item") else value for value in values]
        axes[name] = list(map(float, plain)) if any(isinstance(value, float) for value in plain) else plain
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


@in_float64
def simulate(
    scenario: Scenario,
    models: Model | Mapping[str, Model],
    replicates: int = 1000,
    *,
    seed: int | None = None,
    mcse: Targets | None = None,
    grid: Mapping[str, Sequence[object]] | None = None,
    estimands: Mapping[str, Mean | Regression] | None = None,
    bootstrap: int | None = None,
    kind: str = "rao_wu",
    goodness_of_fit: int | None = None,
    robust: bool = False,
    level: float = 0.95,
    checkpoint: Folder | None = None,
    executor: object = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Draw data from a scenario many times, and fit every model to each data set.

    Args:
        seed: Fixes the data. Without one, a random seed is used and kept as the result's `seed`.
        mcse: Monte Carlo errors at which to stop, by measure: {"coverage": 0.005} for the mean and the estimands, or
            {"bias": {"response/y": 0.01}} for a named quantity. `replicates` is then the cap.
        grid: Values of the scenario's parameters. The study runs at every combination, with the same random numbers.
        estimands: Quantities by name, beside the outcome's mean and the parameters.
        bootstrap: How many bootstrap replicates to run inside each replicate.
        kind: Their kind: "rao_wu", or one that draws from the fitted model.
        goodness_of_fit: How many replicates to run inside each one for the model's goodness-of-fit tests.
        robust: Also find each replicate's robust interval, for the models that estimate the outcome's coefficient.
        level: Of the intervals; tests reject below one less it.
        checkpoint, executor, chunk_size, progress: As for `Fit.bootstrap`.
    """
    if not isinstance(scenario, Scenario):
        raise NmarError(
            f"simulate takes a Scenario first, not a {type(scenario).__name__}. Wrap a function in Scenario()."
        )
    named, most = checked_models(models), require_integer("replicates", replicates, 2)
    seed = checked_seed(saved_seed(checkpoint) if seed is None else seed)
    require_choice("kind", kind, ("rao_wu", *FROM_MODEL))
    inner = [
        None if n is None else require_integer(argument, n, 2)
        for argument, n in (("bootstrap", bootstrap), ("goodness_of_fit", goodness_of_fit))
    ]
    level = require_level(level)
    stopping = stopping_rule(mcse, most, level)
    if not all(isinstance(estimand, Mean | Regression) for estimand in (estimands or {}).values()):
        raise NmarError("estimands must map names to nmar_jax.Mean or nmar_jax.Regression.")

    points = _grid_points(grid or {})
    scenarios = [scenario.with_parameters(**point) for point in points]
    simulators = list(map(simulator, scenarios))
    options, saved = Options(chunk_size, progress, executor), None
    if checkpoint is not None:
        asked: dict[str, object] = {"estimands": list((estimands or {}).items()), "bootstrap": inner[0], "kind": kind}
        asked |= {"goodness_of_fit": inner[1], "level": level}
        saved = _open(checkpoint, scenarios, named, seed, asked)
    runs: list[Run] = []
    for point, varied, sizes in zip(points, simulators, capacities(simulators, seed, tight=any(inner)), strict=True):
        request = _Request(most, seed, estimands or {}, inner[0], kind, inner[1], level, options, *sizes)
        pilot = Pilot(varied, seed)
        setting = "".join(f"{key}={value}, " for key, value in point.items())
        parts = {
            f"{setting}{name!s}": _part(pilot, name, model, request, saved and saved.for_part(number))
            for number, (name, model) in enumerate(named.items(), len(runs))
        }
        count = _run_parts(parts, stopping)
        for (name, model), (label, part) in zip(named.items(), parts.items(), strict=True):
            results = part.run.results
            if account := failure_account(results["status"]):
                warn(f"For {label}, {account} The table counts them, and describes the others.", ReplicateWarning)
            if robust:
                plan = Plan(estimands or {}, count, level, options, *sizes)
                results |= robust_results(pilot, name, model, part.run, plan)
            runs.append(replace(part.run, key=(*point.values(), name), results=results))
    return Study(runs, [*points[0], "model"], level, seed)
