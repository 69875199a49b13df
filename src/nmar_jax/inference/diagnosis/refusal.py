"""The error that a fit raises when no search ends in a solution."""

from typing import NoReturn

import jax
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.programs import program
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.errors import ConvergenceError, DataError, IdentificationError, listing
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.holding import NO_INSTRUMENT_NEEDED

_STILL_MOVING = (Status.ITERATION_LIMIT, Status.STALLED, Status.SINGULAR)


@program
def _reported(problem: Problem, multiplicity: Multiplicity, params: Array) -> tuple[Array, Array, Array]:
    system = problem.bind(multiplicity)
    return system.reported(params), jax.jacrev(system.reported)(params), abilities.lacks_instrument(system)


def _from_dead_end(prepared: Prepared, problem: Problem, multiplicity: Multiplicity, dead_end: Solution) -> str:
    """Return sentences on what a failed search was doing when it stopped, and on the remedy."""
    reported, jacobian, lacks_instrument = jax.device_get(_reported(problem, multiplicity, dead_end.params))
    terms = [term for _, term in prepared.labels]
    sentences = []
    if lacks_instrument:
        tied = listing([terms[at] for at in prepared.nonignorable])
        sentences.append(f"The model has no instrument for {tied}, so is identified by its functional forms at best.")
    # Each parameter's share in the last step, whatever its units. An intercept merely follows the slopes.
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(np.abs(jacobian @ dead_end.step) / np.linalg.norm(jacobian, axis=1), posinf=0.0)
    shares *= [term != "Intercept" for term in terms]
    if int(dead_end.status) in _STILL_MOVING and shares.any():
        moving = [at for at in np.argsort(-shares)[:4] if shares[at] > shares.max() / 3]
        where = ", ".join(f"{'/'.join(prepared.labels[at])} (at {reported[at]:.6g})" for at in moving)
        sentences.append(f"The search could not settle {where}.")
    if not lacks_instrument:
        sentences.append("Either the model does not suit the data, or it is not identified.")
    return " ".join([*sentences, prepared.advice.remedy])


def refuse(prepared: Prepared, problem: Problem, multiplicity: Multiplicity, found: list[Solution]) -> NoReturn:
    """Raise the error that best explains where the searches ended."""
    status = Status(int(found[0].status))
    if status is Status.INACCURATE:
        tied = [term for block, term in (prepared.labels[at] for at in prepared.nonignorable) if block == "response"]
        cause = (
            f"The response model has a jump or a kink in the outcome, or depends on it very steeply, through "
            f"{listing(tied)}. Use smooth terms"
            if tied
            else "The fitted law is too wide or too sharply cut off. Use fewer terms or another scale for the outcome"
        )
        raise ConvergenceError(
            f"No trustworthy solution was found: {status.explanation}. {cause}, or Calibration or EmpiricalLikelihood."
        )
    prepared.advice.explain_failure()
    if status is Status.INFEASIBLE and prepared.advice.infeasible:
        raise DataError(prepared.advice.infeasible)
    known = prepared.advice.cause(found[0])
    # This status stands for two things, so a known cause replaces its explanation.
    opening = "No solution was found" + ("" if known and status is Status.INFEASIBLE else f": {status.explanation}")
    cause = known or _from_dead_end(prepared, problem, multiplicity, found[0])
    if prepared.held is not None and prepared.nonignorable and status is not Status.INFEASIBLE:
        cause += f" {NO_INSTRUMENT_NEEDED}"
    raise (IdentificationError if status is Status.SINGULAR else ConvergenceError)(f"{opening}. {cause}")
