"""Choosing and checking the replicates of a bootstrap or a jackknife."""

import secrets
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import RespondentMasses
from nmar_jax.core.system import Problem
from nmar_jax.data.units import one_row_per_unit
from nmar_jax.errors import NmarError, require_choice, require_integer, warn
from nmar_jax.inference.replicates.resampling_plans import Parametric, ResamplingPlan, resample
from nmar_jax.inference.replicates.result import Replicates
from nmar_jax.inference.replicates.resuming import Resumable
from nmar_jax.inference.replicates.weights import require_weights
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Prepared
from nmar_jax.replicate.checkpoints.revisions import Revision, revised
from nmar_jax.replicate.resampling.schemes import bootstrap_scheme, given_scheme, jackknife_scheme, multinomial_scheme
from nmar_jax.replicate.running.runner import Options

DEFAULT_REPLICATES = 1000

FROM_MODEL = {
    "conditional": "RespondentsLikelihood",
    "unconditional": "RespondentsLikelihood",
    "multinomial": "RespondentsEL",
}
"""The kinds that draw from the fitted model, each with a model that has it."""


def checked_seed(seed: int | None) -> int:
    seed = secrets.randbits(32) if seed is None else require_integer("seed", seed, 0)
    if seed >= 2**63:
        raise NmarError(f"seed must be below 2**63, not {seed}.")
    return seed


def default_kind(solved: SolvedModel) -> str:
    if solved.survey.replicate_weights is not None:
        return "replicate_weights"
    return "units" if solved.survey.sampling.is_simple else "rao_wu"


def require_kind(kind: str, prepared: Prepared) -> None:
    if kind in FROM_MODEL and kind not in prepared.bootstraps:
        raise NmarError(f"This model has no bootstrap of kind {kind!r}. Leave kind= out, or fit {FROM_MODEL[kind]}.")


def random_plan(solved: SolvedModel, kind: str, count: int, seed: int) -> ResamplingPlan:
    if kind in FROM_MODEL:
        solved.sample.require_no_reference("Drawing from the model", "Use bootstrap() or test_overidentification().")
    require_kind(kind, solved.prepared)
    _warn_if_design_is_ignored(solved, kind)
    sample, law = solved.sample, solved.prepared.law
    if kind == "multinomial":
        one_row_per_unit(sample)
        masses = solved.evaluate(RespondentMasses())[: solved.respondents]
        return resample(
            solved, multinomial_scheme(masses, sample.multiplicity.sampled, solved.program, seed=seed, count=count)
        )
    if kind in FROM_MODEL:
        if kind == "unconditional" and law is not None:
            law.require_on(sample.table, sample.active)
        return Parametric(solved, count, None, kind == "conditional", seed)
    design = solved.sampling_design(as_simple=kind == "units")
    rescale = kind == "rao_wu"
    return resample(
        solved, bootstrap_scheme(design, solved.respondents, solved.program, rescale=rescale, seed=seed, count=count)
    )


@in_float64
def bootstrap(solved: SolvedModel, count: int | None, seed: int | None, kind: str | None, run: Resumable) -> Replicates:
    sampling, is_default = solved.survey.sampling, kind is None
    given, kind = solved.survey.replicate_weights, default_kind(solved) if kind is None else kind
    require_choice("kind", kind, ("units", "rao_wu", "replicate_weights", *FROM_MODEL))
    if kind != "replicate_weights":
        count = DEFAULT_REPLICATES if count is None else require_integer("replicates", count, 2)
        seed = checked_seed(run.seed(seed))
        plan = random_plan(solved, kind, count, seed)
        if kind in FROM_MODEL and sampling.is_poisson:
            warn(
                f"Replicates of kind {kind!r} keep the sample's size fixed, so under Poisson sampling the errors of "
                "totals, and of whatever rests on that size, are too small. Leave kind= out to respect the design."
            )
        # A scenario's sample that now says it is Poisson had "units" as its default, and its folders must still open.
        stored = "units" if is_default and not sampling.has_structure else kind
        return Replicates(plan, kind, _opened(run, kind, task="bootstrap", kind=stored, seed=seed), seed=seed)
    if given is None:
        solved.sample.require_no_reference("This kind", "Leave kind= out, which uses its replicate weights too.")
        raise NmarError("This survey has no replicate weights. Name them in Survey(replicate_weights=[...]).")
    if count not in (None, len(given.scale)):
        raise NmarError(
            f"The survey has {len(given.scale)} replicate weights, not {count!r}. Call bootstrap() without a number "
            "to use them all."
        )
    plan = resample(solved, given_scheme(given, solved.respondents, solved.program))
    return Replicates(plan, kind, _opened(run, kind, task="bootstrap", kind=kind))


