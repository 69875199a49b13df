"""Which categories each of a study's data sets has. They decide a model's columns, so they decide its template too."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.table import Coded
from nmar_jax.data.templates import Crossing, coded_crossings, grouped_crossings
from nmar_jax.replicate.resampling.schemes import seed_words
from nmar_jax.replicate.running.job import Results, filled
from nmar_jax.studies.sampler import Sampler
from nmar_jax.studies.simulator import Simulator

CHUNK_ROWS, LARGEST_CHUNK = 2**18, 256

_MIXING = np.uint64(0x9E3779B97F4A7C15)
"""An odd multiplier, which makes a hash of several values depend on their order."""


class _Cells(NamedTuple):
    """The combinations of levels that some data sets have, among their respondents and among all their units."""

    hashes: np.ndarray
    present: np.ndarray
    """A row for each data set, and a column for each hash."""


def _read_chunk(sampler: Sampler, key: Array, replicates: Array, factors: Crossing) -> object:
    def read(replicate: Array) -> object:
        units = sampler(jax.random.fold_in(key, replicate))
        sampled = units.count > 0
        responded = sampled & units.responded
        found = (factor.without_coding.evaluate(units.columns.__getitem__, jnp) for factor in factors)
        levels = [jnp.asarray(own.codes if isinstance(own, Coded) else own, float) for own in found]
        return [jnp.broadcast_to(own, sampled.shape) for own in levels], sampled, responded

    return jax.lax.map(read, replicates)


_read = Program(_read_chunk, static=(3,))


def _cells(levels: list[np.ndarray], masks: list[np.ndarray]) -> _Cells:
    """Take a row of each factor's levels for each data set, and find the cells of the units in each mask."""
    hashed = np.zeros(masks[0].sum(), np.uint64)
    for own in levels:
        # Adding zero makes a negative zero positive.
        hashed = hashed * _MIXING + pd.util.hash_array(own[masks[0]] + 0.0)
    codes, distinct = pd.factorize(hashed)
    sets = np.repeat(np.arange(len(masks[0])), masks[0].sum(axis=1))
    present = np.zeros((len(masks[0]), len(masks), len(distinct)), bool)
    for position, mask in enumerate(masks):
        inside = mask[masks[0]]
        present[sets[inside], position, codes[inside]] = True
    # The positions count from one, since zero is its own hash and would add nothing to a pattern.
    hashes = pd.util.hash_array(np.add.outer(np.arange(1, len(masks) + 1, dtype=np.uint64), distinct).ravel())
    return _Cells(hashes, present.reshape(len(present), -1))


@pytree
class Patterns:
    """The job that says whether the first template suits each replicate, and which have the same categories."""

    sampler: Sampler
    key: Array
    known: tuple[AnyArray, ...]
    """For each crossing, the hashes of the cells that the first template's data had."""
    crossings: tuple[Crossing, ...] = static()
    exact: int = static()
    """In this many of the first crossings, that template can do without none of those cells."""
    chunk_size: int = static()
    is_vast: bool = static(default=False)

    def cells(self, replicates: np.ndarray) -> list[_Cells]:
        factors = tuple(dict.fromkeys(factor for crossing in self.crossings for factor in crossing))
        found = _read(self.sampler, self.key, filled(replicates, self.chunk_size), factors)
        levels, sampled, responded = jax.tree.map(lambda part: np.asarray(part)[: len(replicates)], found)
        by_factor = dict(zip(factors, levels, strict=True))
        layout = self.sampler.layout

        def of(crossing: Crossing) -> _Cells:
            is_hidden = layout.respondents_only or any(layout.outcome in factor.variables for factor in crossing)
            return _cells(
                [by_factor[factor] for factor in crossing], [responded] if is_hidden else [sampled, responded]
            )

        return list(map(of, self.crossings))

    def __call__(self, replicates: np.ndarray) -> Results:
        patterns, is_suited = np.zeros(len(replicates), np.uint64), np.ones(len(replicates), bool)
        for position, ((hashes, present), known) in enumerate(zip(self.cells(replicates), self.known, strict=True)):
            patterns = patterns * _MIXING + (present * hashes).sum(axis=1)
            is_suited &= ~present[:, ~np.isin(hashes, np.asarray(known))].any(axis=1)
            if position < self.exact:
                is_suited &= present.sum(axis=1) == len(known)
        return {"pattern": patterns, "is_suited": is_suited}


def _of_rows(crossings: Iterable[Crossing]) -> list[Crossing]:
    """Leave out the crossings that depend on an estimate, such as halves cut at the median, and any repeats."""
    return [crossing for crossing in dict.fromkeys(crossings) if not any(map(_is_estimated, crossing))]


def _is_estimated(factor: Expression) -> bool:
    return bool(factor.estimated)


def patterns(scenario: Simulator, seed: int, problem: object, statistic: object, replicate: int) -> Patterns | None:
    """Return the job for the templates that were made on this replicate, or None if they read no category."""
    exact = _of_rows([*coded_crossings((problem, statistic)), *grouped_crossings(problem)])
    # A template can do without a domain, whose estimate is then NaN, but has no place for a new one.
    domains = [crossing for crossing in _of_rows(grouped_crossings(statistic)) if crossing not in exact]
    if not exact and not domains:
        return None
    rows = len(scenario.units(seed, replicate).count)
    chunk_size = int(np.clip(CHUNK_ROWS // rows, 1, LARGEST_CHUNK))
    job = Patterns(scenario.sampler, seed_words(seed), (), (*exact, *domains), len(exact), chunk_size)
    return replace(job, known=tuple(hashes[present[0]] for hashes, present in job.cells(np.array([replicate]))))
