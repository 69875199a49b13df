"""The contract between a model and everything that uses one.

A `Problem` holds a model's arrays. Bound to a `Multiplicity` it gives a `System`: pure functions of the parameters.
The fit, its standard errors and every replicate call those same functions, and differ only in the multiplicity.
What only some systems can do is in `core.abilities`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import fields, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.pytrees import Tree, pytree, static
from nmar_jax.core.solvers.bordered import Square
from nmar_jax.core.solvers.descent import Local, Metric, least_squares
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.weighting.steps import Step, Weighted

Kind = TypeVar("Kind", bound="Problem")

PAIRS_PER_CELL = 16
"""This many pairs of rows, in a kernel's sum, cost about as much as one row of any other model."""


class Multiplicity(NamedTuple):
    """How often each row counts. Respondents come first, and padding counts zero times.

    A respondent has two entries, equal in the data. The derivative by both is the effect of sampling the unit, and
    by the second alone the effect of its responding. The arrays are NumPy's on the host, and JAX's in a program.
    """

    sampled: Any
    """One per row."""
    responded: Any
    """One per respondent."""


class OfSecondSample(ABC):
    """A part of a problem's arrays or steps that sums over a second sample's rows, which no model counts as sampled."""

    @abstractmethod
    def under(self, drawn: Float[Array, " n"]) -> OfSecondSample:
        """Return it for these sampled multiplicities of all rows."""


def with_second_sample(tree: Tree, multiplicity: Multiplicity) -> Tree:
    """Bind every `OfSecondSample` in a pytree to a multiplicity."""

    def is_part(part: object) -> bool:
        return isinstance(part, OfSecondSample)

    if not any(map(is_part, jax.tree.leaves(tree, is_leaf=is_part))):
        return tree
    return jax.tree.map(lambda part: part.under(multiplicity.sampled) if is_part(part) else part, tree, is_leaf=is_part)


@pytree
class Problem:
    """A model's arrays on one data set. Problems with equal static fields and shapes share programs."""

    system: type[System] = static()
    arrays: Any
    """The record that the system declares as its own `arrays`."""
    design_weight: Float[Array, " n"]
    population_size: Float[Array, ""] | None
    """None if the design weights estimate it."""
    nodes: int = static(default=0)
    """How many points an integral over the outcome has."""
    ladder: tuple[int, ...] = static(default=())
    """The numbers of nodes that the problem may be given instead."""
    representing: Float[Array, " n"] | None = None
    """What multiplies each row's sampled multiplicity: zero for volunteers, a refreshment sample, and rows left out."""
    steps: tuple[Step, ...] = ()
    """The calibrations and trimmings that turn the model's weights into the final ones."""
    is_trimmed: bool = static(default=False)
    """Whether the model's own weights are trimmed, so that a few huge ones do not rule out a solution."""

    @property
    def without_steps(self) -> Problem:
        """The problem for whatever needs only the model's equations, which no step affects."""
        return replace(self, steps=())

    def bind(self, multiplicity: Multiplicity) -> System:
        return self.system(self, multiplicity)

    def recast(self, kind: type[Kind], **more: Any) -> Kind:
        """Return the same arrays as another kind of problem, which has `more` fields or is the plain one."""
        return kind(**{field.name: getattr(self, field.name) for field in fields(Problem)}, **more)

    @property
    def rungs(self) -> list[int]:
        """The numbers of nodes to try in turn, from the problem's own up."""
        return [self.nodes, *(rung for rung in self.ladder if rung > self.nodes)]


class Solutions(NamedTuple):
    """What a search may assume about a system's solutions."""

    ranked: bool = True
    """False if the objective's values at two solutions cannot be compared. The likeliest start then decides."""
    least: float = -math.inf
    """A solution with this value of the objective cannot be bettered."""
    several_modes: bool = False
    """Whether a new data set needs a search from every start, even when a similar one has been solved."""
    continued: bool = True
    """False if not even a resample may start from the full sample's solution."""


class RowUse(Enum):
    """How a system's equations depend on the rows."""

    MERGEABLE = auto()
    """Equal rows act through the sums of their weights and squared weights alone, so solvers may merge them."""
    SEPARATE = auto()
    PAIRWISE = auto()
    """The equations sum over pairs of rows."""


class Correction(Enum):
    """The part of a system's variance that a finite-population correction may remove."""

    SAMPLING = auto()
    """That due to sampling, and not that due to nonresponse."""
    ALL = auto()
    """The respondents are treated as a fixed domain."""
    NONE = auto()
    """The variance due to nonresponse cannot be told from that due to sampling. See `FinitePopulation`."""


