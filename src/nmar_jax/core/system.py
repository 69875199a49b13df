"""The contract between a model and everything that uses one.

A `Problem` holds a model's arrays. Bound to a `Multiplicity` it gives a `System`: pure functions of the parameters.
The fit, its standard errors and every replicate call those same functions, and differ only in the multiplicity.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.descent import Local
from nmar_jax.core.trimming import trim


class Multiplicity(NamedTuple):
    """How often each row counts. Respondents come first, and padding counts zero times.

    A respondent has two entries, equal in the data. The derivative by both is the effect of sampling the unit, and
    by the second alone the effect of its responding.
    """

    sampled: Any
    """One per row."""
    responded: Any
    """One per respondent."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A model's arrays on one data set. Problems with equal static fields and shapes share compiled programs."""

    system: type[System] = field(metadata={"static": True})
    options: Hashable = field(metadata={"static": True})
    design_weight: Any
    """One per row."""
    population_size: Any
    """A scalar, or None if the design weights estimate it."""
    sample: Any = None
    """Arrays with one row per row of the survey."""
    respondents: Any = None
    """Arrays with one row per respondent."""
    shared: Any = None
    """Arrays without rows."""
    weight_cap: Any = None
    """Trim the weights at this multiple of their mean."""

    def bind(self, multiplicity: Multiplicity) -> System:
        return self.system(self, multiplicity)


class Weighting(NamedTuple):
    """What estimands are computed from."""

    weights: Float[Array, " r"]
    """Adjusted for nonresponse, trimmed, and multiplied by the multiplicities."""
    population_size: Float[Array, ""]


class System(ABC):
    """A model's equations under one multiplicity. The constructor does the work that no parameter affects.

    Parameters are the free coefficients, on standardised columns, followed by any that can be profiled out.
    """

    response_is_random: ClassVar[bool] = True
    """False treats the respondents as a fixed domain, to which a finite-population correction applies in full."""

    covers_nonrespondents: ClassVar[bool] = False
    """Whether `response_odds` has an entry for every row."""

    objective_ranks_solutions: ClassVar[bool] = True
    """False if the objective's values at two solutions cannot be compared. The likeliest start then decides."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        self.problem = problem
        self.multiplicity = multiplicity
        self.respondent_weight = problem.design_weight[: len(multiplicity.responded)]
        self.sampled = multiplicity.sampled * problem.design_weight
        self.responded = multiplicity.responded * self.respondent_weight
        self.size = self.sampled.sum() if problem.population_size is None else problem.population_size

    @abstractmethod
    def starts(self) -> Float[Array, "s q"]:
        """Free coefficients to search from, the likeliest first."""

    @abstractmethod
    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        """The estimating equations, scaled to be of order one."""

    @abstractmethod
    def objective(self, free: Float[Array, " q"], metric: Any) -> Local:
        """A function whose descent leads to the wanted root, on the scale of minus a log-likelihood per unit."""

    def metric(self, free: Float[Array, " q"]) -> Any:
        """A part of the objective that is held fixed within a step, if there is one."""
        return None

    @abstractmethod
    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " known"]:
        """(1 - rho) / rho for the respondents, or for all rows if the model gives that."""

    @abstractmethod
    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        """The parameters that the user sees, on the user's scale."""

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """The factors that adjust the respondents' design weights for nonresponse."""
        return 1 + self.response_odds(params)[: len(self.responded)]

    def contrasts(self, params: Float[Array, " p"]) -> dict[str, Array]:
        """Vectors to be tested against zero, by name: "overidentification" and "identification".

        Their variances take the parameters as fixed.
        """
        return {}

    def present(self) -> Bool[Array, " known"]:
        """Which rows of `response_odds` count under this multiplicity."""
        return (self.sampled if self.covers_nonrespondents else self.responded) != 0

    def weighting(self, params: Float[Array, " p"]) -> Weighting:
        counts = self.multiplicity.responded
        weights = jnp.where(counts != 0, self.respondent_weight * self.adjustments(params), 0.0)
        if self.problem.weight_cap is not None:
            weights = trim(weights, counts, self.problem.weight_cap)
        return Weighting(counts * weights, self.size)
