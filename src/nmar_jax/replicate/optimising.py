"""A run's programs are optimised only where that repays the time in the compiler. No choice rests on a clock."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from nmar_jax.core.compile.cores import usable_devices
from nmar_jax.core.compile.effort import Effort
from nmar_jax.core.compile.programs import Program
from nmar_jax.core.solvers.search import Enough
from nmar_jax.core.solvers.solution import Solution

LONG_RUN = 2_000_000
"""Replicates times cells times parameters, from which optimised programs are worth their time in the compiler."""

VERY_MANY = 3000
"""From this many replicates on, slightly faster steps repay twice the time in the compiler."""

FEW_CELLS = 256
"""On so few cells, a search gains little from being optimised."""

PATIENCE, SEVERAL, MANY_CELLS = 30, 3, 2**14
"""A search is long if it takes more steps than the first, as one that fails does by far. A chunk's long searches are
optimised if they are several, or have this many cells between them."""


def is_long(count: int, cells: int, parameters: int) -> bool:
    return count * cells * parameters >= LONG_RUN


def effort_for(count: int, cells: int, parameters: int) -> Effort:
    """Give the most effort that a run's programs deserve."""
    if not is_long(count, cells, parameters):
        return Effort.NONE
    return Effort.FULL if count >= VERY_MANY else Effort.STRONG


@dataclass(frozen=True)
class Run:
    """Runs a job's programs, or only sends them to the compiler."""

    effort: Effort
    only_preparing: bool = False

    def __call__(self, program: Program, *arguments: object) -> Any:
        program = replace(program, runs_long=True, effort=min(program.effort, self.effort), shares_cores=True)
        return program.prepare(*arguments) if self.only_preparing else program(*arguments)

    def stage(self, program: Program, *arguments: object) -> Any:
        """Do the same with one of the stages, whose last argument says whether it runs on a CPU."""
        return self(program, *arguments, usable_devices()[0].platform == "cpu")


Search = Callable[[Run, np.ndarray, Enough], Solution]
"""From a run, the wanted replicates of a chunk and a stopping rule to their searches."""


def optimised_if_long(search: Search, run: Run, wanted: np.ndarray, enough: Enough, cells: int) -> Solution:
    """Search without optimisation, which is three to ten times as slow, unless the searches turn out to be long."""

    def repays(long: np.ndarray) -> bool:
        return cells > FEW_CELLS and (long.sum() >= SEVERAL or long.sum() * cells >= MANY_CELLS)

    plain = replace(run, effort=Effort.NONE)
    if run == plain or not repays(wanted):
        return search(plain, wanted, enough)
    found = jax.tree.map(np.array, search(plain, wanted, enough._replace(patience=PATIENCE)))
    if (long := wanted & (found.iterations >= PATIENCE).any(axis=1)).any():
        for whole, part in zip(found, search(run if repays(long) else plain, long, enough), strict=True):
            whole[long] = np.asarray(part)[long]
    return found
