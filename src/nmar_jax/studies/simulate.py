"""`simulate`: a Monte Carlo study, with each model's replicates as one batched computation."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.errors import NmarError, require_choice, require_integer, require_level
from nmar_jax.inference.replicates.bootstrap import checked_seed
from nmar_jax.inference.replicates.resuming import probe
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model, checked_models
from nmar_jax.models.respondent_mean import RespondentMean
from nmar_jax.replicate.checkpoints import migration
from nmar_jax.replicate.checkpoints.fingerprint import CODE, describe
from nmar_jax.replicate.checkpoints.folder import Checkpoint, Folder
from nmar_jax.replicate.checkpoints.opening import open_checkpoint, saved_seed
from nmar_jax.replicate.running.runner import Options
from nmar_jax.studies.jobs import InnerKind, Request
from nmar_jax.studies.model_run import ModelRun
from nmar_jax.studies.pilot import COMPARED, Candidate, Pilot, capacities
from nmar_jax.studies.quantities import Studied, statistic_of
from nmar_jax.studies.scenario import Scenario, population_truths, simulator
from nmar_jax.studies.stopping import STEP, Target, Targets, checked_targets, next_count
from nmar_jax.studies.study import Run, Study

Grid = Mapping[str, Sequence[Any] | Mapping[str, Any]]


def _options_for(pilot: Pilot, options: Options, checkpoint: Checkpoint | None, number: int) -> Options:
    """Return the options for the study's job of this number, which has files of its own in any checkpoint."""
    if checkpoint is None:
        return options
    layout = pilot.scenario.layout
    own = migration.for_study(
        checkpoint.for_part(number),
        pilot.scenario.units(pilot.seed, 0),
        is_poisson=layout.is_poisson,
        has_implied_weights=layout.weights is None and layout.fpc is not None,
    )
    return replace(options, checkpoint=own)


def _run_point(
    pilot: Pilot,
    models: Mapping[str, Model],
    request: Request,
    targets: list[Target],
    setting: str,
    checkpoint: Checkpoint | None,
    first_job: int,
) -> list[Run]:
    """Run the models at one point of the grid, all with as many replicates as the targets need.

    `setting` describes the point in messages, and `first_job` is the first model's number in the checkpoint.
    """
    growing = [
        ModelRun(
            pilot, name, model, request, _options_for(pilot, request.options, checkpoint, number), setting + str(name)
        )
        for number, (name, model) in enumerate(models.items(), first_job)
    ]
    done = 0
    count = min(STEP, request.count) if targets else request.count
    while count > done:
        runs = {one.label: one.extend(count) for one in growing}
        done = count
        count = next_count(targets, runs, done, request.count, request.level)
    return [one.finished() for one in growing]


def _probe_functions(pilot: Pilot, name: str, model: Model, estimands: Mapping[str, Studied]) -> np.ndarray:
    """Return the estimates that use the user's functions, by which a checkpoint notices that those have changed."""
    own = [one for one in estimands.values() if CODE in str(describe(one))]
    if not own:
        return np.zeros(0)
    solved = pilot.first(name, model, Candidate.started)
    if not isinstance(solved, SolvedModel):
        solved = pilot.solved(name, RespondentMean())
    return np.concatenate([solved.evaluate(statistic_of(one, solved.sample, solved.prepared, "")[0]) for one in own])


def _open(
    folder: Folder,
    scenarios: list[Scenario],
    models: dict[str, Model],
    seed: int,
    estimands: Mapping[str, Studied],
    asked: dict[str, object],
) -> Checkpoint:
    run = {
        "task": "simulate",
        "seed": seed,
        "scenario": describe([(simulator(scenario).layout.description, scenario.parameters) for scenario in scenarios]),
        "model": describe(list(models.items())),
        **describe({"estimands": list(estimands.items()), **asked}),
    }
    pilot = Pilot(simulator(scenarios[0]), seed)
    probes = [simulator(scenario).probe(seed, COMPARED) for scenario in scenarios]
    probes += [probe(model, partial(pilot.solved, name, model)) for name, model in models.items()]
    probes += [_probe_functions(pilot, *next(iter(models.items())), estimands)]
    return open_checkpoint(folder, run, np.concatenate(probes))


