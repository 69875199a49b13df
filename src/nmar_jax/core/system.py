"""The contract between a model and everything that uses one.

A `Problem` holds a model's arrays. Bound to a `Multiplicity` it gives a `System`: pure functions of the parameters.
The fit, its standard errors and every replicate call those same functions, and differ only in the multiplicity.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.laws import Law
from nmar_jax.core.solvers.descent import Local, WarmObjective
from nmar_jax.core.trimming import trim

PAIRS_PER_CELL = 16

ABSURD_TOTAL = 10.0
"""Weights that add up to this many times the population are no solution."""


class Multiplicity(NamedTuple):
    """How often each row counts. Respondents come first, and padding counts zero times.

    A respondent has two entries, equal in the data. The derivative by both is the effect of sampling the unit, and
    by the second alone the effect of its responding.
    """

    sampled: Any
    """One per row."""
    responded: Any
    """One per respondent."""


@pytree
class Problem:
    """A model's arrays on one data set. Problems with equal static fields and shapes share compiled programs."""

    system: type[System] = static()
    options: Any = static()
    design_weight: Any = field(default=None)
    """One per row."""
    population_size: Any = None
    """A scalar, or None if the design weights estimate it."""
    arrays: Any = None
    nodes: int = static(default=0)
    """How many points an integral over the outcome has."""
    weight_cap: Any = None
    """Trim the weights at this multiple of their mean."""

    def bind(self, multiplicity: Multiplicity) -> System:
        return self.system(self, multiplicity)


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

    allows_fpc: ClassVar[bool] = True
    """False if the variance due to nonresponse cannot be told from that due to sampling."""

    has_several_modes: ClassVar[bool] = False
    """Whether a new data set needs a search from every start, even when a similar one has been solved."""

    follows_branch: ClassVar[bool] = True
    """False if not even a resample may start from the full sample's solution."""

    is_pairwise: ClassVar[bool] = False
    """Whether the equations sum over pairs of rows."""

    merges_rows: ClassVar[bool] = False
    """Whether equal rows act on the equations through the sums of their weights and squared weights alone."""

    has_free_weights = False
    """Whether it estimates by weights that no equation ties to the population's size."""

    least_objective: ClassVar[float] = -float("inf")
    """A solution at this value cannot be bettered."""

    lacks_instrument = False
    """Whether only the assumed functional forms identify the model."""

    watched = slice(0)
    """The parameters whose large standard errors are a sign of weak identification."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        self.problem = problem
        self.arrays = problem.arrays
        self.multiplicity = multiplicity
        self.respondent_weight = problem.design_weight[: len(multiplicity.responded)]
        self.sampled = multiplicity.sampled * problem.design_weight
        self.responded = multiplicity.responded * self.respondent_weight
        self.size = self.sampled.sum() if problem.population_size is None else problem.population_size
        # Jitted so that all the solvers in a program share one trace of the equations and of their derivatives.
        self.equations = jax.jit(self.equations)  # type: ignore[method-assign]

    @classmethod
    def cells(cls, problem: Problem) -> int:
        """Roughly how many numbers one replicate works on at once."""
        return len(problem.design_weight)

    @classmethod
    def work(cls, problem: Problem) -> int:
        """Roughly how many numbers one evaluation goes through, which is more if it takes pairs of rows in blocks."""
        return max(cls.cells(problem), len(problem.design_weight) ** 2 // PAIRS_PER_CELL * cls.is_pairwise)

    def absent(self, positions: Array) -> Float[Array, " m"]:
        """The weights of the nonrespondents at these positions among the rows. Their padding points beyond."""
        return self.sampled.at[positions].get(mode="fill", fill_value=0.0)

    @abstractmethod
    def starts(self) -> Float[Array, "s q"]:
        """Free coefficients to search from, the likeliest first."""

    @abstractmethod
    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        """The estimating equations, scaled to be of order one."""

    @abstractmethod
    def objective(self, free: Float[Array, " q"], metric: Any) -> Local:
        """A function whose descent leads to the wanted root, on the scale of minus a log-likelihood per unit."""

    def warm_objective(self) -> WarmObjective | None:
        """A cheaper form of the objective for the steps of a descent, if there is one."""
        return None

    def metric(self, free: Float[Array, " q"]) -> Any:
        """A part of the objective that is held fixed within a step, if there is one."""
        return None

    def settled(self, local: Local) -> Bool[Array, ""]:
        """Whether a descent may stop: when the response probabilities do, even if the coefficients do not."""
        onward = local.params.at[: len(local.step)].add(local.step)
        ratio = (1 + self.response_odds(onward)) / (1 + self.response_odds(local.params))
        return jnp.all(jnp.where(self.present(), jnp.abs(ratio - 1), 0.0) < 1e-7)

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        """The parameters where a descent ended, followed by those of any later stage. NaN if that has no solution."""
        return params

    def is_absurd(self, params: Float[Array, " p"]) -> Bool[Array, ""]:
        """Whether a root's weights are so far from the population's size that it is no solution."""
        if not self.has_free_weights or self.problem.weight_cap is not None:
            return jnp.zeros((), bool)
        return self.inverse_probabilities(params).sum() > ABSURD_TOTAL * self.size

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        return jnp.zeros(())

    def slack(self, params: Float[Array, " p"], gradient: Float[Array, " p"]) -> Float[Array, " p"]:
        """The direction in which the equations give way when a parameter with this gradient is held fixed.

        The default is Lagrange's, which is right wherever the parameter's own equation is a score.
        """
        return gradient

    def model_covariance(self, params: Float[Array, " p"]) -> Array | None:
        """A covariance of the reported parameters that replaces the design's wherever it is not NaN."""
        return None

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " known"]:
        """(1 - rho) / rho for the respondents, or for all rows if the model gives that. By default one for all."""
        return jnp.broadcast_to(self.size / self.responded.sum() - 1, self.responded.shape)

    def law(self, params: Float[Array, " p"], arrays: Any, given: str) -> Law:
        """The outcome's law on the rows of `arrays`, given that a unit was "sampled", "responded" or is "missing"."""
        raise NotImplementedError

    @abstractmethod
    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        """The parameters that the user sees, on the user's scale."""

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """The factors that adjust the respondents' design weights for nonresponse."""
        return 1 + self.response_odds(params)[: len(self.responded)]

    def inverse_probabilities(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Of being sampled and responding, times the multiplicities."""
        return jnp.where(self.responded != 0, self.responded * System.adjustments(self, params), 0.0)

    def masses(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """The fitted law of a respondent's data, which by default is the empirical one."""
        return self.multiplicity.responded / self.multiplicity.responded.sum()

    def contrasts(self, params: Float[Array, " p"]) -> dict[str, Array]:
        """Vectors to be tested against zero, by name: "overidentification" and "identification".

        Their variances take the parameters as fixed.
        """
        return {}

    def present(self) -> Bool[Array, " known"]:
        """Which rows of `response_odds` count under this multiplicity."""
        return (self.sampled if self.covers_nonrespondents else self.responded) != 0

    def weights(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Adjusted for nonresponse, trimmed, and multiplied by the multiplicities."""
        counts = self.multiplicity.responded
        weights = jnp.where(counts != 0, self.respondent_weight * self.adjustments(params), 0.0)
        if self.problem.weight_cap is not None:
            weights = trim(weights, counts, self.problem.weight_cap)
        return counts * weights
