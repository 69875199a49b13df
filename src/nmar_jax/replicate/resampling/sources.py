"""Where a replicate's data come from: the same rows under new multiplicities, or newly generated units."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.batching import Batch, batch_of
from nmar_jax.core.compile.loading import Effort
from nmar_jax.core.compile.padding import resized
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Arrangement, Sizes, arrange
from nmar_jax.replicate.resampling.draws import add_up


class Drawn(NamedTuple):
    problem: Problem
    multiplicity: Multiplicity
    statistic: Any
    fits: Any
    """False if the data overflow their arrays."""


Posed = tuple[Problem, Multiplicity]

Runner = Callable[..., Any]
"""From a program and its arguments to its results, or while it compiles to their shapes."""


class Chunk(NamedTuple):
    """Several replicates' data."""

    solved_on: Batch[Posed]
    """On merged rows, where that saves work."""
    measured_on: Batch[tuple[Posed, Any]]
    """With the statistic."""
    counts: Multiplicity
    """Of the rows as they are, with a first axis unless the replicates share them. The same goes for the next."""
    fits: Any

    def with_nodes(self, nodes: int) -> "Chunk":
        def changed(part: Any) -> Any:
            return replace(part, nodes=nodes) if isinstance(part, Problem) else part

        return jax.tree.map(changed, self, is_leaf=lambda part: isinstance(part, Problem))


@pytree
class Merging:
    """How to add up the rows that are equal in a model's columns."""

    pattern: Any
    """Per row: the merged row that it belongs to."""
    design_weight: Any
    rows: int = static()
    respondents: int = static()

    def __call__(self, counts: Multiplicity) -> tuple[Array, Multiplicity]:
        """Design weights and multiplicities that keep the sums of the weights, and of the respondents' squared."""
        own = len(counts.responded)
        responded = counts.responded * self.design_weight[:own]
        parts = (counts.sampled * self.design_weight, self.rows), (responded, self.respondents)
        sampled, mass, square = (
            add_up(part, self.pattern[: len(part)], size)
            for part, size in (*parts, (responded * self.design_weight[:own], self.respondents))
        )
        usable = (mass != 0) & (square != 0)
        weight = jnp.where(usable, square, 1.0) / jnp.where(usable, mass, 1.0)
        weights = jnp.pad(weight, (0, self.rows - self.respondents), constant_values=1.0)
        return weights, Multiplicity(sampled / weights, mass / weight)


@pytree
class Resampled:
    problem: Problem
    statistic: Any
    scheme: Any
    respondents: int = static()
    merged: tuple[Problem, Merging] | None = None
    """The same problem on its distinct rows."""

    def __call__(self, replicate: Array) -> Drawn:
        counts = _counts(self.scheme, len(self.problem.design_weight), self.respondents, replicate)
        return Drawn(self.problem, counts, self.statistic, True)

    def chunk(self, replicates: np.ndarray, run: Runner) -> Chunk:
        """Only the multiplicities are computed, so models of the same survey share the program."""
        problem, merging = self.merged or (self.problem, None)
        rows = len(self.problem.design_weight)
        counts, merged = run(_resample, self.scheme, merging, replicates, rows, self.respondents)
        posed = (self.problem, counts) if merging is None else (replace(problem, design_weight=merged[0]), merged[1])
        measured = ((self.problem, counts), self.statistic)
        own, size = (counts, merged), len(replicates)
        return Chunk(_batch(posed, own, size), _batch(measured, own, size), counts, True)


def _batch(tree: Any, varying: Any, size: int) -> Batch[Any]:
    own = set(map(id, jax.tree.leaves(varying)))
    return Batch(tree, tuple(id(leaf) in own for leaf in jax.tree.leaves(tree)), size)


def _counts(scheme: Any, rows: int, respondents: int, replicate: Array) -> Multiplicity:
    return Multiplicity(*map(resized, scheme(replicate), (rows, respondents)))


def _resample_chunk(scheme: Any, merging: Merging | None, replicates: Array, rows: int, respondents: int) -> Any:
    counts = jax.vmap(partial(_counts, scheme, rows, respondents))(replicates)
    return counts, None if merging is None else jax.vmap(merging)(counts)


_resample = Program(_resample_chunk, static=(3, 4), effort=Effort.LIGHT)


@pytree
class Regenerated:
    """The problem and the statistic are templates. `generator` takes a key to units."""

    problem: Problem
    statistic: Any
    generator: Any
    key: Array
    sizes: Sizes = static()
    keeps_covariates: bool = static(default=False)

    def arrangement(self, replicate: Array) -> Arrangement:
        units = self.generator(jax.random.fold_in(self.key, replicate))
        return arrange(units, self.sizes, shared=self.keeps_covariates)

    def __call__(self, replicate: Array) -> Drawn:
        arrangement = self.arrangement(replicate)
        problem, statistic = realise((self.problem, self.statistic), arrangement)
        return Drawn(problem, arrangement.multiplicity, statistic, ~arrangement.overflows)

    def chunk(self, replicates: np.ndarray, run: Runner) -> Chunk:
        drawn = run(_regenerate, self, replicates)
        problem, counts, statistic, fits = drawn.tree
        posed, own = (problem, counts), drawn.own()
        return Chunk(_batch(posed, own, drawn.size), _batch((posed, statistic), own, drawn.size), counts, fits)


_regenerate = Program(batch_of, effort=Effort.LIGHT)


Source = Resampled | Regenerated


@program
def draw_one(source: Source, replicate: Array) -> Drawn:
    return source(replicate)


def _cells(drawn: Drawn | Resampled) -> int:
    return max(drawn.problem.system.cells(drawn.problem), 0 if drawn.statistic is None else drawn.statistic.cells())


@program
def _regenerated_cells(source: Regenerated) -> int:
    """A program, although it computes nothing, so that the store spares a later process this trace."""
    return _cells(jax.eval_shape(lambda replicate: source(replicate), np.int64(0)))


def cells(source: Source) -> int:
    """Roughly how many numbers one replicate works on at once."""
    return int(_regenerated_cells(source)) if isinstance(source, Regenerated) else _cells(source)
