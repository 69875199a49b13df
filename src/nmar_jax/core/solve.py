"""The two ways to solve a system: a careful search from afar, and a quick refinement of a good guess."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.descent import minimise
from nmar_jax.core.newton import approach, find_root, value_and_jacobian
from nmar_jax.core.optimisers import Optimiser
from nmar_jax.core.programs import program
from nmar_jax.core.solution import Solution, Status
from nmar_jax.core.system import Multiplicity, Problem, System

QUICK_ITERATIONS = 8
"""A batch runs as long as its slowest replicate, so slower ones are left to `search`."""

MANY_PARAMETERS = 14
"""From here on, a Jacobian costs so many evaluations of the equations that it pays to do without."""

LARGEST_CONDITION_NUMBER = 1e10

INTEGRATION_TOLERANCE = 1e-7

RIVAL_DEVIANCE = 6.0
"""Another solution is a rival if it fits less than this much worse, on the chi-square scale."""


def search(system: System, start: Float[Array, " q"]) -> Solution:
    """Descend the objective until the response probabilities stop moving, then finish by Newton's method.

    If the probabilities have stopped while the coefficients have not, the solution is on the boundary: some
    probabilities tend to one, and the weights have a limit that can be used.
    """
    descent = minimise(system.objective, start, settled=system.settled, metric=system.metric)
    params = system.completed(descent.params)
    descent = descent._replace(params=params, step=jnp.pad(descent.step, (0, len(params) - len(descent.step))))
    root = find_root(system.equations, descent.params)
    residual, jacobian = value_and_jacobian(system.equations, descent.params)

    saturated = jnp.any(system.present() & (system.response_odds(descent.params) < 1e-5))
    drifting = descent.usable & saturated & (jnp.max(jnp.abs(descent.step)) > 1e-4)
    boundary = drifting & (jnp.max(jnp.abs(residual)) < 1e-5)
    # A root far from where the descent ended is some other root, which the objective does not vouch for.
    near = jnp.max(jnp.abs(root.params - descent.params)[: len(start)]) < 0.1
    regular = jnp.linalg.cond(jacobian) < LARGEST_CONDITION_NUMBER
    interior = root.usable & near & regular & ~drifting & (descent.status <= Status.STALLED)

    failure = jnp.where(descent.usable, jnp.where(regular | drifting, Status.STALLED, Status.SINGULAR), descent.status)
    status = jnp.where(interior, Status.CONVERGED, jnp.where(boundary, Status.BOUNDARY, failure))
    status = jnp.where(descent.usable & ~jnp.all(jnp.isfinite(params)), Status.INFEASIBLE, status)
    params = jnp.where(interior, root.params, params)
    return descent._replace(
        params=params,
        status=_unless_inaccurate(system, params, status),
        iterations=descent.iterations + jnp.where(interior, root.iterations, 0),
        orientation=jnp.where(interior, root.orientation, 0.0),
    )


def refine(system: System, guess: Float[Array, " p"], known: Solution, inverse: Array | None = None) -> Solution:
    """A few Newton steps from `guess` to the root that continues `known`, the solution of a nearby system.

    `inverse` is that of the nearby system's Jacobian.
    """
    equations, approached = system.equations, False
    if inverse is not None and len(guess) >= MANY_PARAMETERS:
        # Jitted so that both solvers trace it once.
        equations, approached = jax.jit(equations), True
        guess = approach(equations, guess, inverse)
    root = find_root(equations, guess, retreat=known.params, max_iterations=QUICK_ITERATIONS, approached=approached)
    # Along one branch of roots the Jacobian stays regular, so its determinant keeps its sign.
    same_branch = root.orientation == known.orientation
    status = jnp.where(same_branch, root.status, Status.STALLED)
    return root._replace(status=_unless_inaccurate(system, root.params, status))


def search_everywhere(system: System) -> Solution:
    """The best result of searches from all the starts, in a form that can be batched."""
    found = jax.lax.map(lambda start: search(system, start), system.starts())
    rank = found.value if system.objective_ranks_solutions else 0.0
    best = jnp.argmin(jnp.where(found.usable, rank + 1e-9 * jnp.arange(len(found.value)), jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], found)


def _unless_inaccurate(system: System, params: Array, status: Array) -> Array:
    inaccurate = (status <= Status.BOUNDARY) & ~(system.integration_error(params) < INTEGRATION_TOLERANCE)
    return jnp.where(inaccurate, Status.INACCURATE, status).astype(jnp.int32)


@program
def _search(problem: Problem, multiplicity: Multiplicity, start: Float[Array, " q"]) -> Solution:
    return search(problem.bind(multiplicity), start)


@program
def _starts(problem: Problem, multiplicity: Multiplicity) -> Float[Array, "s q"]:
    return problem.bind(multiplicity).starts()


def searches(
    problem: Problem, multiplicity: Multiplicity, *, optimiser: Optimiser | None = None, last_resort: Any = None
) -> Iterator[Solution]:
    """The result of a search from each of the system's starts in turn, and then from `last_resort`."""
    starts = list(np.asarray(_starts(problem, multiplicity)))
    if last_resort is not None:
        starts.append(np.asarray(last_resort)[: len(starts[0])])
    for start in {start.tobytes(): start for start in starts}.values():
        if optimiser is not None:
            start = np.asarray(optimiser(problem, multiplicity, start))
        yield jax.device_get(_search(problem, multiplicity, start))


def accurate_searches(
    problem: Problem, ladder: tuple[int, ...], attempt: Callable[[Problem], list[Solution]]
) -> tuple[Problem, list[Solution]]:
    """An attempt, repeated with more of the ladder's nodes for as long as its first search is inaccurate."""
    for nodes in [problem.nodes, *(rung for rung in ladder if rung > problem.nodes)]:
        problem = replace(problem, nodes=nodes)
        if (found := attempt(problem))[0].status != Status.INACCURATE:
            break
    return problem, found


def distinct_solutions(found: list[Solution], system: type[System]) -> list[Solution]:
    """The different usable solutions, the best first."""
    usable = [solution for solution in found if solution.usable]
    if system.objective_ranks_solutions:
        first = usable[:1]
        usable = sorted(usable, key=lambda solution: solution.value + 1e-9 * (solution is not first[0]))
    distinct = usable[:1]
    for other in usable[1:]:
        apart = all(np.abs(other.params - kept.params).max() > 1e-3 for kept in distinct)
        if apart and not other.status == distinct[0].status == Status.BOUNDARY:
            distinct.append(other)
    return distinct


def count_rivals(distinct: list[Solution], units: float) -> int:
    """How many other solutions fit nearly as well as the best."""
    return sum(2 * units * float(other.value - distinct[0].value) < RIVAL_DEVIANCE for other in distinct[1:])
