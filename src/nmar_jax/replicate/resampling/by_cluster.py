"""A large survey's resample as one factor for each cluster, which a program spreads over the rows as it needs them.

A chunk then holds no array with a row for each unit. On millions of rows, allocating those costs more than refitting.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from nmar_jax.core.compile.padding import TIGHT, pad, padded_sizes
from nmar_jax.core.compile.pytrees import AnyArray, pytree
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.replicate.resampling.schemes import Bootstrap, Rescaled, Scheme

HELD_CELLS = 2**19
"""Such a replicate counts as no more cells than this toward the size of a chunk, whose members take turns."""


class Clusters(NamedTuple):
    """The rows' clusters and their multiplicities in the data, with the bootstrap that gives the clusters' factors."""

    of_row: AnyArray
    counts: Multiplicity
    scheme: Bootstrap
    """Its `responded` are the clusters' numbers of respondents in a resample."""

    @property
    def size(self) -> int:
        return len(self.scheme.responds)

    def summed(self, influence: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "g p"]:
        """Return the derivative by each cluster's factor, from that by each row's multiplicity."""
        of_row, counts = (np.asarray(part)[: len(influence)] for part in (self.of_row, self.counts.sampled))
        return np.column_stack([np.bincount(of_row, counts * column, self.size) for column in influence.T])

    def of(self, problem: Problem) -> "OnClusters":
        return problem.recast(OnClusters, of_row=self.of_row, counts=self.counts)


@pytree
class OnClusters(Problem):
    """A problem that is bound to its clusters' factors."""

    of_row: AnyArray | None = None
    counts: Multiplicity | None = None

    def bind(self, multiplicity: Multiplicity) -> System:
        assert self.counts is not None
        factors = jnp.asarray(multiplicity.sampled).at[self.of_row]
        by_row = factors.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return self.recast(Problem).bind(Multiplicity(*(counts * by_row[: len(counts)] for counts in self.counts)))


def clusters_of(scheme: Scheme, counts: Multiplicity) -> Clusters | None:
    """Restate a scheme by cluster, or return None unless it multiplies all of a cluster's rows by one factor."""
    if not isinstance(scheme, Bootstrap) or len(scheme.stages) > 1:
        return None
    (stage,) = scheme.stages
    if stage.group is None or any(part is not None for part in (stage.centring, scheme.jitter, scheme.unlisted)):
        return None
    rows = np.flatnonzero(counts.sampled)
    group = np.asarray(stage.group)[rows]
    (count,) = padded_sizes("clusters", (int(group.max()) + 1,), TIGHT)
    base, gain = np.zeros((2, count))
    base[group], gain[group] = (np.asarray(part)[rows] / counts.sampled[rows] for part in (stage.base, stage.gain))
    of_row = np.zeros(len(counts.sampled), np.int32)
    of_row[rows] = group
    respondents = pad(np.bincount(of_row[: len(counts.responded)], counts.responded), count)
    own = scheme._replace(stages=(Rescaled(stage.draws, None, base, gain, None),), responds=respondents)
    return Clusters(of_row, counts, own)
