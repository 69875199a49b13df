"""A system whose rows count by one multiplicity, while its model is fitted to another.

Where the two are equal it gives what the plain system gives. Its derivatives tell a row's effect on its own domain from
its effect on every domain, which passes through the model.
"""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Given, HasLaw, HasOwnMasses
from nmar_jax.core.distributions.laws import Law
from nmar_jax.core.system import Multiplicity, Problem, System


class FitsByGroup(System):
    """A system that fits each of many groups to its own rows, in closed form."""

    @abstractmethod
    def with_groups_on(self, multiplicity: Multiplicity) -> System:
        """Bind the problem to another multiplicity, but keep whatever this system's groups have in common."""

    @classmethod
    def reported_positions(cls, problem: Problem) -> Int[np.ndarray, "g k"] | None:
        """Return where each group's parameters are among the reported ones, or None unless that covers them all."""
        return None


class SolvesByLevel(System):
    """A system whose last parameters each set the weights in one level, and are determined mostly by its rows."""

    levels: int
    """How many there are, which may be none."""

    @abstractmethod
    def through_own_level(self, params: Array, by_params: Float[Array, " p"], by_scale: Array) -> Multiplicity:
        """Return the part of a result's derivative that passes from each row through its own level's parameter.

        It is linear in the result's derivatives by the parameters, and by a factor on all the weights. The rest of the
        derivative through the parameters should have a low rank.
        """


class Recounted(HasLaw, HasOwnMasses):
    """A view of the system `shared` for statistics, in which the rows count by `own`.

    If the system fits by group, each group is fitted to the multiplicity `grouped`.
    """

    def __init__(self, shared: System, own: Multiplicity, grouped: Multiplicity) -> None:
        super().__init__(shared.problem, own)
        self.size = shared.size
        self.shared = shared
        self.model = shared.with_groups_on(grouped) if isinstance(shared, FitsByGroup) else shared

    def _recounted(self, values: Float[Array, " r"]) -> Float[Array, " r"]:
        """Replace the model's multiplicity by the rows' own, in values that have it as a factor."""
        counts = self.model.multiplicity.responded
        return values * self.multiplicity.responded / jnp.where(counts != 0, counts, 1.0)

    def weights(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self._recounted(self.model.weights(params))

    def inverse_probabilities(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self._recounted(abilities.inverse_probabilities(self.model, params))

    def masses(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self._recounted(abilities.masses(self.model, params))

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self.model.adjustments(params)

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self.model.response_odds(params)

    def law(self, params: Float[Array, " p"], rows: PyTree, given: Given) -> Law:
        return abilities.law(self.model, params, rows, given)

    def starts(self) -> Float[Array, "s q"]:
        return self.shared.starts()

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.shared.equations(params)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        return self.model.reported(params)


def shared_by_domains(system: System) -> System:
    """Return the system from which a statistic should estimate what all its domains use, such as a poverty line."""
    return system.shared if isinstance(system, Recounted) else system
