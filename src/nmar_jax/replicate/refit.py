"""Refitting every replicate: a quick batched pass, then a careful search for those that it leaves unsolved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from nmar_jax.core.padding import pad, pad_multiplicity, pad_problem
from nmar_jax.core.solution import Solution, Status
from nmar_jax.core.solve import refine, searches
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.replicate.runner import run_batches
from nmar_jax.replicate.schemes import Plan, Scheme


class Anchor(NamedTuple):
    """The full-sample solution, and its first-order change with the multiplicities."""

    solution: Solution
    counts: Any
    influence: Any
    """One row per row of the data, one column per parameter."""


class Draws(NamedTuple):
    """One row per replicate."""

    params: Any
    status: Any
    reported: Any
    values: Any
    """Of the statistic that was computed along the way, if any."""


@jax.jit
def _refine_chunk(
    problem: Problem, scheme: Scheme, anchor: Anchor, statistic: Statistic | None, inputs: Array
) -> Draws:
    def one(replicate: Array) -> Draws:
        multiplicity = scheme(replicate)
        system = problem.bind(multiplicity)
        guess = anchor.solution.params + (multiplicity.sampled - anchor.counts) @ anchor.influence
        root = refine(system, guess, anchor.solution)
        values = None if statistic is None else statistic(system.weighting(root.params))
        return Draws(root.params, root.status, system.reported(root.params), values)

    return jax.vmap(one)(inputs)


@jax.jit
def _evaluate_chunk(
    problem: Problem, scheme: Scheme, statistic: Statistic | None, inputs: Array, params: Array
) -> tuple[Array, Array | None]:
    def one(replicate: Array, params: Array) -> tuple[Array, Array | None]:
        system = problem.bind(scheme(replicate))
        return system.reported(params), None if statistic is None else statistic(system.weighting(params))

    return jax.vmap(one)(inputs, params)


@jax.jit
def _multiplicity(scheme: Scheme, replicate: Array) -> Multiplicity:
    return scheme(replicate)


@dataclass(frozen=True)
class Refitter:
    problem: Problem
    """Unpadded."""
    plan: Plan
    chunk_size: int
    progress: bool | None

    @cached_property
    def _batch_problem(self) -> Problem:
        return jax.device_put(pad_problem(self.problem, self.plan.rows, len(self.plan.scheme.responds)))

    def _placed(self, statistic: Statistic | None) -> Statistic | None:
        return None if statistic is None else jax.device_put(statistic.padded(len(self.plan.scheme.responds)))

    def _run(self, compute: Any, replicates: np.ndarray, label: str) -> Any:
        return run_batches(compute, replicates, chunk_size=self.chunk_size, progress=self.progress, label=label)

    def refit(self, anchor: Anchor, statistic: Statistic | None, single: tuple[Problem, Multiplicity]) -> Draws:
        """Solve every replicate. `single` is the problem as the fit padded it, whose compiled search is reused."""
        plan, problem, placed = self.plan, self._batch_problem, self._placed(statistic)
        padded = jax.device_put(
            Anchor(anchor.solution, pad(anchor.counts, plan.rows), pad(anchor.influence, plan.rows))
        )
        draws: Draws = self._run(
            lambda chunk: _refine_chunk(problem, plan.scheme, padded, placed, plan.inputs(chunk)),
            np.arange(plan.count),
            "Replicates",
        )
        stragglers = np.flatnonzero(draws.status != Status.CONVERGED)
        if len(stragglers):
            draws.params[stragglers], draws.status[stragglers] = run_batches(
                lambda chunk: self._search(chunk, anchor.solution, *single),
                stragglers,
                chunk_size=1,
                progress=self.progress,
                label="Slow replicates",
            )
            draws.reported[stragglers], values = self._evaluate(statistic, draws.params, stragglers)
            if statistic is not None:
                draws.values[stragglers] = values
        return draws

    def _search(self, chunk: np.ndarray, known: Solution, problem: Problem, like: Multiplicity) -> tuple[Any, Any]:
        """Solve one replicate as a fresh fit would, and failing that from the full-sample solution."""
        drawn = jax.device_get(_multiplicity(self.plan.scheme, self.plan.inputs(chunk)[0]))
        # Either padding may be the longer, and what is cut off is zero.
        rows, respondents = len(like.sampled), len(like.responded)
        multiplicity = pad_multiplicity(
            Multiplicity(drawn.sampled[:rows], drawn.responded[:respondents]), rows, respondents
        )
        tried = []
        for solution in searches(problem, multiplicity, last_resort=known.params):
            tried.append(solution)
            if solution.usable:
                break
        best = tried[-1] if tried[-1].usable else tried[0]
        return best.params[None], best.status[None]

    def _evaluate(self, statistic: Statistic | None, params: np.ndarray, replicates: np.ndarray) -> Any:
        plan, problem, placed = self.plan, self._batch_problem, self._placed(statistic)
        return self._run(
            lambda chunk: _evaluate_chunk(problem, plan.scheme, placed, plan.inputs(chunk), params[chunk]),
            replicates,
            "Estimates",
        )

    def evaluate(self, statistic: Statistic, params: np.ndarray) -> np.ndarray:
        """A statistic in every replicate. The multiplicities are drawn again, since keeping them would not scale."""
        return self._evaluate(statistic, params, np.arange(self.plan.count))[1]
