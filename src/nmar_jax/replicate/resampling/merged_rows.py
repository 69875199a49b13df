"""A fit and its replicates solve on a survey's distinct rows, with weights that make up for the others."""

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.padding import Slack, pad, padded_sizes, resized, signature
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.merging import Patterns
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Sizes, arrange_rows, with_fresh_rows
from nmar_jax.replicate.resampling.draws import scattering


@pytree
class Merging:
    """A function that adds up the weights of the rows that are equal in a model's columns."""

    pattern: AnyArray
    """Per row: the merged row that it belongs to."""
    design_weight: AnyArray
    rows: int = static()
    respondents: int = static()

    def _terms(self, counts: Multiplicity, xp: ModuleType) -> list[Array]:
        """Return per row the total weight of its units, that of its respondents, and their total squared weight."""
        responded = resized(counts.responded, len(counts.sampled), xp) * self.design_weight
        return [counts.sampled * self.design_weight, responded, responded * self.design_weight]

    def _sums(self, counts: Multiplicity) -> Array:
        terms = jnp.stack(self._terms(counts, jnp), axis=1)
        return jnp.zeros((self.rows, 3)).at[self.pattern].add(terms, mode="drop", wrap_negative_indices=False)

    def __call__(self, counts: Multiplicity, xp: ModuleType = jnp) -> tuple[Array, Multiplicity]:
        """Return design weights and multiplicities that keep the sums of the weights and of respondents' squares."""
        if xp is np:
            sampled, mass, square = (xp.bincount(self.pattern, term, self.rows) for term in self._terms(counts, xp))
        else:
            sampled, mass, square = scattering(Merging._sums, self, counts).T
        mass, square = mass[: self.respondents], square[: self.respondents]
        usable = (mass != 0) & (square != 0)
        weight = xp.where(usable, square, 1.0) / xp.where(usable, mass, 1.0)
        weights = xp.pad(weight, (0, self.rows - self.respondents), constant_values=1.0)
        return weights, Multiplicity(sampled / weights, mass / weight)


class Merged(NamedTuple):
    """A problem on a survey's distinct rows, with the merging that gives its weights and multiplicities."""

    problem: Problem
    merging: Merging

    def under(self, counts: Multiplicity) -> tuple[Problem, Multiplicity]:
        """Pose the problem for one multiplicity of the survey's own rows, in NumPy."""
        weights, multiplicity = self.merging(counts, np)
        return replace(self.problem, design_weight=weights), multiplicity


def merged(sample: Sample, template: Problem, found: Patterns, rows: int, slack: Slack, *, shared: bool) -> Merged:
    """Realise a template on one row for each pattern. `rows` is the padded length of the multiplicities to merge."""
    counts = len(found.respondents), len(found.nonrespondents)
    sizes = Sizes(*padded_sizes((signature(template), "merged"), (sum(counts) + len(found.fresh), *counts), slack))
    arrangement = arrange_rows(sample, found.respondents, found.nonrespondents, sizes, shared=shared)
    weights, fresh = sample.weights[sample.order], sample.refreshment
    if fresh is not None:
        # The multiplicity of a merged row that is no respondent's is the sum of its weights.
        arrangement = with_fresh_rows(arrangement, fresh, sum(counts), found.fresh, np.ones(len(found.fresh)))
        weights = np.append(weights, fresh.weights[fresh.order])
    merging = Merging(pad(found.of_row, rows), pad(weights, rows), sizes.rows, sizes.respondents)
    return Merged(realise(template, arrangement), merging)
