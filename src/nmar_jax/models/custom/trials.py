"""Two trials of a user's functions near their solution, for faults that would give a wrong answer in silence.

A function of the whole sample must depend on the rows only through their weighted distribution, since counts,
replicates and padding all act through the shares. And for a linearised error, a function's derivative must add up to
its change as the parameters and the shares move. That of an indicator, a residual's rank or a quantile does not.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.programs import program
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Sizes, arrange_rows, with_fresh_rows
from nmar_jax.errors import DataError, NmarError
from nmar_jax.models.custom.arrays import Row, Stage
from nmar_jax.models.custom.equations import UnitMeans

MOST_ROWS = 512
"""The trials take up to this many respondents, as many other rows, and as many of a refreshment sample."""

ROOM = 3 * MOST_ROWS

STEPS, MOST_PATHS, WEIGHT_PATHS = 32, 8, 2

REACH = 0.3
"""At the end of a path of the parameters, the units' equations have changed by up to this share of their size."""

UNEXPLAINED = 0.02
"""The share of a function's change that its derivative may miss. Kinks, which do no harm, stay below it."""


def _values(system: System, params: Array) -> list[Array]:
    """Return the mean of each stage's equations, and then those of any probabilities and expectations."""
    assert isinstance(system, UnitMeans)
    found = [system.mean(stage, partial(system.unit_equations, stage, params)) for stage in system.stages]
    functions = system.arrays.probability, system.arrays.expectation
    for function, (share, rows) in zip(functions, system.sides, strict=False):
        if function is not None:
            found.append((share @ system.per_unit(function, params, rows))[None])
    return found


def _reach(system: System, params: Array, direction: Array) -> Array:
    """Return how far to go in a direction."""
    assert isinstance(system, UnitMeans)

    def rate(stage: Stage) -> Array:
        def squares(side: int, row: Row) -> Array:
            both = jax.jvp(lambda at: system.unit_equations(stage, at, side, row), (params,), (direction,))
            return jnp.concatenate(both) ** 2

        size, slope = system.mean(stage, squares).reshape(2, -1)
        return jnp.sqrt(jnp.max(jnp.where(size > 1e-12 * slope, slope / size, 0.0)))

    return REACH / jnp.maximum(jnp.max(jnp.array([rate(stage) for stage in system.stages])), REACH)


@program
def _measured(problem: Problem, multiplicity: Multiplicity, params: Array) -> list[Array]:
    return _values(problem.bind(multiplicity), params)


@program
def _followed(
    problem: Problem, multiplicity: Multiplicity, params: Array, directions: Array, tilts: Float[Array, "paths n"]
) -> tuple[list[Array], list[Array]]:
    """Return the functions and their slopes at points along each path of the parameters and the multiplicities."""

    def along(path: tuple[Array, Array]) -> tuple[list[Array], list[Array]]:
        direction, tilt = path
        reach = _reach(problem.bind(multiplicity), params, direction)

        def at(distance: Array) -> list[Array]:
            counts = Multiplicity(*(part * jnp.exp(distance * tilt[: len(part)]) for part in multiplicity))
            return _values(problem.bind(counts), params + distance * reach * direction)

        return jax.lax.map(lambda point: jax.jvp(at, (point,), (jnp.ones(()),)), jnp.linspace(-1.0, 1.0, STEPS + 1))

    return jax.lax.map(along, (directions, tilts))


def _on_rows(
    problem: Problem, sample: Sample, rows: list[np.ndarray], factors: list[np.ndarray]
) -> tuple[Problem, Multiplicity]:
    """Realise a template on some respondents and other rows, whose counts are multiplied by the factors."""
    arrangement = arrange_rows(sample, rows[0], rows[1], Sizes(ROOM, MOST_ROWS, MOST_ROWS))
    fresh = sample.refreshment
    if fresh is not None:
        chosen = fresh.order[:MOST_ROWS]
        arrangement = with_fresh_rows(arrangement, fresh, 2 * MOST_ROWS, chosen, fresh.weights[chosen])
    sampled, responded = arrangement.multiplicity
    counts = Multiplicity(sampled * pad(np.concatenate(factors), ROOM, 1.0), responded * pad(factors[0], MOST_ROWS))
    return realise(problem, arrangement), counts


def _require_a_distribution(
    problem: Problem, sample: Sample, rows: list[np.ndarray], params: np.ndarray, names: list[str]
) -> None:
    """Drop some rows by zero shares. Then remove them, and split and shuffle the others."""
    rng = np.random.default_rng(0)
    kept = [rng.permutation(len(own)) < max(len(own) // 2, 1) for own in rows]
    orders = [rng.permutation(2 * mask.sum()) for mask in kept]
    twice = [np.repeat(own[mask], 2)[order] for own, mask, order in zip(rows, kept, orders, strict=True)]
    halves = [np.resize([0.3, 0.7], len(order))[order] for order in orders]
    zeroed, restated = (
        jax.device_get(_measured(*_on_rows(problem, sample, own, factors), params))
        for own, factors in ((rows, [mask * 1.0 for mask in kept]), (twice, halves))
    )
    for name, one, other in zip(names, zeroed, restated, strict=True):
        if not np.allclose(one, other, rtol=1e-7, atol=1e-10, equal_nan=True):
            raise NmarError(
                f"{name} changes when rows are reordered, split in two or given no share, so it describes the file "
                "and not the population. Weigh the sample's rows by their `share` in every sum and rank, and use "
                "sample.count in place of len()."
            )


def try_functions(problem: Problem, sample: Sample, params: np.ndarray, names: list[str]) -> str | None:
    """Refuse a function that is none of a distribution, and return a clause on any that has no linearised error.

    `names` are those of the stages' functions, and then of any probability and expectation.
    """
    rng = np.random.default_rng(0)
    everyone = sample.respondents, sample.order[len(sample.respondents) :]
    rows = [np.sort(rng.choice(own, min(len(own), MOST_ROWS), replace=False)) for own in everyone]
    moving = min(len(params), MOST_PATHS)
    weighing = WEIGHT_PATHS if problem.system.is_pairwise(problem) else 0
    if weighing:
        _require_a_distribution(problem, sample, rows, params, names)
    directions = (np.arange(len(params)) % moving == np.arange(moving + weighing)[:, None]) * rng.choice(
        [-1.0, 1.0], len(params)
    )
    tilts = np.vstack([np.zeros((moving, ROOM)), rng.uniform(-1, 1, (weighing, ROOM))])
    posed = _on_rows(problem, sample, rows, [np.ones(len(own)) for own in rows])
    found = jax.device_get(_followed(*posed, params, directions, tilts))
    for name, values, slopes in zip(names, *found, strict=True):
        if not np.isfinite(values).any():
            raise DataError(
                f"{name} is not finite. Look for a division by zero, or the log or root of a negative value."
            )
        with np.errstate(invalid="ignore", over="ignore"):
            changes = np.diff(values, axis=1)
            missed = np.nansum(np.abs(changes - (slopes[:, 1:] + slopes[:, :-1]) / STEPS), axis=1)
            moved = np.nansum(np.abs(changes), axis=1)
            # A path along which an equation hardly moves is judged by the others.
            allowed = UNEXPLAINED * np.maximum(moved, moved.max(axis=0) / 10)
            jumps = (missed > allowed + 1e-12 * (1 + np.nansum(np.abs(values), axis=1))).any(axis=1)
        if jumps[:moving].any():
            return f"{name} jumps as the parameters move, as an indicator or a rank that depends on them does"
        if jumps.any():
            return f"{name} jumps as the rows' shares move, as a quantile of the sample does"
    return None
