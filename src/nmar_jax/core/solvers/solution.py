"""Every solver returns a `Solution`. Failure is a value in it, so that it survives `jit` and `vmap`."""

from enum import IntEnum
from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int


class Status(IntEnum):
    """How a solver ended. The first two are usable. Checkpoints store these numbers."""

    CONVERGED = 0
    BOUNDARY = 1
    ITERATION_LIMIT = 2
    STALLED = 3
    SINGULAR = 4
    INFEASIBLE = 5
    INACCURATE = 6
    UNUSABLE = 7
    ABSURD = 8
    UNCALIBRATED = 9

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "the solver converged",
    Status.BOUNDARY: "the weights converged while some response probabilities went to one",
    Status.ITERATION_LIMIT: "the coefficients kept moving, so the equations may have no finite solution",
    Status.STALLED: "no step improved the fit, so the equations may have no solution",
    Status.SINGULAR: "the equations do not determine every coefficient",
    Status.INFEASIBLE: "no positive weights on the respondents meet the constraints, or a later stage has no solution",
    Status.INACCURATE: "the integrals over the outcome could not be computed accurately",
    Status.UNUSABLE: "the data leave a term undefined, or their categories do not suit the model",
    Status.ABSURD: "the equations hold only where the weights add up to far more than the population",
    Status.UNCALIBRATED: "the weights cannot be calibrated, as when a level is empty or a bound is too tight",
}


class Solution(NamedTuple):
    """Where a solver ended, and how."""

    params: Float[Array, " p"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    step: Float[Array, " p"]
    """The last step proposed. On the boundary it points to where the coefficients run off."""
    value: Float[Array, ""]
    """The objective, or for a root the largest equation value at the last evaluation."""
    orientation: Float[Array, ""]
    """The sign of the Jacobian's determinant, which tells a root from its neighbours. Zero after a descent."""

    @property
    def usable(self) -> Array:
        return self.status <= Status.BOUNDARY
