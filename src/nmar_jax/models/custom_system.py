"""The equations of an estimator that a user has written for one unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.descent import Local, least_squares, newton_descent
from nmar_jax.core.laws import Law
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.errors import DataError, NmarError, suggestion

PerUnit = Callable[[Any, Any], Any]


class Options(NamedTuple):
    function: PerUnit
    probability: PerUnit | None
    expectation: PerUnit | None
    is_likelihood: bool
    shapes: tuple[tuple[str, int | None], ...]
    """Each parameter's name and length; None for a scalar."""


class Named:
    """Values as attributes, with a clear error for one that is not there."""

    def __init__(self, kind: str, values: dict[str, Any], hidden: Any = ()) -> None:
        vars(self).update(values, _kind=kind, _hidden=hidden)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._hidden:
            raise DataError(f"A nonrespondent has no unit.{name}. Read it only under `if unit.responded:`.")
        known = [key for key in vars(self) if not key.startswith("_")]
        raise DataError(f"There is no {self._kind}.{name}. {suggestion(name, known)}")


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


class CustomSystem(System):
    """The solver's parameters are the user's, less their start, in a basis in which a step of one is moderate."""

    allows_fpc = False

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.options: Options = problem.options
        self.shared = {"response_rate": self.responded.sum() / self.size}
        if self.arrays["targets"] is not None:
            self.shared["targets"] = self.arrays["targets"].under(self.sampled, self.size)
        self.sides = [(self.responded / self.size, self.arrays["respondents"], True)]
        if self.arrays["nonrespondents"] is not None:
            self.sides.append((self.absent(self.arrays["absent"]) / self.size, self.arrays["nonrespondents"], False))

    @classmethod
    def cells(cls, problem: Problem) -> int:
        return len(problem.design_weight) * len(problem.arrays["start"])

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.arrays["start"] + self.arrays["basis"] @ params

    def per_unit(
        self, function: PerUnit, params: Array, rows: dict[str, Array], responded: bool
    ) -> Float[Array, "n k"]:
        flat, named, first = self.reported(params), {}, 0
        for name, length in self.options.shapes:
            named[name] = flat[first] if length is None else flat[first : first + length]
            first += length or 1

        def one(row: dict[str, Array]) -> Array:
            unit = Named("unit", {**row, **self.shared, "responded": responded}, self.arrays["respondents"])
            value = function(Named("params", named), unit)
            if value is None:
                raise DataError(
                    f"The function returns nothing for a {'non' * (not responded)}respondent. Add a return."
                )
            return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(value)])

        return jax.vmap(one)(rows)

    def total(self, params: Float[Array, " p"]) -> Float[Array, " k"]:
        """The weighted mean of the user's function."""
        parts = (
            share @ jnp.where(share[:, None] != 0, self.per_unit(self.options.function, params, rows, answered), 0.0)
            for share, rows, answered in self.sides
        )
        return sum(parts, jnp.zeros(()))

    def starts(self) -> Float[Array, "1 p"]:
        return jnp.zeros((1, len(self.arrays["start"])))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        if self.options.is_likelihood:
            return -jax.grad(lambda at: self.total(at)[0])(params)
        return self.arrays["whitener"] @ self.total(params)

    def objective(self, free: Float[Array, " p"], metric: None) -> Local:
        if self.options.is_likelihood:
            return newton_descent(-self.total(free)[0], self.equations, free)
        return least_squares(self.equations, free)

    def settled(self, local: Local) -> Array:
        return jnp.max(jnp.abs(local.step)) < 1e-6

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        if self.options.probability is None:
            return super().response_odds(params)
        return 1 / self.per_unit(self.options.probability, params, self.arrays["respondents"], True)[:, 0] - 1

    def law(self, params: Float[Array, " p"], arrays: Any, given: str) -> Expected:
        assert self.options.expectation is not None
        return Expected(self.per_unit(self.options.expectation, params, arrays, False)[:, 0])


@jax.jit
def at_start(problem: Problem, multiplicity: Multiplicity) -> tuple[Array, Array]:
    """The mean square of the units' equations or scores, and their mean's Jacobian. It also checks their shapes."""
    system = CustomSystem(problem, multiplicity)
    options, start = system.options, system.starts()[0]
    square = jnp.zeros(())
    for share, *side in system.sides:

        def values(at: Array, side: Any = side) -> Array:
            return system.per_unit(options.function, at, *side)

        found, wanted = values(start), 1 if options.is_likelihood else len(start)
        if found.shape[1] != wanted:
            what = "one number" if options.is_likelihood else f"one equation for each of the {wanted} parameters"
            raise DataError(
                f"The function returns {found.shape[1]} values for a {'non' * (not side[1])}respondent. It must "
                f"return {what}."
            )
        found = jax.jacfwd(values)(start)[:, 0] + 0 * found if options.is_likelihood else found
        square += (share * found.T) @ found
    return square, jax.jacfwd(system.equations)(start)
