"""Choosing and checking the replicates of a bootstrap or a jackknife."""

import secrets
from typing import Literal, get_args

import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import RespondentMasses
from nmar_jax.core.variance.design import beyond_jackknife
from nmar_jax.data.units import one_row_per_unit
from nmar_jax.errors import NmarError, require_choice, require_integer, warn
from nmar_jax.inference.replicates.resampling_plans import Parametric, ResamplingPlan, by_replicate_weights, resample
from nmar_jax.inference.replicates.result import Replicates
from nmar_jax.inference.replicates.resuming import Resumable
from nmar_jax.inference.replicates.weights import require_weights
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Prepared
from nmar_jax.replicate.checkpoints.migration import described_default_kind
from nmar_jax.replicate.resampling.schemes import bootstrap_scheme, jackknife_scheme, multinomial_scheme

DEFAULT_REPLICATES = 1000

BootstrapKind = Literal["units", "rao_wu", "replicate_weights", "conditional", "unconditional", "multinomial"]
WeightsKind = Literal["units", "rao_wu", "replicate_weights", "multinomial", "jackknife"]

FROM_MODEL = {
    "conditional": "RespondentsLikelihood",
    "unconditional": "RespondentsLikelihood",
    "multinomial": "RespondentsEL",
}
"""The kinds that draw from the fitted model, each with a model that has it."""


def checked_seed(seed: int | None) -> int:
    """Return the user's seed after checking it, or a random one for None."""
    seed = secrets.randbits(32) if seed is None else require_integer("seed", seed, 0)
    if seed >= 2**63:
        raise NmarError(f"seed must be below 2**63, not {seed}.")
    return seed


def default_kind(solved: SolvedModel) -> BootstrapKind:
    if solved.survey.replicate_weights is not None:
        return "replicate_weights"
    return "units" if solved.survey.sampling.is_simple else "rao_wu"


def require_kind(kind: str, prepared: Prepared) -> None:
    if kind in FROM_MODEL and kind not in prepared.bootstraps:
        raise NmarError(f"This model has no bootstrap of kind {kind!r}. Leave kind= out, or fit {FROM_MODEL[kind]}.")


def random_plan(solved: SolvedModel, kind: str, count: int, seed: int) -> ResamplingPlan:
    """Return the plan for `count` random replicates of any kind of bootstrap but "replicate_weights"."""
    sample, law = solved.sample, solved.prepared.law
    if kind in FROM_MODEL:
        sample.require_no_reference("Drawing from the model", "Use bootstrap() or test_overidentification().")
    require_kind(kind, solved.prepared)
    _warn_if_design_is_ignored(solved, kind)
    if kind == "unconditional" and law is not None:
        law.require_on(sample.table, sample.active)
    if kind in ("conditional", "unconditional"):
        return Parametric(solved, count, None, kind == "conditional", seed)
    if kind == "multinomial":
        one_row_per_unit(sample)
        masses = solved.evaluate(RespondentMasses())[: solved.respondents]
        scheme = multinomial_scheme(masses, sample.multiplicity.sampled, solved.program, seed=seed, count=count)
    else:
        design = solved.sampling_design(as_simple=kind == "units")
        rescale = kind == "rao_wu"
        scheme = bootstrap_scheme(design, solved.respondents, solved.program, rescale=rescale, seed=seed, count=count)
    return resample(solved, scheme)


@in_float64
def bootstrap(solved: SolvedModel, count: int | None, seed: int | None, kind: str | None, run: Resumable) -> Replicates:
    is_default = kind is None
    if kind is None:
        kind = default_kind(solved)
    require_choice("kind", kind, get_args(BootstrapKind))
    if kind == "replicate_weights":
        return _from_replicate_weights(solved, count, run)
    count = DEFAULT_REPLICATES if count is None else require_integer("replicates", count, 2)
    seed = checked_seed(run.seed(seed))
    plan = random_plan(solved, kind, count, seed)
    if kind in FROM_MODEL and solved.survey.sampling.is_poisson:
        warn(
            f"Replicates of kind {kind!r} keep the sample's size fixed, so under Poisson sampling the errors of "
            "totals, and of whatever rests on that size, are too small. Leave kind= out to respect the design."
        )
    described = described_default_kind(solved.survey, kind) if is_default else kind
    return Replicates(plan, kind, run.opened(kind, task="bootstrap", kind=described, seed=seed), seed=seed)


def _from_replicate_weights(solved: SolvedModel, count: int | None, run: Resumable) -> Replicates:
    given = solved.survey.replicate_weights
    if given is None:
        solved.sample.require_no_reference("This kind", "Leave kind= out, which uses its replicate weights too.")
        raise NmarError("This survey has no replicate weights. Name them in Survey(replicate_weights=[...]).")
    if count not in (None, len(given.scale)):
        raise NmarError(
            f"The survey has {len(given.scale)} replicate weights, not {count!r}. Call bootstrap() without a number "
            "to use them all."
        )
    plan = by_replicate_weights(solved)
    kind = "replicate_weights"
    return Replicates(plan, kind, run.opened(kind, task="bootstrap", kind=kind))


@in_float64
def jackknife(solved: SolvedModel, run: Resumable) -> Replicates:
    _warn_if_design_is_ignored(solved, "jackknife")
    design = solved.sampling_design()
    plan = resample(solved, jackknife_scheme(design, solved.respondents, solved.program))
    if plan.count < 2:
        raise NmarError("Every stratum was sampled in full, so the jackknife has nothing to drop. Use bootstrap().")
    return Replicates(plan, "jackknife", run.opened("jackknife", task="jackknife"), omitted=beyond_jackknife(design))


def replicate_weights(
    solved: SolvedModel, count: int | None, seed: int | None, kind: str | None, run: Resumable
) -> pd.DataFrame:
    require_weights(solved, kind)
    if kind is not None:
        require_choice("kind", kind, get_args(WeightsKind))
    if kind != "jackknife":
        return bootstrap(solved, count, seed, kind, run).replicate_weights()
    if count is not None or seed is not None:
        raise NmarError("The design fixes the jackknife's replicates. Leave their number and seed= out.")
    return jackknife(solved, run).replicate_weights()


def _warn_if_design_is_ignored(solved: SolvedModel, kind: str) -> None:
    sampling, given = solved.survey.sampling, solved.survey.replicate_weights
    if kind in FROM_MODEL:
        if sampling.cluster is not None or given is not None:
            warn(f"Replicates of kind {kind!r} draw units independently, so they leave out any effect of clustering.")
    elif (kind == "units" and not sampling.is_simple) or (sampling.first_sample.is_simple and given is not None):
        warn(
            f"Replicates of kind {kind!r} treat this survey as a simple random sample, so their standard errors may "
            "be wrong. Call bootstrap() without kind= to respect its design."
        )
