"""Other libraries' optimisers as the first leg of a search: optax's L-BFGS, and jaxopt's solvers.

Each moves a start toward the solution. `search` then takes over, so every answer passes the same checks.
"""

import dataclasses
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.solvers.descent import Metric
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.errors import NmarError

Optimiser = Callable[[Problem, Multiplicity, Array], Array]
Objective = Callable[[Array], Array]

METRIC_ROUNDS = 8


def _descend(system: System, start: Array, minimiser: Callable[[Objective, Array], Array]) -> Array:
    """Minimise the objective, repeatedly if it has a metric to be re-evaluated."""

    def one_round(_: int, free: Array) -> Array:
        # The system knows its gradient, so nothing is differentiated through its inner loops.
        @jax.custom_jvp
        def objective(point: Array, metric: Metric) -> Array:
            return system.objective(point, metric).value

        @objective.defjvp
        def _objective_jvp(primals: tuple[Array, Metric], tangents: tuple[Array, object]) -> tuple[Array, Array]:
            local = system.objective(*primals)
            return local.value, local.gradient @ tangents[0]

        metric = abilities.metric(system, free)
        return minimiser(lambda point: objective(point, metric), free)

    return jax.lax.fori_loop(0, 1 if abilities.metric(system, start) is None else METRIC_ROUNDS, one_round, start)


def minimise_lbfgs(objective: Objective, start: Array, *, max_iterations: int = 500) -> Array:
    import optax

    lbfgs = optax.lbfgs()
    value_and_gradient = optax.value_and_grad_from_state(objective)

    def iterate(state: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        point, memory = state
        value, gradient = value_and_gradient(point, state=memory)
        update, memory = lbfgs.update(gradient, memory, point, value=value, grad=gradient, value_fn=objective)
        return point + update, memory

    def unfinished(state: tuple[Array, optax.OptState]) -> Array:
        count, gradient = optax.tree.get(state[1], "count"), optax.tree.get(state[1], "grad")
        return (count == 0) | ((count < max_iterations) & (jnp.max(jnp.abs(gradient)) > 1e-9))

    return jax.lax.while_loop(unfinished, iterate, (start, lbfgs.init(start)))[0]


def _lbfgs(problem: Problem, multiplicity: Multiplicity, start: Array, _optax_version: str) -> Array:
    return _descend(problem.bind(multiplicity), start, minimise_lbfgs)


def lbfgs(problem: Problem, multiplicity: Multiplicity, start: Array) -> Array:
    from importlib.metadata import version

    # The version is an argument so that a stored program is not used with another.
    return Program(_lbfgs, static=(3,))(problem, multiplicity, start, version("optax"))


@lru_cache(maxsize=16)
def _from_jaxopt(solver: Any) -> Optimiser:
    """Adapt a jaxopt solver class, or a `functools.partial` of one that sets its options."""
    kind: Any = solver.func if isinstance(solver, partial) else solver
    arguments = {field.name for field in dataclasses.fields(kind)}
    finds_roots = "residual_fun" in arguments or kind.__name__ == "Broyden"
    if not finds_roots and "fun" not in arguments:
        raise NmarError(f"jaxopt's {kind.__name__} neither minimises a function nor finds a root. Try jaxopt.LBFGS.")

    @program
    def optimise(problem: Problem, multiplicity: Multiplicity, start: Array) -> Array:
        system = problem.bind(multiplicity)
        if not finds_roots:
            return _descend(system, start, lambda objective, free: solver(objective).run(free).params)
        params = system.objective(start, abilities.metric(system, start)).params
        return solver(system.equations).run(params).params[: len(start)]

    return optimise


def optimiser_for(solver: object) -> Optimiser | None:
    """The optimiser that the user's `solver=` asks for; None for our own Newton search."""
    if isinstance(solver, str) and solver in ("newton", "lbfgs"):
        return lbfgs if solver == "lbfgs" else None
    kind = solver.func if isinstance(solver, partial) else solver
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and hasattr(kind, "run"):
        return _from_jaxopt(solver)
    raise NmarError(
        f"solver={solver!r} is not known. Give 'newton', 'lbfgs', or a jaxopt solver's class, not an instance: "
        "jaxopt.BFGS, or functools.partial(jaxopt.BFGS, maxiter=200)."
    )
