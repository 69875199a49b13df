"""The contract of a step that changes the respondents' weights after the model has adjusted them.

A step is a differentiable function of the weights and the multiplicities, and finds whatever it needs itself. So it
adds no parameter to the model, and every variance and replicate that uses the weights counts it.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from jax import Array
from jaxtyping import Float


class Weighted(NamedTuple):
    """The weights at one point of a chain, with the sample that they belong to."""

    weights: Float[Array, " r"]
    """Of one unit in each respondent's row. NaN throughout if a step had no solution."""
    counts: Float[Array, " r"]
    """The respondents' multiplicities."""
    sampled: Float[Array, " n"]
    """Every row's design weight times its multiplicity."""
    size: Float[Array, ""]
    """The population size."""


class Step(ABC):
    """A function from one set of weights to the next."""

    @abstractmethod
    def __call__(self, before: Weighted) -> Weighted: ...

    @property
    def rank(self) -> int:
        """Roughly how many sums over all the rows the step passes on to each weight."""
        return 0

    def size(self, before: Array) -> Array:
        """Return the population size after this step, which may know it better."""
        return before
