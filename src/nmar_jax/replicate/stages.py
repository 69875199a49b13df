"""The compiled stages of refitting a chunk of replicates. Each serves every chunk of a run."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.batching import Batch, for_each, for_wanted
from nmar_jax.core.compile.padding import power_of_two
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.solvers.bordered import Square
from nmar_jax.core.solvers.search import Enough, refine, search_in_turn
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.sums.index_sums import map_columns, with_rows_first
from nmar_jax.core.sums.terms import is_by_level
from nmar_jax.core.system import Problem
from nmar_jax.replicate.resampling.by_cluster import OnClusters
from nmar_jax.replicate.resampling.sources import Drawn, Measures, Posed

STEP_CELLS, MOST_CELLS = 2**15, 2**14
"""On a CPU, replicates with `STEP_CELLS` between them take a step together, unless one has over `MOST_CELLS`."""

GROUP_CELLS = 2**13
"""On a CPU, replicates with data of their own are taken in groups of this many cells, which stay in its cache."""

FEW_ROWS, FEWEST_LANES = 4096, 8
"""Replicates share a step only up to `FEW_ROWS`, and then at least `FEWEST_LANES` do. With fewer in a matrix product,
packing its other operand costs more than sharing it gains."""


class Anchor(NamedTuple):
    """The solution that replicates start from, with its first-order change in the multiplicities."""

    solution: Solution
    counts: AnyArray | None = None
    influence: AnyArray | None = None
    """One row per row of the data, one column per parameter."""
    inverse: Square | None = None
    """The inverse of the equations' Jacobian at the solution."""
    leads: Array | bool = False
    """Whether the model is so well identified that a search may start here, and not where a fit would."""
    edge: AnyArray | None = None
    """Where such a search starts if the solution is on the boundary: a few steps short of it."""
    has_others: Array | bool = False
    """Whether the fit chose it among several solutions. Unless it leads, a resample's search then chooses too."""

    @property
    def start(self) -> AnyArray:
        """The point that a resample's search tries, first if the anchor leads and otherwise last."""
        return self.solution.params if self.edge is None else self.edge


def _lanes_on_cpu(problem: Problem) -> int:
    cells = problem.system.cells(problem)
    if cells > MOST_CELLS or len(problem.design_weight) > FEW_ROWS or problem.system.works_by_unit:
        return 1
    return max(power_of_two(STEP_CELLS // cells), FEWEST_LANES)


def _group_on_cpu(problem: Problem) -> int:
    return power_of_two(GROUP_CELLS // problem.system.cells(problem))


def _refine_chunk(batch: Batch[Posed], sampled: Array | None, anchor: Anchor, on_cpu: bool) -> tuple[Array, Array]:
    """Each replicate's parameters and status, by Newton's method from the anchor. A resample gives its `sampled`."""
    shapes = batch.shapes()[0]
    # Replicates are taken a `group` at a time, of which `lanes` take each step together.
    group = lanes = batch.size
    if on_cpu and batch.shares_little:
        # Gathering the unfinished replicates' own data would cost more than waiting for the slowest of a few.
        group, lanes = _group_on_cpu(shapes), 1
    elif on_cpu:
        lanes = _lanes_on_cpu(shapes)
        group = 1 if lanes == 1 else batch.size
    guesses = jnp.tile(anchor.solution.params, (batch.size, 1))
    if anchor.counts is not None and anchor.influence is not None and sampled is not None:
        guesses += sampled @ anchor.influence - anchor.counts @ anchor.influence

    def one(posed: Posed, guess: Array) -> tuple[Array, Array]:
        problem = posed[0]
        if on_cpu and lanes > 1 and sampled is not None:
            problem = map_columns(with_rows_first, problem)
        root = refine(problem.bind(posed[1]), guess, anchor.solution, anchor.inverse, lanes, anchor.leads)
        return root.params, root.status

    return for_each(one, batch, guesses, lanes=group)


def _search_chunk(
    batch: Batch[Posed],
    wanted: Bool[Array, " b"],
    enough: Enough,
    nearby: Array | None,
    leads: Array,
    at_edge: bool,
    on_cpu: bool,
) -> Solution:
    """For each of the wanted replicates, the searches that a fit would make, until one is enough."""
    # Searches differ so much in length that a CPU does best to take one after another, inside the one program.
    lanes = 1 if on_cpu else max(batch.size // 8, 1)
    search = partial(search_in_turn, enough=enough, nearby=nearby, leads=leads, at_edge=at_edge)
    return for_wanted(lambda at: search(at[0].bind(at[1])), batch, wanted, lanes=lanes)


def _measure(posed: Posed, statistic: Measures | None, params: Float[Array, " p"]) -> dict[str, Array]:
    system = posed[0].bind(posed[1])
    checks = {"has_weights": jnp.isfinite(system.keep_weights(params)[0])} if system.problem.steps else {}
    values = {} if statistic is None else statistic(system, params)
    found = {"reported": system.reported(params), **(values if isinstance(values, dict) else {"values": values})}
    return found | checks


def _measure_chunk(
    batch: Batch[tuple[Posed, Measures | None]], params: Float[Array, "b p"], on_cpu: bool
) -> dict[str, Array]:
    problem = batch.shapes()[0][0]
    # Sums by level share no matrix product, so many replicates at once would only leave the cache.
    is_apart = batch.shares_little or is_by_level(problem) or isinstance(problem, OnClusters)
    lanes = _group_on_cpu(problem) if on_cpu and is_apart else batch.size
    return for_each(lambda member, at: _measure(member[0], member[1], at), batch, params, lanes=lanes)


@program
def measure_one(drawn: Drawn, params: Float[Array, " p"]) -> dict[str, Array]:
    return _measure(drawn[:2], drawn.statistic, params)


refine_chunk = Program(_refine_chunk, static=(3,))
measure_chunk = Program(_measure_chunk, static=(2,))
search_chunk = Program(_search_chunk, static=(5, 6))
