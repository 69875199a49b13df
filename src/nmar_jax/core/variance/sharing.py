"""Sharing the weight of units whose eligibility is unknown among the others of their class, under any multiplicities.

The design weights already hold the survey's own factors. A replicate's differ, and the ratio goes into its
multiplicities, so that no model knows of this step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.pytrees import AnyArray, namespace, pytree, static
from nmar_jax.core.sums.terms import sums_by_code


@pytree
class Sharing:
    """A class's factor is the weight of all its units over that of the units whose eligibility is known."""

    classes: Int[AnyArray, " n"]
    counts: Float[AnyArray, " n"]
    """The multiplicities in the survey itself."""
    of_all: Float[AnyArray, " n"]
    """One unit's share of its class's design weight."""
    of_known: Float[AnyArray, " n"]
    """Its share of the weight of the class's known units, or zero if it is not one."""
    count: int = static()

    def ratios(self, sampled: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
        """Return each row's factor over the survey's own. It is NaN if a class has only unknown units left."""
        xp = namespace(self, sampled)
        whole, known = (sums_by_code(sampled * part, self.classes, self.count) for part in (self.of_all, self.of_known))
        ratio = xp.where(known != 0, whole / xp.where(known != 0, known, 1.0), xp.where(whole != 0, np.nan, 1.0))
        return ratio[self.classes]

    @property
    def slope(self) -> Float[AnyArray, " n"]:
        """The derivative of a class's ratio by each of its rows' multiplicities."""
        return self.of_all - self.of_known

    def totals(self, influence: Float[Array, "*k n"]) -> Float[Array, "classes *k"]:
        return jax.ops.segment_sum((influence * self.counts).T, self.classes, self.count)

    def added(self, influence: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Return what the factors add to the units' influences, which were found with the factors held fixed."""
        return self.totals(influence)[jnp.asarray(self.classes)].T * self.slope
