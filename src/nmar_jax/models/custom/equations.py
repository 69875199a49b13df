"""The equations of an estimator that a user has written for one unit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasFreeWeights, HasLaw, HasOwnSlack
from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.programs import program
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.laws import Law
from nmar_jax.core.solvers.descent import Local, Metric, least_squares, newton_descent
from nmar_jax.core.sums.pairwise import accumulate_rows, over_rows
from nmar_jax.core.sums.rows import written_out
from nmar_jax.core.sums.terms import is_by_level
from nmar_jax.core.system import Correction, Multiplicity, Problem
from nmar_jax.data.targets import Targets
from nmar_jax.errors import DataError, NmarError, suggestion
from nmar_jax.models.parts.response import SettlesByStep

PerUnit = Callable[[Any, Any], object]

EQUATIONS_PER_CELL = 32
"""A block of units may hold this many times the usual number of cells while it is differentiated."""


Shapes = tuple[tuple[str, int | None], ...]
"""Each parameter's name and length; None for a scalar."""


class Functions(NamedTuple):
    """The user's functions. Each takes the parameters as one vector, and one unit's values by name."""

    function: tuple[Frozen, ...]
    """The first is for a respondent, and the second, unless they are left out, for a nonrespondent."""
    probability: Frozen | None
    expectation: Frozen | None
    is_likelihood: bool


@pytree
class CustomArrays:
    """The user's functions, and the values that each kind of unit has, by the user's names."""

    functions: Functions = static()
    respondents: dict[str, Array]
    nonrespondents: dict[str, Array] | None
    absent: Array
    targets: Targets | None
    start: Array
    basis: Array
    """The matrix that takes the solver's parameters to the user's, less their start."""
    whitener: Array
    """The matrix that rescales the user's equations."""


class Named:
    """Values as attributes, with a clear error for one that is not there."""

    def __init__(self, kind: str, values: Mapping[str, object], hidden: tuple[str, ...] = ()) -> None:
        vars(self).update(values, _kind=kind, _hidden=hidden)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._hidden:
            raise DataError(f"A nonrespondent has no unit.{name}. Read it only under `if unit.responded:`.")
        known = [key for key in vars(self) if not key.startswith("_")]
        raise DataError(f"There is no {self._kind}.{name}. {suggestion(name, known)}")


def of_one_unit(
    function: PerUnit, shapes: Shapes, responded: bool, hidden: tuple[str, ...], flat: Array, values: dict[str, Array]
) -> Float[Array, " k"]:
    """Return a user's function as a vector. `hidden` names all that a respondent has."""
    named = {}
    first = 0
    for name, length in shapes:
        named[name] = flat[first] if length is None else flat[first : first + length]
        first += length or 1
    value = function(Named("params", named), Named("unit", {**values, "responded": responded}, hidden))
    if value is None:
        kind = "respondent" if responded else "nonrespondent"
        raise DataError(f"The function returns nothing for a {kind}. Add a return.")
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(value)])


@dataclass(frozen=True)
class Expected(Law):
    """A law of which only the mean is known."""

    values: Array

    def mean(self) -> Array:
        return self.values

    def atoms(self, *, smooth: bool) -> NoReturn:
        raise NmarError(
            "expectation= gives the outcome's mean and total, and nothing else of its law. Give the model "
            "probability=, and ask with estimator='weighting'."
        )


def _arrays(rows: dict[str, Array], positions: Array) -> dict[str, Array]:
    return {name: written_out(values, positions) for name, values in rows.items()}


def _width(rows: dict[str, Array]) -> int:
    """Count the numbers that one unit has."""
    return sum(math.prod(values.shape[1:]) for values in rows.values())


