"""A source gives each replicate's data: the same rows under new multiplicities, or newly generated units."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from nmar_jax.core.compile.batching import Batch, batch_of
from nmar_jax.core.compile.padding import resized
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.compile.pytrees import Tree, pytree, static
from nmar_jax.core.sums.terms import is_by_level
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Arrangement, Sizes, Units, arrange
from nmar_jax.replicate.resampling.by_cluster import HELD_CELLS, Clusters
from nmar_jax.replicate.resampling.merged_rows import Merged, Merging
from nmar_jax.replicate.resampling.schemes import Scheme
from nmar_jax.replicate.resampling.thinning import Kept, Thinning

CELLS_BY_LEVEL = 4
"""Sums by level count this many times, for smaller chunks. They share no matrix product, so gain nothing from more."""


class Measures(Protocol):
    """What replicates measure: a `Statistic`, or anything like one that gives several arrays by name."""

    def __call__(self, system: System, params: Array, /) -> Array | dict[str, Array]: ...

    def cells(self) -> int: ...


class Drawn(NamedTuple):
    """One replicate's data."""

    problem: Problem
    multiplicity: Multiplicity
    statistic: Measures | None
    fits: ArrayLike
    """False if the data overflow their arrays."""


Posed = tuple[Problem, Multiplicity]


class Chunk(NamedTuple):
    """The data of several replicates, which are solved together."""

    solved_on: Batch[Posed]
    """The problems to solve, on merged or thinned rows where that saves work."""
    measured_on: Batch[tuple[Posed, Measures | None]]
    """The problems on the rows as they are, with the statistic."""
    counts: Multiplicity
    """The unmerged multiplicities, or the clusters' factors. These and `fits` have a first axis unless shared."""
    fits: ArrayLike

    def with_nodes(self, nodes: int) -> "Chunk":
        def changed(part: object) -> object:
            return replace(part, nodes=nodes) if isinstance(part, Problem) else part

        return jax.tree.map(changed, self, is_leaf=lambda part: isinstance(part, Problem))


@pytree
class Resampled:
    """The source that keeps the survey's rows, and gives them new multiplicities from a resampling scheme."""

    problem: Problem
    statistic: Measures | None
    scheme: Scheme
    respondents: int = static()
    merged: Merged | None = None
    """The same problem on its distinct rows."""
    thinning: Thinning | None = None
    clusters: Clusters | None = None

    def __call__(self, replicate: Array) -> Drawn:
        counts = _counts(self.scheme, len(self.problem.design_weight), self.respondents, replicate)
        return Drawn(self.problem, counts, self.statistic, True)

    def chunk(self, replicates: np.ndarray, optimised: bool) -> Chunk:
        """Draw a chunk. Only the multiplicities are computed, so models of the same survey share the program."""
        if self.clusters is not None:
            return self._by_cluster(self.clusters, replicates, optimised)
        problem, merging = self.merged or (self.problem.without_steps, None)
        rows = len(self.problem.design_weight)
        counts, merged = _resample.optimising(optimised)(self.scheme, merging, replicates, rows, self.respondents)
        posed = (problem, counts) if merging is None else (replace(problem, design_weight=merged[0]), merged[1])
        measured = ((self.problem, counts), self.statistic)
        varying = [counts, merged]
        fits = True
        if self.thinning is not None:
            kept, thinned, fits = _thin.optimising(optimised)(self.thinning, counts)
            posed = self.thinning.of(problem, kept), thinned
            varying = [counts, kept, thinned]
        size = len(replicates)
        return Chunk(_batch(posed, varying, size), _batch(measured, varying, size), counts, fits)

    def _by_cluster(self, clusters: Clusters, replicates: np.ndarray, optimised: bool) -> Chunk:
        factors, _ = _resample.optimising(optimised)(clusters.scheme, None, replicates, clusters.size, clusters.size)
        posed = clusters.of(self.problem.without_steps), factors
        measured = (clusters.of(self.problem), factors), self.statistic
        size = len(replicates)
        return Chunk(_batch(posed, factors, size), _batch(measured, factors, size), factors, True)


