"""Refitting a chunk of replicates: Newton's steps for all, and then a search for those that are left unsolved."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from nmar_jax.core.compile.cores import on_cpu
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.solvers.search import EVERY_START, WIDE, Enough, best_start, is_rival, unbeatable
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.replicate.optimising import FEW_CELLS, Effort, optimised_if_long
from nmar_jax.replicate.resampling.sources import Chunk, Source
from nmar_jax.replicate.running.job import Results, filled, run_serially
from nmar_jax.replicate.stages import Anchor, measure_chunk, refine_chunk, search_chunk

CENTRING = 64
"""How many of a long study's first replicates are solved to choose where the others start."""

OVERFLOWING = 2
"""The size of a chunk for the rare data sets that do not fit in the quick source's arrays."""

RARE = 1 / 8
"""If at most this share of a chunk needs a search, the search is optimised only once it has proved to take long."""

NOT_CLOSE, FAR = 0.1, 1.0
"""Limits on `Refit.spread`. Beyond the first, some replicates of a wide or weakly identified model need a search.
Beyond the second, most of any model's do, and nearly all of a wide one's."""


def _to_host(found: PyTree[Array]) -> PyTree[np.ndarray]:
    return jax.tree.map(np.array, found)


def _overflowing(chunk: Chunk, count: int) -> np.ndarray:
    """Return the positions, among a chunk's first `count`, of the data sets that are too large for its arrays."""
    return np.flatnonzero(~np.broadcast_to(np.asarray(chunk.fits), chunk.solved_on.size)[:count])


@pytree
class Refit:
    """The job that solves the model again on each replicate, and measures a statistic there."""

    quick: Source
    careful: Source
    """The same replicates, with room for any data, and integrals as accurate as the fit's."""
    anchor: Anchor
    chunk_size: int = static()
    fresh: bool = static(default=False)
    """Whether each replicate is a new data set, which must get the answer that a fit of its own would."""
    effort: Effort = static(default="none")
    only_searching: bool = static(default=False)
    """Whether to skip Newton's steps from the anchor, which saves compiling them for a few oversized data sets."""
    spread: float | None = static(default=None)
    """The largest standard error of the solver's parameters, if known. It foretells how many need a search."""
    is_vast: bool = static(default=False)

    @property
    def optimised(self) -> bool:
        return self.effort != "none"

    @property
    def needs_every_start(self) -> bool:
        solutions = self.quick.problem.system.solutions
        return not solutions.continued or (self.fresh and solutions.several_modes)

    @property
    def _is_wide(self) -> bool:
        return len(self.anchor.solution.params) >= WIDE

    @property
    def _refines(self) -> bool:
        # Newton's method cannot continue a solution that is on the boundary.
        is_stuck = int(self.anchor.solution.status) == Status.BOUNDARY
        # A search that the anchor leads finds the few roots that Newton's steps would.
        is_futile = self._is_wide and (self.spread or 0.0) > FAR and bool(self.anchor.leads)
        return not (self.only_searching or self.needs_every_start or is_stuck or is_futile)

    @property
    def _many_search(self) -> bool:
        """Whether many replicates can be expected to need a search."""
        if not self._refines:
            return True
        if self.spread is None:
            return self._is_wide
        return self.spread > (NOT_CLOSE if self._is_wide else FAR)

    def refined(self, chunk: Chunk) -> tuple[Array, Array]:
        """Return each replicate's parameters and status after Newton's steps from the anchor."""
        sampled = None if self.anchor.influence is None else chunk.counts.sampled
        return refine_chunk.optimising(self.optimised)(chunk.solved_on, sampled, self.anchor, on_cpu())

    def searched(self, chunk: Chunk, wanted: np.ndarray, enough: Enough) -> Solution:
        """Return the searches from each start, for the wanted replicates."""
        nearby = None if self.fresh else self.anchor.start
        starts = nearby, self.anchor.leads, self.anchor.edge is not None

        def search(wanted: np.ndarray, enough: Enough, optimised: bool) -> Solution:
            return search_chunk.optimising(optimised)(chunk.solved_on, wanted, enough, *starts, on_cpu())

        problem = chunk.solved_on.shapes()[0]
        cells = problem.system.cells(problem)
        is_common = (wanted.mean() > RARE or self._many_search) and cells > FEW_CELLS
        has_usual_nodes = problem.nodes == self.careful.problem.nodes
        if not self.optimised or (has_usual_nodes and (is_common or self.effort == "all")):
            return search(wanted, enough, self.optimised)
        return optimised_if_long(search, wanted, enough, cells)

    def __call__(self, replicates: np.ndarray) -> Results:
        count = len(replicates)
        chunk = self.quick.chunk(filled(replicates, self.chunk_size), self.optimised)
        work = _Work(self, chunk)
        if self._refines:
            work.params, work.status = _to_host(self.refined(chunk))
        overflowing = _overflowing(chunk, count)
        real = np.arange(self.chunk_size) < count
        real[overflowing] = False
        results = {name: values[:count] for name, values in work.finished(real).items()}
        if len(overflowing):
            roomy = replace(self, quick=self.careful, chunk_size=OVERFLOWING, effort="none", only_searching=True)
            for name, values in run_serially(roomy, replicates[overflowing]).items():
                results[name][overflowing] = values
        return results

    def centred(self) -> tuple["Refit", Results | None]:
        """Return the job with its anchor at the median of the first replicates' solutions, and those results.

        One data set's own solution is further from the others' than their median is.
        """
        if not self._refines:
            return self, None
        results = run_serially(self, np.arange(CENTRING))
        solved = results["params"][results["status"] == Status.CONVERGED]
        if not len(solved):
            return self, results
        solution = self.anchor.solution._replace(params=jax.device_put(np.median(solved, axis=0)))
        return replace(self, anchor=self.anchor._replace(solution=solution)), results