class CustomSystem(HasLaw, HasOwnSlack, HasFreeWeights, SettlesByStep):
    """The user's equations. The parameters are the user's less their start, in a well-scaled basis."""

    correction = Correction.NONE
    arrays: CustomArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.functions = self.arrays.functions
        self.shared = {"response_rate": self.responded.sum() / self.size}
        if self.arrays.targets is not None:
            self.shared["targets"] = self.arrays.targets.under(self.sampled, self.size)
        self.sides = [(self.responded / self.size, self.functions.function[0], self.arrays.respondents)]
        if self.arrays.nonrespondents is not None:
            share = self.absent(self.arrays.absent) / self.size
            self.sides.append((share, self.functions.function[1], self.arrays.nonrespondents))

    @classmethod
    def cells(cls, problem: Problem) -> int:
        return len(problem.design_weight) * len(problem.arrays.start)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.arrays.start + self.arrays.basis @ params

    def per_unit(self, function: Frozen, params: Array, rows: dict[str, Array]) -> Float[Array, "n k"]:
        """Return a function's values on all the rows."""
        if not is_by_level(rows):
            return self.on_arrays(function, params, rows)
        positions = jnp.arange(len(rows["weight"]))
        return over_rows(lambda at: self.on_arrays(function, params, _arrays(rows, at)), positions, _width(rows))

    def on_arrays(self, function: Frozen, params: Array, rows: dict[str, Array]) -> Float[Array, "n k"]:
        flat = self.reported(params)
        as_floats = partial(jnp.asarray, dtype=float)
        return jax.vmap(lambda row: function(flat, jax.tree.map(as_floats, row | self.shared)))(rows)

    def summed(self, part: Callable[[Array, dict[str, Array]], Array], share: Array, rows: dict[str, Array]) -> Array:
        """Return a sum over rows, given the function that takes it. A unit's wide terms exist for a few at a time."""
        if not is_by_level(rows):
            return part(share, rows)

        def of_block(share: Array, positions: Array) -> Array:
            return part(share, _arrays(rows, positions))

        both = share, jnp.arange(len(share))
        zeros = jnp.zeros(jax.eval_shape(of_block, *(own[:1] for own in both)).shape)
        # The Jacobian of equations has a unit's derivative of each one by each parameter.
        cells = _width(rows) * (1 if self.functions.is_likelihood else -(-len(self.arrays.start) // EQUATIONS_PER_CELL))
        return accumulate_rows(lambda total, block: total + of_block(*block), zeros, both, cells)

    def total(self, params: Float[Array, " p"]) -> Float[Array, " k"]:
        """Return the weighted mean of the user's function."""

        def part(function: Frozen, share: Array, rows: dict[str, Array]) -> Array:
            return share @ jnp.where(share[:, None] != 0, self.on_arrays(function, params, rows), 0.0)

        parts = [self.summed(partial(part, function), share, rows) for share, function, rows in self.sides]
        return sum(parts, jnp.zeros(()))

    def starts(self) -> Float[Array, "1 p"]:
        return jnp.zeros((1, len(self.arrays.start)))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        if self.functions.is_likelihood:
            return -jax.grad(lambda at: self.total(at)[0])(params)
        return self.arrays.whitener @ self.total(params)

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        if self.functions.is_likelihood:
            return newton_descent(-self.total(free)[0], self.equations, free)
        return least_squares(self.equations, free)

    def slack(self, params: Float[Array, " p"], gradient: Float[Array, " p"]) -> Float[Array, " p"]:
        """For estimating equations, drop the one in the fixed parameter's own place."""
        if self.functions.is_likelihood:
            return gradient
        direction = self.arrays.whitener @ jnp.linalg.solve(self.arrays.basis.T, gradient)
        return direction / jnp.linalg.norm(direction)

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        if self.functions.probability is None:
            return super().response_odds(params)
        return 1 / self.per_unit(self.functions.probability, params, self.arrays.respondents)[:, 0] - 1

    def is_absurd(self, params: Float[Array, " p"]) -> Array:
        return jnp.zeros((), bool) if self.functions.probability is None else super().is_absurd(params)

    def law(self, params: Float[Array, " p"], rows: dict[str, Array], given: Given) -> Expected:
        assert self.functions.expectation is not None
        return Expected(self.per_unit(self.functions.expectation, params, rows)[:, 0])


@program
def at_start(problem: Problem, multiplicity: Multiplicity) -> tuple[Array, Array]:
    """Check the shapes of the units' equations or scores, and return their mean square and their mean's Jacobian."""
    system = CustomSystem(problem, multiplicity)
    functions = system.functions
    start = system.starts()[0]

    def square(kind: str, function: Frozen, share: Array, rows: dict[str, Array]) -> Array:
        values = partial(system.on_arrays, function, rows=rows)
        found = values(start)
        wanted = 1 if functions.is_likelihood else len(start)
        if found.shape[1] != wanted:
            what = "one number" if functions.is_likelihood else f"one equation for each of the {wanted} parameters"
            raise DataError(f"The function returns {found.shape[1]} values for a {kind}. It must return {what}.")
        if functions.is_likelihood:
            # Adding zero times the log-likelihood makes the scores NaN where it is not finite.
            found = jax.jacfwd(values)(start)[:, 0] + 0 * found
        return (share * found.T) @ found

    sides = zip(("respondent", "nonrespondent"), system.sides, strict=False)
    squares = [system.summed(partial(square, kind, function), share, rows) for kind, (share, function, rows) in sides]
    return sum(squares, jnp.zeros(())), jax.jacfwd(system.equations)(start)
