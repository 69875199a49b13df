"""The abilities that only some systems have. A system inherits from the classes that apply to it.

Where every system needs an answer, a function here gives the usual one to those that lack the ability.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from nmar_jax.core.compile.padding import MANY_ROWS
from nmar_jax.core.distributions.laws import Law
from nmar_jax.core.solvers.bordered import Square
from nmar_jax.core.solvers.descent import Metric, WarmObjective
from nmar_jax.core.system import Problem, System
from nmar_jax.core.variance.row_sums import Contrast
from nmar_jax.core.variance.sandwich import AnyDesign

ABSURD_TOTAL = 10.0
"""Weights that add up to this many times the population are no solution."""

Contrasts = Mapping[str, Array | Contrast]

Given = Literal["sampled", "responded", "missing"]


class HasLaw(System):
    """A system with a law for the outcome, from which it can impute and predict."""

    @abstractmethod
    def law(self, params: Float[Array, " p"], rows: PyTree, given: Given) -> Law:
        """Return the outcome's law on some rows, given their response status. `rows` is the system's own record."""


class Integrates(System):
    """A system whose equations integrate over the outcome with `problem.nodes` points."""

    @abstractmethod
    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        """Return how far the integrals change with many more nodes."""


class Identifiable(System):
    """A system that can show how well the data identify it."""

    lacks_instrument = False
    """Whether only the assumed functional forms identify the model."""
    strong_f: ClassVar[float] = 30.0
    """From this identification F on, the normal interval covers well enough. docs/validation.md has the evidence."""
    firm_error: ClassVar[float] = 1.0
    """The normal interval also needs the errors of the `watched` parameters to be below this."""
    watched: slice | Array = slice(0)
    """The parameters, or their combinations, whose large standard errors are a sign of weak identification."""

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        """Return vectors to test against zero at fixed parameters: "identification" and "overidentification"."""
        return {}


class HasFreeWeights(System):
    """A system that estimates by weights which no equation ties to the population's size."""

    def is_absurd(self, params: Float[Array, " p"]) -> Bool[Array, ""]:
        """Return whether a root's weights are so far from the population's size that it is no solution."""
        if self.problem.is_trimmed:
            return jnp.zeros((), bool)
        return inverse_probabilities(self, params).sum() > ABSURD_TOTAL * self.size


class CoversNonrespondents(System):
    """A system whose `response_odds` have an entry for every row, and not just for the respondents."""

    @property
    def present(self) -> Bool[Array, " n"]:
        return self.sampled != 0


class HasMetric(System):
    """A system whose objective has a weight matrix, which a descent holds fixed within each step."""

    @abstractmethod
    def metric(self, free: Float[Array, " q"]) -> Metric: ...


class WarmStarts(System):
    """A system whose objective is cheaper to evaluate near the last point of a descent."""

    @abstractmethod
    def warm_objective(self) -> WarmObjective: ...


class HasOwnUnits(System):
    """A system whose equations or parameters may be far from order one."""

    @abstractmethod
    def units(self, count: int) -> Float[Array, " count"]:
        """Return the scale for the Jacobian's rows and columns at which its condition shows whether it is singular."""


class Staged(System):
    """A system whose later parameters are found after the descent has fixed the earlier ones."""

    @abstractmethod
    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        """Return the parameters where a descent ended, then the later ones, which are NaN if they have no solution."""


