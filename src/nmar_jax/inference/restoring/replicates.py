"""Replicates' state in plain values, and the replicates that a state gives. Its names are part of the saved format."""

from typing import NotRequired, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import System
from nmar_jax.errors import ReplicateWarning, warn
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.inference.fit import Fit
from nmar_jax.inference.replicates.bootstrap import bootstrap, jackknife
from nmar_jax.inference.replicates.result import Replicates, plan_and_results
from nmar_jax.inference.replicates.resuming import Resumable
from nmar_jax.replicate.checkpoints.migration import turned
from nmar_jax.replicate.refit import Remeasure
from nmar_jax.replicate.resampling.sources import cells
from nmar_jax.replicate.running.job import Results
from nmar_jax.replicate.running.runner import Options

CHECKED = 8
"""How many replicates are drawn again, to see that they are still those that were solved."""

SOLVED = 1e-5
"""Equations are of order one. On other draws of n units, they would miss zero by about one over the root of n."""


class ReplicatesState(TypedDict):
    """How replicates were drawn, and each one's parameters, status and mean."""

    kind: str
    seed: int | None
    results: Results
    may_absorb: NotRequired[bool]
    """Absent if they come from a release whose basis was always triangular."""


@pytree
class _Residual(Statistic):
    def __call__(self, system: System, params: Array) -> Array:
        return jnp.max(jnp.abs(system.equations(params)), initial=0.0)[None]


def replicates_state(replicates: Replicates) -> ReplicatesState:
    _, results = plan_and_results(replicates)
    return ReplicatesState(kind=replicates.kind, seed=replicates.seed, results=results, may_absorb=True)


def _residual(replicates: Replicates) -> float:
    """Return how far the median of the first few replicates is from solving its equations, on the data drawn now."""
    plan, results = plan_and_results(replicates)
    if plan.count != len(replicates) or results["params"].shape[1] != len(plan.solved.solution.params):
        return np.inf
    quick, careful = plan.sources(_Residual())
    usable = results["status"] <= Status.BOUNDARY
    size = min(CHECKED, Options().chunk_for(cells(quick), CHECKED, results["params"].shape[1]))
    first = np.argsort(results["status"], kind="stable")[: min(size, usable.sum())]
    job = Remeasure(quick, careful, results["params"], results["slow"] & usable, size)
    return float(np.median(job(first)["values"]))


@in_float64
def restored_replicates(result: Fit, state: ReplicatesState, has_changed: bool = False) -> Replicates:
    """Build a fit's replicates from their state, or compute them again if that is stale or the fit `has_changed`."""

    def run(finished: Results | None) -> Replicates:
        solved = solved_model(result)
        resumable = Resumable(result.model, solved, Options(finished=finished), None)
        if state["kind"] == "jackknife":
            found = jackknife(solved, resumable)
        else:
            count = None if state["seed"] is None else len(state["results"]["status"])
            found = bootstrap(solved, count, state["seed"], state["kind"], resumable)
        found.fit = result
        return found

    if not has_changed:
        results, triangular = state["results"], solved_model(result).prepared.triangular_basis
        if "may_absorb" not in state and triangular is not None:
            results = results | {"params": turned(results["params"], triangular())}
        replicates = run(results)
        if _residual(replicates) < SOLVED:
            return replicates
    warn(
        "The kept replicates do not solve the model on the data that this release draws for them, so they are "
        "computed again from their seed. Save the result to keep the new ones.",
        ReplicateWarning,
    )
    return run(None)
