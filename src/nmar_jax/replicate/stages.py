"""The compiled stages of refitting a chunk of replicates. Each serves every chunk, and they compile side by side."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.batching import Batch, for_each, for_wanted
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.solution import Solution
from nmar_jax.core.solve import Enough, refine, search_in_turn
from nmar_jax.replicate.sources import Drawn, Posed

STEP_CELLS, SEARCH_CELLS = 2**15, 2**12
"""Rows times replicates that a CPU takes through one Newton step, and through one search. More would wait longer for
their slowest, and leave the cache."""


class Anchor(NamedTuple):
    """A solution to start from, and for a resample its first-order change with the multiplicities."""

    solution: Solution
    counts: Any = None
    influence: Any = None
    """One row per row of the data, one column per parameter."""
    inverse: Any = None
    """Of the Jacobian."""
    leads: Any = False
    """Whether the model is so well identified that a search may start here, and not where a fit would."""


def _lanes(batch: Batch[Posed], room: int | None, otherwise: int) -> int:
    problem = batch.shapes()[0]
    return otherwise if room is None else 2 ** (max(room // problem.system.cells(problem), 1).bit_length() - 1)


def _refine_chunk(batch: Batch[Posed], sampled: Array | None, anchor: Anchor, on_cpu: bool) -> tuple[Array, Array]:
    """Each replicate's parameters and status, by Newton's method from the anchor. A resample gives its `sampled`."""
    lanes = _lanes(batch, STEP_CELLS if on_cpu else None, batch.size)

    def one(posed: Posed, counts: Array) -> tuple[Array, Array]:
        guess = anchor.solution.params
        if anchor.influence is not None:
            guess += (counts - anchor.counts) @ anchor.influence
        root = refine(posed[0].bind(posed[1]), guess, anchor.solution, anchor.inverse, lanes)
        return root.params, root.status

    return for_each(one, batch, sampled)


def _search_chunk(
    batch: Batch[Posed], wanted: Bool[Array, " b"], enough: Enough, nearby: Array | None, leads: Array, on_cpu: bool
) -> Solution:
    """For each of the wanted replicates, the searches that a fit would make, until one is enough."""
    lanes = min(_lanes(batch, SEARCH_CELLS if on_cpu else None, max(len(wanted) // 8, 1)), len(wanted))
    return for_wanted(
        lambda posed: search_in_turn(posed[0].bind(posed[1]), enough, nearby, leads), batch, wanted, lanes=lanes
    )


def _measure(posed: Posed, statistic: Any, params: Float[Array, " p"]) -> dict[str, Array]:
    system = posed[0].bind(posed[1])
    values = {} if statistic is None else statistic(system, params)
    return {"reported": system.reported(params), **(values if isinstance(values, dict) else {"values": values})}


@program
def measure_chunk(batch: Batch[tuple[Posed, Any]], params: Float[Array, "b p"]) -> dict[str, Array]:
    return for_each(lambda member, at: _measure(member[0], member[1], at), batch, params)


@program
def measure_one(drawn: Drawn, params: Float[Array, " p"]) -> dict[str, Array]:
    return _measure(drawn[:2], drawn.statistic, params)


refine_chunk, search_chunk = Program(_refine_chunk, static=(3,)), Program(_search_chunk, static=(5,))