class System(ABC):
    """A model's equations under one multiplicity. Its constructor does the work no parameter affects.

    Parameters are the free coefficients, on standardised columns, followed by any that can be profiled out.
    """

    solutions: ClassVar[Solutions] = Solutions()
    row_use: ClassVar[RowUse] = RowUse.SEPARATE
    correction: ClassVar[Correction] = Correction.SAMPLING
    works_by_unit: ClassVar[bool] = False
    """Whether it does without `index_sums`, so that its Jacobian is dear and replicates share no matrix product."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        self.problem, self.bound_to = problem, multiplicity
        self.arrays = with_second_sample(problem.arrays, multiplicity)
        if problem.representing is not None:
            multiplicity = multiplicity._replace(sampled=multiplicity.sampled * problem.representing)
        self.multiplicity = multiplicity
        """The counts for the equations. To bind this problem or another again, use `bound_to`."""
        self.respondent_weight = problem.design_weight[: len(multiplicity.responded)]
        self.sampled: Array = multiplicity.sampled * problem.design_weight
        """Per row: its design weight times its multiplicity. The next is the same per respondent."""
        self.responded: Array = multiplicity.responded * self.respondent_weight
        self.size = self.sampled.sum() if problem.population_size is None else problem.population_size
        self._kept: tuple[Array, Array] | None = None
        # Jitted so that all the solvers in a program share one trace of the equations and of their derivatives.
        self.equations = jax.jit(self.equations)  # type: ignore[method-assign]

    @abstractmethod
    def starts(self) -> Float[Array, "s q"]:
        """The free coefficients to search from, the likeliest first."""

    @abstractmethod
    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        """The estimating equations, scaled to be of order one."""

    @abstractmethod
    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        """The parameters that the user sees, on the user's scale."""

    def linearised(self, params: Float[Array, " p"]) -> tuple[Float[Array, " p"], Square]:
        """The equations with their Jacobian. A system with a parameter for each level may give a `Bordered` one."""
        return value_and_jacobian(self.equations, params)

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        """A function whose descent leads to the wanted root, on the scale of minus a log-likelihood per unit."""
        return least_squares(self.equations, free)

    def settled(self, local: Local) -> Bool[Array, ""]:
        """Whether a descent may stop: when the response probabilities do, even if the coefficients do not."""
        onward = local.params.at[: len(local.step)].add(local.step)
        ratio = (1 + self.response_odds(onward)) / (1 + self.response_odds(local.params))
        return jnp.all(jnp.where(self.present, jnp.abs(ratio - 1), 0.0) < 1e-7)

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """The respondents' odds of nonresponse, (1 - rho) / rho. By default they are the same for all."""
        return jnp.broadcast_to(self.size / self.responded.sum() - 1, self.responded.shape)

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """The factors that adjust the respondents' design weights for nonresponse."""
        return 1 + self.response_odds(params)[: len(self.responded)]

    @classmethod
    def cells(cls, problem: Problem) -> int:
        """Roughly how many numbers one replicate works on at once, which sets the size of a chunk."""
        return len(problem.design_weight)

    @classmethod
    def work(cls, problem: Problem) -> int:
        """Roughly how many numbers one evaluation goes through, which is more if it takes pairs of rows in blocks."""
        pairs = len(problem.design_weight) ** 2 // PAIRS_PER_CELL
        return max(cls.cells(problem), pairs) if cls.is_pairwise(problem) else cls.cells(problem)

    @classmethod
    def is_pairwise(cls, problem: Problem) -> bool:
        """Whether the equations sum over pairs of rows. The problem may be a template."""
        return cls.row_use is RowUse.PAIRWISE

    @property
    def present(self) -> Bool[Array, " r"]:
        """Which entries of `response_odds` count under this multiplicity."""
        return self.responded != 0

    def absent(self, positions: Array) -> Float[Array, " m"]:
        """The weights of the nonrespondents at these positions among the rows. Their padding points beyond."""
        return self.sampled.at[positions].get(mode="fill", fill_value=0.0)

    def weights(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """The respondents' final weights: adjusted for nonresponse, then by any steps, times the multiplicities."""
        if self._kept is not None and self._kept[0] is params:
            return self._kept[1]
        counts = self.multiplicity.responded
        weights = jnp.where(counts != 0, self.respondent_weight * self.adjustments(params), 0.0)
        weighted = Weighted(weights, counts, self.sampled, self.size)
        for step in with_second_sample(self.problem.steps, self.bound_to):
            weighted = step(weighted)
        return counts * weighted.weights

    def keep_weights(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return `weights`, and keep them for later calls with this very array. XLA would repeat the steps for each."""
        self._kept = params, self.weights(params)
        return self._kept[1]

    @property
    def final_size(self) -> Array:
        """The population size that goes with `weights`. A calibration's totals may have replaced the survey's."""
        size = self.size
        for step in self.problem.steps:
            size = step.size(size)
        return size