class HasOwnSlack(System):
    """A system in which a parameter's own equation is no score, so that Lagrange's rule for fixing it is wrong."""

    @abstractmethod
    def slack(self, params: Float[Array, " p"], gradient: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the direction in which the equations may be unmet when a parameter with this gradient is fixed."""


class HasSurplus(System):
    """A system that leaves out some of its model's equations, such as surplus totals, which then test the model."""

    @abstractmethod
    def surplus_gaps(self, params: Float[Array, " p"]) -> Float[Array, " d"]: ...

    def surplus_covariance(self, params: Float[Array, " p"], design: AnyDesign) -> Array | None:
        """Return the gaps' covariance at a root, or None unless that is quicker than differentiating each of them."""
        return None


class UnderstatesGaps(System):
    """A system whose gaps rest on so few units that its model knows more of their covariance than those units show."""

    @abstractmethod
    def unseen_in_surplus(self, params: Float[Array, " p"], inverse: Square) -> Float[Array, "d d"]:
        """Return what to add to the covariance of the `surplus_gaps` at a root, given the Jacobian's inverse."""

    @abstractmethod
    def unseen_in_test(self, params: Float[Array, " p"]) -> Float[Array, "d d"]:
        """Return what to add to the covariance of the contrast "overidentification"."""


class Widens(System):
    """A system that can be given idle totals, so that models with a few more or fewer share one compiled program.

    An idle total is always met. Its multiplier, if totals have any, comes last, and its equation is minus that.
    """

    @classmethod
    @abstractmethod
    def widened(cls, problem: Problem) -> tuple[Problem, int]:
        """Return the problem with idle totals, and their number."""


class HasOwnCovariance(System):
    """A system that can give its parameters model-based errors."""

    @abstractmethod
    def model_covariance(self, params: Float[Array, " p"]) -> Array | None:
        """Return a covariance of the reported parameters to replace the design's wherever it is not NaN, or None."""


class HasOwnMasses(System):
    """A system that estimates the law of a respondent's data, and its chance of being sampled."""

    @abstractmethod
    def masses(self, params: Float[Array, " p"]) -> Float[Array, " r"]: ...

    @abstractmethod
    def inverse_probabilities(self, params: Float[Array, " p"]) -> Float[Array, " r"]: ...


class HasDeviance(System):
    """A system that maximises a likelihood of independent respondents, so has likelihood-ratio intervals."""

    @abstractmethod
    def deviance(self, params: Float[Array, " p"]) -> Float[Array, ""]: ...


class HasConditionalVariance(System):
    """A system whose means have a variance given its constraints."""

    has_constraints: ClassVar[bool] = True
    """Whether totals determine the response coefficients."""

    @abstractmethod
    def conditional_variance(self, params: Array, values: Float[Array, "r k"], instrumental: bool) -> Array: ...


def law(system: System, params: Array, rows: object, given: Given) -> Law:
    """Return the outcome's law on some rows, from a system whose model has promised one."""
    assert isinstance(system, HasLaw)
    return system.law(params, rows, given)


def widened(problem: Problem) -> tuple[Problem, int]:
    """Add idle totals to a problem that allows it, if it is so small that compiling is nearly all of a fit's time."""
    if issubclass(problem.system, Widens) and len(problem.design_weight) < MANY_ROWS:
        return problem.system.widened(problem)
    return problem, 0


def integration_error(system: System, params: Array) -> Float[Array, ""]:
    return system.integration_error(params) if isinstance(system, Integrates) else jnp.zeros(())


def is_absurd(system: System, params: Array) -> Bool[Array, ""]:
    return system.is_absurd(params) if isinstance(system, HasFreeWeights) else jnp.zeros((), bool)


def contrasts(system: System, params: Array) -> Contrasts:
    return system.contrasts(params) if isinstance(system, Identifiable) else {}


def lacks_instrument(system: System) -> Bool[Array, ""]:
    return jnp.asarray(isinstance(system, Identifiable) and system.lacks_instrument)


def metric(system: System, free: Array) -> Metric:
    return system.metric(free) if isinstance(system, HasMetric) else None


def slack(system: System, params: Array, gradient: Array) -> Array:
    return system.slack(params, gradient) if isinstance(system, HasOwnSlack) else gradient


def masses(system: System, params: Array) -> Float[Array, " r"]:
    """Return the fitted probability of each respondent's data, which for most systems is the empirical one."""
    counts = system.multiplicity.responded
    return system.masses(params) if isinstance(system, HasOwnMasses) else counts / counts.sum()


def inverse_probabilities(system: System, params: Array) -> Float[Array, " r"]:
    """Return one over each respondent's chance of being sampled and responding, times its multiplicity."""
    if isinstance(system, HasOwnMasses):
        return system.inverse_probabilities(params)
    return jnp.where(system.responded != 0, system.responded * System.adjustments(system, params), 0.0)


def unless_modelled(found: Float[Array, "k k"], system: System, params: Array) -> Float[Array, "k k"]:
    """Put any model-based entries into a covariance matrix whose last rows are the reported parameters'."""
    own = system.model_covariance(params) if isinstance(system, HasOwnCovariance) else None
    if own is None:
        return found
    return found.at[-len(own) :, -len(own) :].set(jnp.where(jnp.isnan(own), found[-len(own) :, -len(own) :], own))