@in_float64
def jackknife(solved: SolvedModel, run: Resumable) -> Replicates:
    _warn_if_design_is_ignored(solved, "jackknife")
    design = solved.sampling_design()
    plan = resample(solved, jackknife_scheme(design, solved.respondents, solved.program))
    if plan.count < 2:
        raise NmarError("Every stratum was sampled in full, so the jackknife has nothing to drop. Use bootstrap().")
    return Replicates(plan, "jackknife", _opened(run, "jackknife", task="jackknife"), omitted=design.beyond_stages())


def replicate_weights(
    solved: SolvedModel, count: int | None, seed: int | None, kind: str | None, run: Resumable
) -> pd.DataFrame:
    require_weights(solved, kind)
    if kind is not None:
        require_choice("kind", kind, ("units", "rao_wu", "replicate_weights", "multinomial", "jackknife"))
    if kind != "jackknife":
        return bootstrap(solved, count, seed, kind, run).replicate_weights()
    if count is not None or seed is not None:
        raise NmarError("The design fixes the jackknife's replicates. Leave their number and seed= out.")
    return jackknife(solved, run).replicate_weights()


def _opened(run: Resumable, scheme: str, **described: object) -> Options:
    """The run's options, with any checkpoint kept clear of replicates that were computed under an older design."""
    options, survey, revision = run.opened(**described), run.solved.survey, Revision.NONE
    if options.checkpoint is None:
        return options
    if survey.without_fpc is not None and not np.array_equal(survey.without_fpc[0], survey.sample.weights):
        revision |= Revision.IMPLIED_WEIGHTS
    if survey.sample.in_reference is not None and _holds_another(run.solved.problem):
        revision |= Revision.REFERENCE_WEIGHTS
    if scheme in ("rao_wu", "jackknife"):
        if survey.sampling.is_poisson:
            revision |= Revision.POISSON_DRAWS
        if any(
            stage.centring is not None for stage in run.solved.sampling_design().stages[survey.sampling.is_poisson :]
        ):
            revision |= Revision.OVERALL_CENTRING
    elif scheme in ("units", "replicate_weights") and survey.sampling.is_poisson:
        revision |= Revision.RANDOM_SIZE
    return replace(options, checkpoint=revised(options.checkpoint, revision))


def _holds_another(problem: Problem) -> bool:
    parts = jax.tree.leaves(problem.arrays, is_leaf=lambda part: isinstance(part, Problem))
    return any(isinstance(part, Problem) for part in parts)


def _warn_if_design_is_ignored(solved: SolvedModel, kind: str) -> None:
    sampling, given = solved.survey.sampling, solved.survey.replicate_weights
    if kind in FROM_MODEL:
        if sampling.cluster is not None or given is not None:
            warn(f"Replicates of kind {kind!r} draw units independently, so they leave out any effect of clustering.")
    elif (kind == "units" and not sampling.is_simple) or (sampling.is_simple and given is not None):
        warn(
            f"Replicates of kind {kind!r} treat this survey as a simple random sample, so their standard errors may "
            "be wrong. Call bootstrap() without kind= to respect its design."
        )