def _axis(name: str, values: Sequence[Any] | Mapping[str, Any]) -> dict[object, object]:
    """Return the values of one of the grid's parameters, by the labels that the table gives them."""
    if isinstance(values, Mapping) and values:
        return {str(label): value for label, value in values.items()}
    is_list = not isinstance(values, Mapping) and np.ndim(values) == 1
    plain = [value.item() if hasattr(value, "item") else value for value in values] if is_list else []
    if not all(isinstance(value, Hashable) for value in plain):
        raise NmarError(f"The table needs a label for each {name!r} of the grid. Give a dict of them by label.")
    if not plain or len(set(plain)) < len(plain):
        raise NmarError(f"grid must give {name!r} a list of distinct values, or a dict by label, not {values!r}.")
    plain = list(map(float, plain)) if any(isinstance(value, float) for value in plain) else plain
    return dict(zip(plain, plain, strict=True))


def _grid_points(scenario: Scenario, grid: Grid) -> list[tuple[dict[str, object], Scenario]]:
    """Return each combination of the grid's labels, with its scenario. An empty grid has one point."""
    axes = {name: _axis(name, values) for name, values in grid.items()}
    points = [dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())]
    return [
        (point, scenario.with_parameters(**{name: axes[name][at] for name, at in point.items()})) for point in points
    ]


@in_float64
def simulate(
    scenario: Scenario,
    models: Model | Mapping[str, Model],
    replicates: int = 1000,
    *,
    seed: int | None = None,
    mcse: Targets | None = None,
    grid: Grid | None = None,
    estimands: Mapping[str, Studied] | None = None,
    bootstrap: int | None = None,
    kind: InnerKind = "rao_wu",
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
        grid: Values of the scenario's parameters, each as a list, or as a dict by the labels that the table is to
            show. The study runs at every combination, with the same random numbers.
        estimands: Quantities by name, beside the outcome's mean and the parameters, as in
            {"gini": Quantity("gini")}.
        bootstrap: How many bootstrap replicates to run inside each replicate.
        kind: Their kind: "rao_wu", or one that draws from the fitted model.
        goodness_of_fit: How many replicates to run inside each one for the model's goodness-of-fit tests.
        robust: Also find each replicate's robust interval, for the models that estimate the outcome's coefficient.
        level: The intervals' level. A test rejects if its p-value is at most one minus this.
        checkpoint, executor, chunk_size, progress: As for `Fit.bootstrap`.

    Examples:
        >>> import nmar_jax as nj
        >>> scenario = nj.scenarios.HouseholdIncome(n=700)
        >>> study = nj.simulate(scenario, {"respondents": nj.RespondentMean()}, replicates=50, seed=1)
        >>> row = study.table.loc["respondents", "mean"]
        >>> print(f"bias {row['bias']:.0f}, coverage {row['coverage']:.2f}")
        bias -223, coverage 0.68
    """
    if not isinstance(scenario, Scenario):
        raise NmarError(
            f"simulate takes a Scenario first, not a {type(scenario).__name__}. Wrap a function in Scenario()."
        )
    models = checked_models(models)
    replicates = require_integer("replicates", replicates, 2)
    seed = checked_seed(saved_seed(checkpoint) if seed is None else seed)
    require_choice("kind", kind, get_args(InnerKind))
    if bootstrap is not None:
        bootstrap = require_integer("bootstrap", bootstrap, 2)
    if goodness_of_fit is not None:
        goodness_of_fit = require_integer("goodness_of_fit", goodness_of_fit, 2)
    level = require_level(level)
    targets = checked_targets(mcse)
    estimands = estimands or {}
    if not all(isinstance(estimand, Studied) for estimand in estimands.values()):
        raise NmarError(
            "estimands must map names to nmar_jax.Mean or nmar_jax.Regression, or to any nmar_jax.Quantity."
        )

    points, scenarios = map(list, zip(*_grid_points(scenario, grid or {}), strict=True))
    truths = population_truths(scenario, estimands)
    simulators = list(map(simulator, scenarios))
    options = Options(chunk_size, progress, executor)
    saved = None
    if checkpoint is not None:
        asked: dict[str, object] = {"bootstrap": bootstrap, "kind": kind}
        asked |= {"goodness_of_fit": goodness_of_fit, "level": level}
        saved = _open(checkpoint, scenarios, models, seed, estimands, asked)
    all_sizes = capacities(simulators, seed, tight=bool(bootstrap or goodness_of_fit))
    runs: list[Run] = []
    for point, varied, sizes in zip(points, simulators, all_sizes, strict=True):
        pilot = Pilot(varied, seed)
        request = Request(
            replicates, estimands, bootstrap, kind, goodness_of_fit, robust, truths, level, options, *sizes
        )
        setting = "".join(f"{key}={value}, " for key, value in point.items())
        finished = _run_point(pilot, models, request, targets, setting, saved, first_job=len(runs))
        runs += [replace(run, key=(*point.values(), *run.key)) for run in finished]
    return Study(runs, [*points[0], "model"], level, seed)