def _batch(tree: Tree, varying: object, size: int) -> Batch[Tree]:
    """Return a batch in which the arrays that are also in `varying` have a first axis of replicates."""
    own = set(map(id, jax.tree.leaves(varying)))
    return Batch(tree, tuple(id(leaf) in own for leaf in jax.tree.leaves(tree)), size)


def _counts(scheme: Scheme, rows: int, respondents: int, replicate: Array) -> Multiplicity:
    return Multiplicity(*map(resized, scheme(replicate), (rows, respondents)))


def _resample_chunk(
    scheme: Scheme, merging: Merging | None, replicates: Array, rows: int, respondents: int
) -> tuple[Multiplicity, tuple[Array, Multiplicity] | None]:
    counts = jax.vmap(partial(_counts, scheme, rows, respondents))(replicates)
    return counts, None if merging is None else jax.vmap(merging)(counts)


def _thin_chunk(thinning: Thinning, counts: Multiplicity) -> tuple[Kept, Multiplicity, Array]:
    return jax.lax.map(thinning, counts)


_resample = Program(_resample_chunk, static=(3, 4))
_thin = Program(_thin_chunk)


@pytree
class Regenerated:
    """The source that fills templates of the problem and the statistic with the units that `generator` draws."""

    problem: Problem
    statistic: PyTree
    generator: Any
    key: Array
    sizes: Sizes = static()
    keeps_covariates: bool = static(default=False)
    is_compiled: bool = static(default=True)
    """If not, a template is filled one operation at a time, which spares one that is seldom used a compilation."""

    def arrangement(self, replicate: Array) -> Arrangement:
        units = (_generate if self.is_compiled else _generate_apart)(self.generator, self.key, replicate)
        return arrange(units, self.sizes, shared=self.keeps_covariates)

    def __call__(self, replicate: Array) -> Drawn:
        arrangement = self.arrangement(replicate)
        problem, statistic = realise((self.problem, self.statistic), arrangement)
        return Drawn(problem, arrangement.multiplicity, statistic, ~arrangement.overflows)

    def chunk(self, replicates: np.ndarray, optimised: bool) -> Chunk:
        if self.is_compiled:
            drawn = _regenerate.optimising(optimised)(self, replicates)
        else:
            drawn = batch_of(jax.device_put(self), jax.device_put(replicates))
        problem, counts, statistic, fits = drawn.tree
        posed = problem, counts
        own = drawn.own()
        return Chunk(_batch(posed, own, drawn.size), _batch((posed, statistic), own, drawn.size), counts, fits)


def _generate(generator: Callable[[Array], Units], key: Array, replicate: Array) -> Units:
    return generator(jax.random.fold_in(key, replicate))


_generate_apart = jax.jit(_generate)
_regenerate = Program(batch_of)


Source = Resampled | Regenerated


@program
def draw_one(source: Source, replicate: Array) -> Drawn:
    return source(replicate)


def _cells(drawn: Drawn | Resampled) -> int:
    cells = drawn.problem.system.cells(drawn.problem) * (CELLS_BY_LEVEL if is_by_level(drawn.problem) else 1)
    return max(cells, 0 if drawn.statistic is None else drawn.statistic.cells())


def _traced_cells(source: Regenerated) -> int:
    return _cells(jax.eval_shape(Regenerated.__call__, source, np.int64(0)))


_stored_cells = Program(_traced_cells)
"""It computes nothing, but a program is cached, which spares a later process the trace."""


def cells(source: Source) -> int:
    """Return roughly how many numbers one replicate works on at once."""
    if isinstance(source, Resampled):
        return _cells(source)
    return int(_stored_cells(source)) if source.is_compiled else _traced_cells(source)


def most_held(source: Source) -> int | None:
    """Return a limit on the cells that a replicate adds to a chunk on a CPU, if it holds fewer than it works on."""
    return HELD_CELLS if isinstance(source, Resampled) and source.clusters is not None else None
