"""A resample leaves out over a third of the rows, and a wide model saves that share of its work by skipping them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.sums.index_sums import Columns, map_columns
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Targets
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Sizes, arrange_rows
from nmar_jax.replicate.resampling.schemes import Bootstrap, Scheme

WORTH_THINNING = 0.8
"""Gathering the rows costs a pass over them, so is left out unless at most this share of them remain."""

ROOM = 3.5
"""How many standard deviations of the number of rows kept are allowed for. A resample with more is solved whole."""

_PROBE = Sizes(7, 5, 3)


class Kept(NamedTuple):
    """The positions of a resample's rows, in each view of an arrangement."""

    rows: Int[Array, " rows"]
    respondents: Int[Array, " respondents"]
    nonrespondents: Int[Array, " nonrespondents"]
    absent: Int[Array, " nonrespondents"]
    """The nonrespondents' new positions among the rows."""


class RowAxis(NamedTuple):
    """The axis of an array that runs over rows."""

    view: str
    """The field of `Kept` that picks an array's rows, or that replaces it if it is "absent"."""
    axis: int


@pytree
class _WholeTargets:
    """Targets that take the kept rows' weights back to all rows, which is quicker than gathering for one sum."""

    targets: Targets
    kept: Int[Array, " rows"]
    rows: int = static()

    def under(self, weights: Array, size: float | Array) -> Array:
        return self.targets.under(jnp.zeros(self.rows).at[self.kept].add(weights), size)


@pytree
class Thinned(Problem):
    """A problem that has the whole survey's arrays, and takes a resample's rows from them when it is bound."""

    kept: Kept | None = None
    axes: tuple[RowAxis | None, ...] = static(default=())
    """For each array of the whole problem, if it runs over rows."""

    def bind(self, multiplicity: Multiplicity) -> System:
        whole = self.recast(Problem)

        def taken(leaf: Array, place: RowAxis | None) -> Array:
            if place is None:
                return leaf
            positions = getattr(self.kept, place.view)
            return positions if place.view == "absent" else jnp.take(leaf, positions, place.axis, mode="clip")

        def turned(terms: Columns) -> Columns:
            # Whole rows are quick to gather, and their transposes are not.
            return terms._replace(across=tuple(block.T for block in terms.blocks)) if terms.across else terms

        def unless_targets(part: object, of_kept: object) -> object:
            assert self.kept is not None
            return (
                _WholeTargets(part, self.kept.rows, len(whole.design_weight)) if isinstance(part, Targets) else of_kept
            )

        leaves, structure = jax.tree.flatten(whole)
        thinned = jax.tree.unflatten(structure, map(taken, leaves, self.axes))
        thinned = jax.tree.map(unless_targets, whole, thinned, is_leaf=lambda part: isinstance(part, Targets))
        return map_columns(turned, thinned).bind(multiplicity)


def _places(wanted: Bool[Array, " n"], size: int) -> tuple[Int[Array, " size"], Int[Array, " n"]]:
    """Return the wanted entries' positions, padded with one beyond the end, and each entry's place among those."""
    place = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, size)
    positions = jnp.full(size, len(wanted), jnp.int32)
    return positions.at[place].set(jnp.arange(len(wanted), dtype=jnp.int32), mode="drop"), place


def _at(values: Array, positions: Array, fill: float = 0) -> Array:
    return values.at[positions].get(mode="fill", fill_value=fill)


@pytree
class Thinning:
    """A function that finds the rows that count in a resample."""

    absent: AnyArray
    """The nonrespondents' positions among all the rows."""
    sizes: Sizes = static()
    axes: tuple[RowAxis | None, ...] = static()

    def __call__(self, counts: Multiplicity) -> tuple[Kept, Multiplicity, Bool[Array, ""]]:
        """Return the rows, their multiplicities, and whether the sizes have room for them."""
        sizes = self.sizes
        absent = jnp.asarray(self.absent)
        drawn = counts.sampled != 0
        rows, place = _places(drawn, sizes.rows)
        silent = _at(drawn, absent)
        nonrespondents = _places(silent, sizes.nonrespondents)[0]
        first = rows[: sizes.respondents]
        thinned = Multiplicity(_at(counts.sampled, rows), _at(counts.responded, first))
        # Padding repeats the first unit of its view, which is a real one.
        kept = Kept(
            jnp.where(thinned.sampled != 0, rows, 0),
            jnp.where(thinned.responded != 0, first, 0),
            jnp.where(nonrespondents < len(absent), nonrespondents, 0),
            _at(place, _at(absent, nonrespondents, len(drawn)), sizes.rows),
        )
        answered = drawn[: len(counts.responded)] & (counts.responded != 0)
        last = jnp.max(jnp.where(answered, place[: len(answered)], 0))
        fits = (drawn.sum() <= sizes.rows) & (last < sizes.respondents) & (silent.sum() <= sizes.nonrespondents)
        return kept, thinned, fits

    def of(self, problem: Problem, kept: Kept) -> Thinned:
        return problem.recast(Thinned, kept=kept, axes=self.axes)


def likely_sizes(sample: Sample, scheme: Scheme) -> Sizes | None:
    """Return the numbers of rows that nearly every resample stays within, or None if thinning would not pay."""
    if not isinstance(scheme, Bootstrap) or scheme.unlisted is not None or np.any(scheme.stages[0].base):
        return None
    rows, respondents = len(sample.order), len(sample.respondents)
    group = scheme.stages[0].group
    group = np.arange(rows) if group is None else np.asarray(group[:rows])
    # Each unit or cluster is left out with a chance of about 1/e, and a counted row only if all its units are.
    left_out = np.exp(-np.maximum(sample.multiplicity.sampled, 1.0))

    def most(part: slice) -> int:
        totals = np.bincount(group[part], np.sqrt(left_out * (1 - left_out))[part])
        return int(np.ceil(np.sum(1 - left_out[part]) + ROOM * np.linalg.norm(totals)))

    sizes = Sizes(most(slice(None)), most(slice(respondents)), most(slice(respondents, None)))
    return sizes if sizes.rows <= WORTH_THINNING * rows else None


def thinning(sample: Sample, template: Problem, whole: Problem, absent: AnyArray, sizes: Sizes) -> Thinning:
    """Find which arrays of a problem run over rows, by realising its template on a few."""
    probe = arrange_rows(sample, sample.respondents[:1], sample.nonrespondents[:1], _PROBE)

    def row_axis(few: AnyArray, many: AnyArray) -> RowAxis | None:
        if few is probe.absent:
            return RowAxis("absent", 0)
        axes = np.flatnonzero(np.not_equal(np.shape(few), np.shape(many))).tolist()
        return RowAxis(_PROBE._fields[_PROBE.index(few.shape[axes[0]])], axes[0]) if axes else None

    leaves = jax.tree.leaves(realise(template, probe)), jax.tree.leaves(whole)
    return Thinning(absent, sizes, tuple(map(row_axis, *leaves)))
