"""A fit's mean along a grid of held parameters, as one batch."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.solvers.continuation import held_at
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Statistic
from nmar_jax.errors import NmarError
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.solved_model import Point, SolvedModel
from nmar_jax.replicate.refit import is_long
from nmar_jax.replicate.running.job import Results, filled
from nmar_jax.replicate.running.runner import Options, run_batches

STAGES = 4


@program
def _held_chunk(point: Point, design: Any, statistic: Any, positions: Array, values: Array) -> dict[str, Array]:
    return jax.vmap(partial(held_at, point.problem, point.multiplicity, point.params, design, statistic, positions))(
        values
    )


@pytree
class _Grid:
    point: Point
    design: Any
    statistic: Any
    positions: Any
    values: Any
    chunk_size: int = static()
    long: bool = static()

    def __call__(self, replicates: np.ndarray) -> Results:
        values = np.asarray(self.values)[filled(replicates, self.chunk_size)]
        found = _held_chunk.running_long(self.long)(self.point, self.design, self.statistic, self.positions, values)
        return {name: np.asarray(part)[: len(replicates)] for name, part in found.items()}


@in_float64
def refit_holding(
    solved: SolvedModel, template: Statistic, positions: list[int], values: np.ndarray, level: float
) -> pd.DataFrame:
    """One row of estimate, se, ci_low and ci_high for each row of values. NaN where there is no solution."""
    if solved.on_boundary:
        raise NmarError("Some coefficients are infinite, so there is no curve to follow. Simplify the model.")
    problem, statistic = solved.problem, solved.realised(template)
    chunk_size = min(8, Options().chunk_for(max(problem.system.cells(problem), statistic.cells())))
    # A grid point is reached in stages, each of which costs about as much as a replicate.
    long = is_long(STAGES * len(values), problem.system.cells(problem), len(solved.solution.params))
    found, waiting = np.full((len(values), 2), np.nan), np.arange(len(values))
    for nodes in problem.rungs:
        point = solved.point._replace(problem=replace(problem, nodes=nodes))
        job = _Grid(point, solved.design, statistic, np.array(positions), values[waiting], chunk_size, long)
        results = run_batches(job, len(waiting), Options(), "Sensitivity")
        done = results["status"] == Status.CONVERGED
        found[waiting[done]] = np.column_stack([results["estimate"], results["se"]])[done]
        if not len(waiting := waiting[results["status"] == Status.INACCURATE]):
            break
    estimate, se = found.T
    margin = critical_value(level, solved.degrees_of_freedom) * se
    return pd.DataFrame({"estimate": estimate, "se": se, "ci_low": estimate - margin, "ci_high": estimate + margin})