class _Work:
    """A chunk's solutions so far. Masks say which replicates a step concerns, and each step is one batch."""

    def __init__(self, job: Refit, chunk: Chunk) -> None:
        self.job, self.chunk = job, chunk
        size = job.chunk_size
        self.params = np.tile(np.asarray(job.anchor.solution.params), (size, 1))
        self.status = np.full(size, Status.ITERATION_LIMIT, np.int32)
        self.nodes = np.full(size, job.quick.problem.nodes)
        self.has_rival, self.is_best, self.tried_all = np.zeros((3, size), bool)
        self.measures: Results = {}

    def finished(self, real: np.ndarray) -> Results:
        """Search where that is still needed, and return the results. `real` marks all but padding and overflows."""
        job = self.job
        system = job.quick.problem.system
        slow = self.status > Status.BOUNDARY
        enough = Enough(int(Status.CONVERGED if job.fresh else Status.BOUNDARY))
        if job.needs_every_start:
            enough = EVERY_START if job.fresh else unbeatable(system)
        elif job.anchor.has_others and not job.anchor.leads:
            enough = unbeatable(system)
        self._search(real & slow, enough)
        self._measure(real)
        if "weak" in self.measures:
            # A weakly identified replicate may have several solutions, so needs the one that a fit would choose.
            doubtful = real & self.measures["weak"] & (self.status <= Status.BOUNDARY)
            self._measure(self._search(doubtful & ~self.is_best, unbeatable(system)))
            self._measure(self._search(doubtful & ~self.measures["weak"] & ~self.tried_all, EVERY_START))
            self.measures["weak"] |= self.has_rival
        has_weights = self.measures.pop("has_weights", np.ones(len(real), bool))
        self.status[real & (self.status <= Status.BOUNDARY) & ~has_weights] = Status.UNCALIBRATED
        failed = real & (self.status > Status.BOUNDARY)
        if failed.any():
            self.status[failed & self.chunk.solved_on.has_nan()] = Status.UNUSABLE
        return {"params": self.params, "status": self.status, "slow": slow, **self.measures}

    def _search(self, wanted: np.ndarray, enough: Enough) -> np.ndarray:
        """Search with as many quadrature nodes as each replicate needs, and mark those whose solutions moved."""
        job = self.job
        system, ladder = job.quick.problem.system, job.careful.problem.rungs
        before = self.params.copy()
        waiting = wanted.copy()
        for nodes in ladder:
            # Nodes that have proved too few are not tried again, unless there are no more.
            wanted = waiting & ((self.status != Status.INACCURATE) | (self.nodes < nodes) | (nodes == ladder[-1]))
            rows = np.flatnonzero(wanted)
            if not len(rows):
                continue
            rule = enough._replace(has_more_nodes=bool(nodes < ladder[-1]))
            whole = job.searched(self.chunk.with_nodes(nodes), wanted, rule)
            found = Solution._make(np.asarray(part)[rows] for part in whole)
            chosen = np.arange(len(rows))[:, None], best_start(found, system)[:, None]
            best = Solution(*(part[chosen] for part in found))
            self.params[rows], self.status[rows], self.nodes[rows] = best.params[:, 0], best.status[:, 0], nodes
            units = np.broadcast_to(np.asarray(self.chunk.counts.responded).sum(axis=-1), len(wanted))[rows, None]
            self.has_rival[rows] = is_rival(found, best, units).any(axis=1)
            self.tried_all[rows] = ~np.any(enough.is_met(found), axis=1)
            self.is_best[rows] = self.tried_all[rows] | (best.value[:, 0] < unbeatable(system).value)
            waiting[rows] = found.status[:, 0] == Status.INACCURATE
        return np.any(np.abs(self.params - before) > 1e-8, axis=1)

    def _measure(self, wanted: np.ndarray) -> None:
        quick = self.job.quick.problem.nodes
        needed = np.unique(self.nodes[wanted]).tolist()
        if not needed and not self.measures:
            # Even a chunk without a usable replicate must return arrays of the right shapes.
            needed = [quick]
        for nodes in needed:
            chunk = self.chunk if nodes == quick else self.chunk.with_nodes(nodes)
            measure = measure_chunk.optimising(self.job.optimised and nodes <= self.job.careful.problem.nodes)
            rows = wanted & (self.nodes == nodes)
            for name, values in _to_host(measure(chunk.measured_on, self.params, on_cpu())).items():
                self.measures.setdefault(name, values)[rows] = values[rows]


