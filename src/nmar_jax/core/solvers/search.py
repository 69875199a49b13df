"""The two ways to solve a system: a careful search from afar, and a quick refinement of a good guess."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from nmar_jax.core import abilities
from nmar_jax.core.abilities import HasOwnUnits, Staged, WarmStarts
from nmar_jax.core.compile.batching import pooled_while
from nmar_jax.core.compile.programs import program, side_by_side
from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.narrowing import narrowed
from nmar_jax.core.solvers.bordered import Square, condition_number, rescaled
from nmar_jax.core.solvers.descent import MOST_STEPS, minimise
from nmar_jax.core.solvers.newton import Loop, approach, find_root
from nmar_jax.core.solvers.optimisers import Optimiser
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.core.system import Multiplicity, Problem, System

QUICK_ITERATIONS = 8
"""A root that takes more Newton steps than this may be far from the guess, and another than a search would find."""

MANY_PARAMETERS = 14
"""From here on, a Jacobian costs so many evaluations of the equations that it pays to do without."""

WIDE = 32
"""From here on, Jacobians are nearly all of the work."""

LARGEST_CONDITION_NUMBER = 1e10

INTEGRATION_TOLERANCE = 1e-7

CERTAIN = 1e-5
"""Odds of nonresponse below this are on their way to zero."""

RIVAL_DEVIANCE = 6.0
"""Another solution is a rival if it fits less than this much worse, on the chi-square scale."""

SHARED_SEARCH, LONG_SEARCH = 2_000, 100_000
"""The work in one evaluation from which a fit's searches run side by side, and from which they are optimised."""

NUMBERS_PER_CELL = 10
"""In a wide problem, this many entries of its arrays cost as much as one row of a narrow one."""

SAME_LIMIT = 1e-5
"""Solutions on the boundary whose objectives are this close count as one."""

TIE = 1e-9
"""Of solutions whose objectives are this close, the one from the likelier start is taken."""


def search(
    system: System, start: Float[Array, " q"], limit: Array | int = MOST_STEPS, has_more_nodes: Array | bool = False
) -> Solution:
    """Descend the objective until the response probabilities stop moving, then finish by Newton's method.

    If the probabilities have stopped while the coefficients have not, the solution is on the boundary: some
    probabilities tend to one, and the weights have a limit that can be used. An inaccurate integral can stall a
    descent, so a caller who `has_more_nodes` is told of that in place of the failure.
    """
    warm = system.warm_objective() if isinstance(system, WarmStarts) else None
    metric = partial(abilities.metric, system)
    descend = partial(minimise, settled=system.settled, metric=metric, warm=warm, max_iterations=limit, may_jam=True)
    descent = descend(system.objective, start)
    params = system.completed(descent.params) if isinstance(system, Staged) else descent.params
    descent = descent._replace(params=params, step=jnp.pad(descent.step, (0, len(params) - len(descent.step))))
    saturated = jnp.any(system.present & (system.response_odds(params) < CERTAIN))
    drifting = descent.usable & saturated & (jnp.max(jnp.abs(descent.step)) > 1e-4)

    def review(root: Solution, jacobian: Square) -> Array:
        """Stop Newton's method at once if the descent ended on the boundary or at a singular Jacobian."""
        balanced = rescaled(jacobian, system.units(len(params))) if isinstance(system, HasOwnUnits) else jacobian

        def is_singular() -> Array:
            return ~(condition_number(balanced) < LARGEST_CONDITION_NUMBER)

        singular = jax.lax.cond(root.iterations == 1, is_singular, lambda: False)
        status = jnp.where(singular | (descent.status > Status.STALLED), Status.SINGULAR, root.status)
        return jnp.where(drifting, jnp.where(root.value < 1e-5, Status.BOUNDARY, Status.STALLED), status)

    root = find_root(system.equations, params, linearised=system.linearised, review=review)
    # A root far from where the descent ended is some other root, which the objective does not vouch for.
    interior = (root.status == Status.CONVERGED) & (jnp.max(jnp.abs(root.params - params)[: len(start)]) < 0.1)
    status = jnp.where((root.status == Status.BOUNDARY) | (root.status == Status.SINGULAR), root.status, Status.STALLED)
    status = jnp.where(interior, Status.CONVERGED, jnp.where(descent.usable, status, descent.status))
    status = jnp.where(descent.usable & ~jnp.all(jnp.isfinite(params)), Status.INFEASIBLE, status)
    params = jnp.where(interior, root.params, params)
    is_stuck = (status == Status.ITERATION_LIMIT) | (status == Status.STALLED)
    status = _checked(system, params, status, has_more_nodes & is_stuck)
    iterations = descent.iterations + jnp.where(interior, root.iterations, 0)
    orientation = jnp.where(interior, root.orientation, 0.0)
    return descent._replace(params=params, status=status, iterations=iterations, orientation=orientation)


