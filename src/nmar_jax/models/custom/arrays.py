"""The record of an estimator of one's own: its stages, and the units' values."""

from typing import Literal

from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.data.targets import Targets
from nmar_jax.models.custom.functions import OnAllRows

Row = dict[str, Array]


@pytree
class Stage:
    """One function, with the parameters that it determines. An estimator solves its stages in turn."""

    function: tuple[Frozen, ...] = static()
    """The first is for a respondent, and the second, unless they are left out, for a nonrespondent."""
    deviations: tuple[Frozen, ...] | None = static()
    kind: Literal["likelihood", "exact", "two_step", "iterated", "fixed"] = static()
    """The last three are ways to weigh surplus equations."""
    first: int = static()
    """The position of its first parameter."""
    tested: int = static()
    """How many of its parameters are zero under MAR."""
    profiles: bool = static()
    """Whether a start is improved by solving for the other parameters, with the tested ones held."""
    axes: Float[Array, "p p"]
    """Orthonormal directions of its parameters. Only the last `tested` of them move a tested one."""
    whitener: Float[Array, "k k"]
    """The matrix that rescales the user's equations."""
    starts: Float[Array, "s p"]
    origin: Float[Array, " p"]
    """Where the first of two steps takes its weights."""
    variances: Float[Array, " k"]
    """Under a fixed weighting, one over the weight of each rescaled equation."""
    ridge: Float[Array, ""]
    """What is added to the diagonal of the equations' covariance."""

    @property
    def own(self) -> slice:
        return slice(self.first, self.first + len(self.axes))

    @property
    def surplus(self) -> int:
        return len(self.whitener) - len(self.axes)

    @property
    def sees_all_rows(self) -> bool:
        return isinstance(self.function[0], OnAllRows)

    @property
    def estimates_weights(self) -> bool:
        return self.kind in ("two_step", "iterated")


@pytree
class CustomArrays:
    """The user's functions, and the values that each kind of unit has, by the user's names."""

    stages: tuple[Stage, ...]
    probability: Frozen | None = static()
    expectation: Frozen | None = static()
    size: int = static()
    """How many parameters the functions take, which includes those of any stages that are still to be added."""
    respondents: Row
    nonrespondents: Row | None
    absent: Array
    absent_weight: Array
    targets: Targets | None
    start: Array
    basis: Array
    """The matrix that takes the solver's parameters to the user's, less their start."""
    watched: Array
    """The matrix that takes the solver's parameters to the tested ones, in units of a moderate change."""
    is_smooth: Array
    """One, or zero if a function jumps, so that no derivative gives its sampling error."""
