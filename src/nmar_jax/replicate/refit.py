"""Refitting a chunk of replicates: a quick batched pass, then a careful search for those that it leaves unsolved."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.pytrees import pytree, static
from nmar_jax.core.solution import Solution, Status
from nmar_jax.core.solve import accurate_searches, count_rivals, distinct_solutions, refine, search_everywhere, searches
from nmar_jax.core.system import Problem
from nmar_jax.replicate.job import Results, filled, run_serially
from nmar_jax.replicate.sources import Drawn, Source, draw_one

CENTRING = 64


class Anchor(NamedTuple):
    """A solution to start from, and for a resample its first-order change with the multiplicities."""

    solution: Solution
    counts: Any = None
    influence: Any = None
    """One row per row of the data, one column per parameter."""
    inverse: Any = None
    """Of the Jacobian."""


def _measure(drawn: Drawn, params: Array) -> dict[str, Array]:
    system = drawn.problem.bind(drawn.multiplicity)
    values = {} if drawn.statistic is None else drawn.statistic(system, params)
    return {"reported": system.reported(params), **(values if isinstance(values, dict) else {"values": values})}


measure_one = jax.jit(_measure)


# Other devices, and CPUs without such vectors, ignore the option.
@jax.jit(static_argnames="fresh", compiler_options={"xla_cpu_prefer_vector_width": 512})
def quick_pass(source: Source, anchor: Anchor, replicates: Array, fresh: bool) -> dict[str, Array]:
    def one(replicate: Array) -> dict[str, Array]:
        drawn = source(replicate)
        system, guess = drawn.problem.bind(drawn.multiplicity), anchor.solution.params
        if anchor.influence is not None:
            guess += (drawn.multiplicity.sampled - anchor.counts) @ anchor.influence
        if not system.follows_branch or (fresh and system.has_several_modes):
            root = search_everywhere(system)
        else:
            root = refine(system, guess, anchor.solution, anchor.inverse)
        status = jnp.where(drawn.fits, root.status, Status.UNUSABLE).astype(jnp.int32)
        return {"params": root.params, "status": status, **_measure(drawn, root.params)}

    return jax.vmap(one)(replicates)


@jax.jit
def _measure_chunk(source: Source, replicates: Array, params: Array) -> dict[str, Array]:
    return jax.vmap(lambda replicate, at: _measure(source(replicate), at))(replicates, params)


def _on_host(results: dict[str, Array], count: int) -> Results:
    return {name: np.array(values)[:count] for name, values in results.items()}


@pytree
class Refit:
    quick: Source
    careful: Source
    """The same replicates, with room for any data, and integrals as accurate as the fit's."""
    anchor: Anchor
    chunk_size: int = static()
    ladder: tuple[int, ...] = static()
    fresh: bool = static(default=False)
    """Whether each replicate is a new data set, which must get the answer that a fit of its own would."""

    def __call__(self, replicates: np.ndarray) -> Results:
        chunk = filled(replicates, self.chunk_size)
        results = _on_host(quick_pass(self.quick, self.anchor, chunk, self.fresh), len(replicates))
        results["slow"] = results["status"] != Status.CONVERGED
        for row in np.flatnonzero(results["slow"] | results.get("weak", False)):
            drawn = draw_one(self.careful, replicates[row])
            thorough = self.fresh and (drawn.problem.system.has_several_modes or not results["slow"][row])
            found = self._search(drawn, thorough)
            if self.fresh and not thorough and found["status"] <= Status.BOUNDARY and found.get("weak"):
                found = self._search(drawn, thorough=True)
            for name, value in found.items():
                results[name][row] = value
        return results

    def centred(self) -> "Refit":
        """With the anchor amid the first replicates' solutions. One data set's own is further from the others'."""
        results = run_serially(self, np.arange(CENTRING))
        solved = results["params"][results["status"] == Status.CONVERGED]
        if not len(solved):
            return self
        solution = self.anchor.solution._replace(params=jnp.asarray(np.median(solved, axis=0)))
        return replace(self, anchor=self.anchor._replace(solution=solution))

    def _search(self, drawn: Drawn, thorough: bool) -> dict[str, Any]:
        """From a fit's starts in turn, and then the anchor. Unless `thorough`, one solution will do."""
        last_resort = None if self.fresh else self.anchor.solution.params

        def attempt(problem: Problem) -> list[Solution]:
            found = []
            for solution in searches(problem, drawn.multiplicity, last_resort=last_resort):
                found.append(solution)
                if (solution.status == Status.CONVERGED if self.fresh else solution.usable) and not thorough:
                    break
            return found

        problem, found = accurate_searches(drawn.problem, self.ladder, attempt)
        drawn = drawn._replace(problem=problem)
        distinct = distinct_solutions(found, drawn.problem.system)
        best = (distinct or found)[0]
        result = {"params": best.params, "status": best.status, **jax.device_get(measure_one(drawn, best.params))}
        if not distinct and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(drawn.problem.arrays)):
            result["status"] = Status.UNUSABLE
        if "weak" in result and distinct:
            result["weak"] = result["weak"] or count_rivals(distinct, np.sum(drawn.multiplicity.responded)) > 0
        return result


@pytree
class Remeasure:
    """Another statistic of replicates already solved. Their data are drawn again, as keeping them would not scale."""

    quick: Source
    careful: Source
    params: Any
    slow: Any
    chunk_size: int = static()

    def __call__(self, replicates: np.ndarray) -> Results:
        chunk, params = filled(replicates, self.chunk_size), np.asarray(self.params)
        values = _on_host(_measure_chunk(self.quick, chunk, params[chunk]), len(replicates))["values"]
        for row in np.flatnonzero(np.asarray(self.slow)[replicates]):
            values[row] = measure_one(draw_one(self.careful, replicates[row]), params[replicates[row]])["values"]
        return {"values": values}
