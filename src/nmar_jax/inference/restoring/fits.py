"""A fit's state in plain values, and the fit that a state gives. A state's names are part of the saved format."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.statistics import Estimand
from nmar_jax.data.survey import Survey, checked, sharing_totals, with_checked
from nmar_jax.errors import NmarError, warn
from nmar_jax.inference.diagnosis.boundary import infinite_parameters
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.inference.estimands.builder import EstimandBuilder, has_mean
from nmar_jax.inference.fit import Fit, fit
from nmar_jax.inference.posterior.imputed_fit import ImputedFit, chains_and_outcomes
from nmar_jax.inference.restoring.earlier import EarlierChains, EarlierSearch
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model
from nmar_jax.models.chain.model import Chain, steps_of
from nmar_jax.models.chain.stored import restored_steps, stored_steps
from nmar_jax.replicate.checkpoints.fingerprint import CODE, describe


class Search(TypedDict):
    """Where the solver ended, in its own basis. If it no longer holds, the model is fitted again."""

    solutions: list[dict[str, Any]]
    nodes: int
    residual: float
    may_absorb: NotRequired[bool]
    """Absent if it comes from a release whose basis was always triangular."""


class Chains(TypedDict):
    """The parameters' draws, and the imputations, which differ from the first only in some units."""

    seed: int
    rows: np.ndarray
    reported: np.ndarray
    divergences: int | None
    first: np.ndarray
    varies: np.ndarray
    imputed: np.ndarray


class FitState(TypedDict):
    """All that a fit is built from, and the values by which it is recognised."""

    model: Model
    survey: Survey
    trim: NotRequired[float | None]
    steps: NotRequired[list[dict[str, Any]]]
    """Absent if there are none, or if `trim` is the only one."""
    values: NotRequired[dict[str, float]]
    search: NotRequired[Search]
    chains: NotRequired[Chains]


class Restored(NamedTuple):
    """A fit built from a state. It was refitted if its solution no longer held, and its estimates may have changed."""

    fit: Fit | ImputedFit
    was_refitted: bool = False
    has_changed: bool = False


def _values(solved: SolvedModel) -> dict[str, float]:
    """Return the outcome's mean, and the reported parameters that are finite."""
    values = {}
    finite = ~infinite_parameters(solved)
    if has_mean(solved.sample, solved.prepared):
        asked = EstimandBuilder(solved.sample, solved.prepared)
        values["mean"] = solved.evaluate(asked.statistic(Estimand, asked.expression(None))).item()
    parameters = zip(solved.prepared.labels, solved.described.reported.tolist(), finite, strict=True)
    return values | {"/".join(label): value for label, value, is_finite in parameters if is_finite}


@in_float64
def fit_state(result: Fit | ImputedFit) -> FitState:
    state = FitState(model=result.model, survey=result.survey)
    if isinstance(result, ImputedFit):
        chains, outcomes = chains_and_outcomes(result)
        varies = np.any(outcomes != outcomes[0], axis=0)
        state["chains"] = Chains(
            seed=result.seed,
            rows=chains.rows,
            reported=chains.reported,
            divergences=chains.divergences,
            first=outcomes[0],
            varies=varies,
            imputed=outcomes[:, varies],
        )
        return state
    solved = solved_model(result)
    found = [
        {name: np.asarray(part) for name, part in one._asdict().items()} for one in solved.solutions + solved.dead_ends
    ]
    state["search"] = Search(
        solutions=found, nodes=solved.problem.nodes, residual=result.diagnostics.residual, may_absorb=True
    )
    state["values"] = _values(solved)
    return cast(FitState, state | stored_steps(steps_of(solved.prepared)))


def _difference(saved: dict[str, float], result: Fit) -> str | None:
    """Describe the first value that has changed. One that only one side has may just have been renamed."""
    now = _values(solved_model(result))
    for name in saved:
        if name in now and not np.isclose(now[name], saved[name], rtol=1e-5, atol=1e-8, equal_nan=True):
            return f"{name!r} was {saved[name]:.7g}, and is now {now[name]:.7g}"
    return None


@in_float64
def restored_fit(state: FitState) -> Restored:
    model = state["model"]
    survey = sharing_totals(state["survey"])
    survey = with_checked(survey, replace(checked(survey), is_restored=True))
    if "chains" in state:
        chains = state["chains"]
        outcomes = np.tile(chains["first"], (len(chains["imputed"]), 1))
        outcomes[:, chains["varies"]] = chains["imputed"]
        kept = EarlierChains(chains["seed"], chains["rows"], chains["reported"], chains["divergences"], outcomes)
        return Restored(fit(model, survey, solver=kept))

    search = state["search"]
    chain = Chain(model, restored_steps(state))
    # A solution from a release with another parametrisation may not even have the right shape.
    with suppress(NmarError, TypeError, ValueError, IndexError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        solutions = [Solution(**one) for one in search["solutions"]]
        earlier = EarlierSearch(solutions, search["nodes"], is_triangular="may_absorb" not in search)
        result = cast(Fit, fit(chain, survey, solver=earlier))
        is_solved = result.diagnostics.residual <= max(10 * search["residual"], 1e-9)
        if is_solved and not _difference(state["values"], result):
            return Restored(result)

    result = cast(Fit, fit(chain, survey))
    difference = _difference(state["values"], result)
    if difference:
        if CODE in str(describe(model)) or not type(model).__module__.startswith("nmar_jax."):
            raise NmarError(
                f"The model does not give the estimates that were kept: {difference}. Give the same functions as then, "
                "with the same values in any variables that they read."
            )
        warn(f"This release fits the model otherwise than the one that kept it: {difference}. The new fit is used.")
    return Restored(result, was_refitted=True, has_changed=difference is not None)