def whole_start(system: System) -> Float[Array, " p"]:
    """Return a value of every parameter, from which Newton's method can start on all the equations at once."""
    start = system.starts()[0]
    if isinstance(system, Staged):
        metric = partial(abilities.metric, system)
        return system.completed(minimise(system.objective, start, settled=system.settled, metric=metric).params)
    return system.objective(start, abilities.metric(system, start)).params


def refine(
    system: System,
    guess: Float[Array, " p"],
    known: Solution,
    inverse: Square | None,
    lanes: int,
    leads: Array | bool = False,
) -> Solution:
    """Take a few Newton steps from `guess` to the root that continues `known`, the solution of a nearby system.

    `inverse` is that of the nearby system's Jacobian, and `lanes` replicates take a step at once under `vmap`. If
    `known` `leads` the search that follows a failure, a wide system gives up early.
    """
    loop: Loop = jax.lax.while_loop if lanes == 1 else partial(pooled_while, lanes=lanes)
    approached = inverse is not None and (len(guess) >= MANY_PARAMETERS or system.works_by_unit)
    if inverse is not None and approached:
        guess = approach(system.equations, guess, inverse, loop)
    solve = partial(find_root, retreat=known.params, max_iterations=QUICK_ITERATIONS, approached=approached, loop=loop)
    root = solve(system.equations, guess, linearised=system.linearised, impatient=leads if len(guess) >= WIDE else None)
    # Along one branch of roots the Jacobian stays regular, so its determinant keeps its sign.
    status = jnp.where(root.orientation == known.orientation, root.status, Status.STALLED)
    return root._replace(status=_checked(system, root.params, status))


def _checked(system: System, params: Array, status: Array, is_doubtful: Array | bool = False) -> Array:
    usable, error = status <= Status.BOUNDARY, abilities.integration_error(system, params)
    status = jnp.where(usable & abilities.is_absurd(system, params), Status.ABSURD, status)
    inaccurate = (usable & ~(error < INTEGRATION_TOLERANCE)) | (is_doubtful & (error >= INTEGRATION_TOLERANCE))
    return jnp.where(inaccurate, Status.INACCURATE, status).astype(jnp.int32)


class Enough(NamedTuple):
    """When to try no further start: once a solution has at most this `status`, and an objective below `value`."""

    status: int
    value: float = np.inf
    patience: int = 10**6
    """A descent is cut off after this many steps, and is then the last."""
    has_more_nodes: bool = False
    """Whether all searches are made again with more nodes if the first is inaccurate. A replicate then stops there."""

    def is_met(self, found: Solution) -> Bool[AnyArray, "..."]:
        return (found.status <= self.status) & (found.value < self.value)


EVERY_START = Enough(-1)


def unbeatable(system: type[System]) -> Enough:
    """Return the rule that stops only at a solution which a search from every start would also choose."""
    return Enough(int(Status.BOUNDARY), system.solutions.least + TIE if system.solutions.ranked else np.inf)


def _is_returning(system: System, found: Solution) -> Bool[Array, ""]:
    """Whether some odds that are too small to keep a descent going would grow with its next step."""
    odds, onward = system.response_odds(found.params), system.response_odds(found.params + found.step)
    return jnp.any(system.present & (odds < CERTAIN) & (onward > 1.01 * odds))


