"""The degrees of freedom of a survey and of each domain, as `degf` counts them in R's survey package."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.variance.design import degrees_of_freedom, units_and_strata
from nmar_jax.core.variance.sandwich import Stage
from nmar_jax.data.design.replicate_weights import ReplicateWeights
from nmar_jax.data.sample import Sample

RANK_TOLERANCE = 1e-5
"""A replicate adds to the rank if this share of its length lies outside the span of the others."""

SAME_FACTOR = 1e-3
"""Replicate factors this close are equal but for the rounding of a file's weights."""


@dataclass(frozen=True, eq=False)
class Freedom:
    """A design's degrees of freedom. In its methods, `domain` is a code for each row in the sample's order, or -1."""

    sample: Sample
    source: Stage | ReplicateWeights
    """The first stage, or the replicate weights that stand for it."""
    given: float | None

    @cached_property
    def overall(self) -> float:
        sample = self.sample
        if self.given is not None:
            return self.given
        if sample.whole_freedom is None:
            return min(self._counted(), sample.most_freedom)
        return min(sample.whole_freedom, max(int(sample.multiplicity.responded.sum()) - 1, 1))

    def _counted(self) -> int:
        sample, source = self.sample, self.source
        active = sample.active[sample.order]
        if isinstance(source, ReplicateWeights):
            return max(int(self.units(np.where(active, 0, -1), 1)[0]) - 1, 1)
        units, strata = units_and_strata(source, active, np)
        if not sample.lists_every_unit and source.stratum_size is not None:
            # The groups without rows are the unlisted units, and one invented for each stratum that is adjusted.
            invented = 0 if source.centring is None else units_and_strata(source, source.centring > 0, np)[0]
            units += source.copies[source.group.max() + 1 :].sum() - invented
        certain = np.all(source.fraction[source.group[active]] == 1)
        return int(degrees_of_freedom(units, strata, sample.multiplicity.responded.sum(), certain, np))

    def by_domain(self, domain: np.ndarray, domains: int, informants: np.ndarray) -> np.ndarray:
        """Return each domain's degrees of freedom. `informants` is `domain` with -1 where a row's data are not used."""
        source = self.source
        if self.given is not None:
            return np.full(domains, self.given)
        units = self.units(domain, domains)
        if isinstance(source, ReplicateWeights):
            return np.clip(units - 1, 1.0, self.sample.most_freedom)
        rows = np.flatnonzero(domain >= 0)
        used = informants >= 0
        groups = source.group[rows]
        strata = np.bincount(_pairs(source.stratum[groups], domain[rows], domains)[1], minlength=domains)
        certain = np.bincount(domain[rows], source.fraction[groups] < 1, domains) == 0
        respondents = np.bincount(informants[used], self.sample.multiplicity.sampled[used], domains)
        found = degrees_of_freedom(units, strata, respondents, certain, np)
        return np.minimum(found, np.clip(self.sample.multiplicity.responded.sum() - 1, 1, self.sample.most_freedom))

    def units(self, domain: np.ndarray, domains: int) -> np.ndarray:
        """Return how many first-stage units each domain reaches, or the rank of its replicate weights."""
        source = self.source
        rows = np.flatnonzero(domain >= 0)
        if isinstance(source, ReplicateWeights):
            weights = self.sample.weights[self.sample.order]
            parts = rows_by_code(domain, domains)
            return np.array([_rank(source.multiplicities[:, part] * weights[part]) for part in parts], float)
        group, code = _pairs(source.group[rows], domain[rows], domains)
        return np.bincount(code, source.copies[group], domains)

    def has_one_unit(self, domain: np.ndarray, domains: int) -> np.ndarray:
        """Mark the domains that lie in one first-stage unit, unless that was certain and has several rows."""
        source = self.source
        rows = np.flatnonzero(domain >= 0)
        codes = domain[rows]
        present, first = np.unique(codes, return_index=True)
        leader = np.zeros(domains, int)
        leader[present] = rows[first]
        if isinstance(source, ReplicateWeights):
            # The rows of one unit rise and fall together in every replicate.
            factors = source.multiplicities / np.maximum(self.sample.multiplicity.sampled, 1.0)
            spread = np.abs(factors[:, self.sample.active[self.sample.order]] - 1).max()
            apart = np.abs(factors[:, rows] - factors[:, leader[codes]]).max(axis=0) > SAME_FACTOR * min(spread, 1.0)
        else:
            group = source.group[rows]
            is_subsampled = (source.fraction[group] == 1) & (rows != leader[codes])
            apart = (group != source.group[leader[codes]]) | (source.copies[group] > 1) | is_subsampled
        return np.isin(np.arange(domains), present) & (np.bincount(codes, apart, domains) == 0)


def _pairs(units: AnyArray, domain: np.ndarray, domains: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct pairs of a unit and a domain."""
    keys: np.ndarray = np.asarray(units) * domains + domain
    distinct = np.unique(keys)
    return distinct // domains, distinct % domains


def rows_by_code(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """List the positions that have each code from zero up to `count`, with one sort."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(count + 1)))[1:-1]


def _rank(weights: np.ndarray) -> int:
    """Return the rank of replicate weights, by a pivoted Cholesky factor of their small matrix of cross products.

    With fewer rows than replicates, a pivoted QR factor of the weights is the same triangle, and is quicker.
    """
    from scipy.linalg.lapack import dgeqp3, dpstrf

    length = np.linalg.norm(weights, axis=1, keepdims=True)
    scaled = weights / np.where(length == 0, np.inf, length)
    if 0 < weights.shape[1] < len(weights):
        return int(np.sum(np.abs(np.diag(dgeqp3(scaled.T)[0])) > RANK_TOLERANCE))
    return int(dpstrf(scaled @ scaled.T, tol=RANK_TOLERANCE**2)[2])
