"""The record of an estimator of one's own: its stages, and the units' values."""

from typing import Literal

from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.sums.index_sums import Columns
from nmar_jax.data.targets import Targets
from nmar_jax.models.custom.functions import OnAllRows

SAMPLED_SHARE = "_sampled_share"
"""The name under which `Stage.of_unit` finds the number sampled over the population's size."""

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
    by_index: bool = static()
    """Whether its sums go through the functions' linear indices, which makes their Jacobian cheap."""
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

    def of_unit(self, side: int, arguments: tuple[Array, ...], unit: Row) -> Float[Array, ""]:
        """Return the number whose gradients are a unit's part in the equations, all on the user's scale.

        The arguments are the parameters, the equations' multipliers, and any parameters at which V is taken. With all
        three, the number is the unit's part in multipliers' gaps - multipliers' V multipliers / 2.
        """
        params, multipliers, *weighed_at = arguments
        given = {name: value for name, value in unit.items() if name != SAMPLED_SHARE}
        values = self.function[side](params, given, {})
        if self.kind == "likelihood":
            return -values[0]
        if not weighed_at:
            return multipliers @ values
        spread = multipliers @ (self.deviations or self.function)[side](*weighed_at, given, {})
        return multipliers @ values - unit[SAMPLED_SHARE] * unit["weight"] * spread**2 / 2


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
    columns: tuple[Columns, ...]
    """Each side's vectors again, if a stage is summed by index."""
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