def search_in_turn(
    system: System, enough: Enough, nearby: Array | None = None, leads: Array | bool = False, at_edge: bool = False
) -> Solution:
    """Search from each start in turn, and stack the results. A search that was not made has no iterations.

    `nearby` solves a similar system. It is the first start if it `leads`, and else is tried if the others give nothing.
    If it leads from the boundary's edge, its search counts only if no probability was still on its way back from one.
    """
    system = narrowed(system)
    starts = system.starts()
    always_tried = len(starts) + leads
    if nearby is not None:
        starts = jnp.vstack([starts, nearby[: starts.shape[1]]])
        starts = jnp.where(leads, jnp.roll(starts, 1, axis=0), starts)
    repeats = jnp.tril(jnp.all(starts[:, None] == starts, axis=2), -1).any(axis=1)
    limit = jnp.minimum(enough.patience, MOST_STEPS).astype(jnp.int32)
    one = jax.jit(partial(search, system, limit=limit, has_more_nodes=enough.has_more_nodes))
    order = jnp.arange(len(starts))

    def advance(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        turn, solution = state[0], one(starts[state[0]])
        if at_edge:
            is_early = (turn == 0) & _is_returning(system, solution)
            solution = solution._replace(status=jnp.where(is_early, jnp.int32(Status.STALLED), solution.status))
        found = jax.tree.map(lambda whole, part: whole.at[turn].set(part), state[1], solution)
        left = (order > turn) & ~repeats & ~enough.is_met(solution) & ((order < always_tried) | ~found.usable.any())
        is_in_vain = enough.has_more_nodes & (turn == int(at_edge)) & (solution.status == Status.INACCURATE)
        left &= ~is_in_vain & (solution.iterations < enough.patience)
        return jnp.min(jnp.where(left, order, len(starts))), found

    blank = jax.tree.map(lambda part: jnp.zeros((len(starts), *part.shape), part.dtype), one.eval_shape(starts[0]))
    first = jnp.zeros((), int), blank._replace(status=blank.status + int(Status.ITERATION_LIMIT))
    found = jax.lax.while_loop(lambda state: state[0] < len(starts), advance, first)[1]
    # If all fail, the first gives the cause, and that from the edge says little.
    return jax.tree.map(lambda part: jnp.roll(part, -1, axis=0), found) if at_edge else found


def best_start(found: Solution, system: type[System]) -> Int[Array, "*b"]:
    """The position of the best of the searches along the last axis; zero if none is usable. NumPy arrays will do."""
    xp = found.value.__array_namespace__()
    rank = xp.where(found.usable, found.value if system.solutions.ranked else 0.0, np.inf)
    return xp.argmax(rank <= rank.min(axis=-1, keepdims=True) + TIE, axis=-1)


def search_everywhere(system: System) -> Solution:
    """The best result of searches from all the starts."""
    found = search_in_turn(system, unbeatable(type(system)))
    best = best_start(found, type(system))
    return jax.tree.map(lambda leaf: leaf[best], found)


def _is_another(found: Solution, known: Solution) -> Bool[np.ndarray, "..."]:
    both_infinite = (found.status == Status.BOUNDARY) & (known.status == Status.BOUNDARY)
    # Two searches may stop anywhere on their way to one limit, so only the objective can tell limits apart.
    is_same_limit = both_infinite & np.isclose(found.value, known.value, rtol=0, atol=SAME_LIMIT)
    return found.usable & (np.abs(found.params - known.params).max(axis=-1) > 1e-3) & ~is_same_limit


def is_rival(found: Solution, best: Solution, units: float | np.ndarray) -> Bool[np.ndarray, "..."]:
    """Whether a search found another solution than the best, and one that fits nearly as well."""
    with np.errstate(invalid="ignore"):
        return _is_another(found, best) & (2 * units * (found.value - best.value) < RIVAL_DEVIANCE)


@program
def _search_from(
    problem: Problem, multiplicity: Multiplicity, start: Float[Array, " q"], has_more_nodes: Array
) -> Solution:
    return search(problem.bind(multiplicity), start, has_more_nodes=has_more_nodes)


@program
def _starts(problem: Problem, multiplicity: Multiplicity) -> Float[Array, "s q"]:
    return problem.bind(multiplicity).starts()


def _runs_long(problem: Problem) -> bool | None:
    numbers = sum(map(np.size, jax.tree.leaves(problem)))
    return True if max(problem.system.work(problem), numbers // NUMBERS_PER_CELL) > LONG_SEARCH else None


def searches(
    problem: Problem, multiplicity: Multiplicity, *, optimiser: Optimiser | None = None, enough: Enough = EVERY_START
) -> list[Solution]:
    """The result of a search from each of the system's starts. They stop once one is `enough`."""
    starts = {start.tobytes(): start for start in np.asarray(_starts(problem, multiplicity))}.values()
    moved = starts if optimiser is None else [optimiser(problem, multiplicity, start) for start in starts]

    def one(start: Array) -> Solution:
        return _search_from.optimising(_runs_long(problem))(problem, multiplicity, start, enough.has_more_nodes)

    may_stop = enough.status != EVERY_START.status and enough.value > -np.inf
    if problem.system.work(problem) >= SHARED_SEARCH and not may_stop:
        return side_by_side(one, moved)
    found = []
    for solution in map(jax.device_get, map(one, moved)):
        found.append(solution)
        if enough.is_met(solution):
            break
    return found


def accurate_searches(problem: Problem, attempt: Callable[[Problem], list[Solution]]) -> tuple[Problem, list[Solution]]:
    """Repeat an attempt with more quadrature nodes for as long as its first search is inaccurate."""
    for nodes in problem.rungs:
        problem = replace(problem, nodes=nodes)
        found = attempt(problem)
        if found[0].status != Status.INACCURATE:
            break
    return problem, found


def distinct_solutions(found: list[Solution], system: type[System]) -> list[Solution]:
    """The different usable solutions, the best first."""
    left, distinct = [solution for solution in found if solution.usable], list[Solution]()
    while left:
        best = left[best_start(jax.tree.map(lambda *parts: np.stack(parts), *left), system)]
        distinct.append(best)
        left = [other for other in left if _is_another(other, best)]
    return distinct


def count_rivals(distinct: list[Solution], units: float) -> int:
    """How many other solutions fit nearly as well as the best."""
    return sum(bool(is_rival(other, distinct[0], units)) for other in distinct[1:])
