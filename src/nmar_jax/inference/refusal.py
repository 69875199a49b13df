"""The error that a fit raises when no search ends in a solution."""

from typing import NoReturn

from nmar_jax.core.solution import Solution, Status
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.errors import ConvergenceError, DataError, IdentificationError
from nmar_jax.models.base import Prepared


def refuse(prepared: Prepared, problem: Problem, multiplicity: Multiplicity, found: list[Solution]) -> NoReturn:
    """Raise the error that best explains where the searches ended."""
    status = Status(int(found[0].status))
    if status is Status.INACCURATE:
        raise ConvergenceError(
            f"No trustworthy solution was found: {status.explanation}. The response model has a jump or a kink in "
            "the outcome, or depends on it very steeply. Use smooth terms, or Calibration or EmpiricalLikelihood."
        )
    prepared.explain_failure()
    if status is Status.INFEASIBLE and prepared.infeasible:
        raise DataError(prepared.infeasible)
    raise (IdentificationError if status is Status.SINGULAR else ConvergenceError)(
        f"No solution was found: {status.explanation}. This usually means that the response model is not "
        f"identified. {prepared.remedy}"
    )
