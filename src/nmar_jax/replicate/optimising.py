"""A run's programs are optimised only where that repays the time in the compiler. No choice rests on a clock."""

from collections.abc import Callable
from typing import Literal

import jax
import numpy as np

from nmar_jax.core.compile.cores import usable_cores
from nmar_jax.core.solvers.search import Enough
from nmar_jax.core.solvers.solution import Solution

Effort = Literal["none", "most", "all"]
"""Which of a run's programs are optimised. "most" leaves out the search for unsolved replicates, if that is rare."""

LONG_RUN = 2_000_000
"""Replicates times cells times parameters, from which optimised programs are worth their time in the compiler."""

VAST_RUN = 50_000_000
"""Replicates times cells, for each core, from which an accelerator is worth its time in the compiler."""

VERY_MANY = 3000
"""From this many replicates on, even rare searches are worth optimising."""

FEW_CELLS = 256
"""On so few cells, a search gains little from being optimised."""

PATIENCE = 30
"""A search is long if it takes more steps than this, as one that fails does by far."""

SEVERAL, MANY_CELLS = 3, 2**14
"""A chunk's long searches are optimised if there are `SEVERAL`, or if they have `MANY_CELLS` between them."""


def is_long(count: int, cells: int, parameters: int) -> bool:
    """Say whether a run of `count` replicates is worth optimising."""
    return count * cells * parameters >= LONG_RUN


def is_vast(count: int, cells: int) -> bool:
    """Say whether a run of `count` replicates is worth an accelerator, if there is one."""
    return count * cells >= VAST_RUN * usable_cores()


def effort_for(count: int, cells: int, parameters: int) -> Effort:
    """Choose which programs to optimise in a run of `count` replicates."""
    if not is_long(count, cells, parameters):
        return "none"
    return "all" if count >= VERY_MANY else "most"


Search = Callable[[np.ndarray, Enough, bool], Solution]
"""Searches the wanted replicates of a chunk under a stopping rule, with or without optimisation."""


def optimised_if_long(search: Search, wanted: np.ndarray, enough: Enough, cells: int) -> Solution:
    """Search without optimisation, which is three to ten times as slow, unless the searches turn out to be long."""

    def repays(long: np.ndarray) -> bool:
        return bool(cells > FEW_CELLS and (long.sum() >= SEVERAL or long.sum() * cells >= MANY_CELLS))

    if not repays(wanted):
        return search(wanted, enough, False)
    found = jax.tree.map(np.array, search(wanted, enough._replace(patience=PATIENCE), False))
    long = wanted & (found.iterations >= PATIENCE).any(axis=1)
    if long.any():
        for whole, part in zip(found, search(long, enough, repays(long)), strict=True):
            whole[long] = np.asarray(part)[long]
    return found