@pytree
class Remeasure:
    """The job that measures another statistic on solved replicates. It draws their data again, to save memory."""

    quick: Source
    careful: Source
    params: np.ndarray
    slow: np.ndarray
    chunk_size: int = static()
    optimised: bool = static(default=False)
    is_vast: bool = static(default=False)

    def __call__(self, replicates: np.ndarray) -> Results:
        count = len(replicates)
        numbers = filled(replicates, self.chunk_size)
        chunk = self.quick.chunk(numbers, self.optimised)
        params = np.asarray(self.params)[numbers]

        def measured(chunk: Chunk) -> np.ndarray:
            found = measure_chunk.optimising(self.optimised)(chunk.measured_on, params, on_cpu())
            return np.array(found["values"])[:count]

        values = measured(chunk)
        slow = np.asarray(self.slow)[replicates]
        nodes = self.careful.problem.nodes
        if slow.any() and nodes != self.quick.problem.nodes:
            values[slow] = measured(chunk.with_nodes(nodes))[slow]
        overflowing = _overflowing(chunk, count)
        if len(overflowing):
            roomy = replace(self, quick=self.careful, chunk_size=OVERFLOWING, optimised=False)
            values[overflowing] = run_serially(roomy, replicates[overflowing])["values"]
        return {"values": values}
