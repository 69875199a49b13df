"""Strata, clusters and sampling fractions, from columns to the arrays of `core.sandwich.Design`."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.sandwich import Design
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Table, combinations, nonnegative
from nmar_jax.errors import DataError, listing, require_choice

SINGLE_CLUSTER = ("error", "certainty", "adjust", "merge")


@dataclass(frozen=True, eq=False)
class Sampling:
    """The first stage as the file shows it. Rows are in the sample's order."""

    sample: Sample
    stratum: np.ndarray
    stratum_labels: pd.Index
    cluster: np.ndarray | None
    fpc: np.ndarray | None
    """Per stratum, as given."""
    single_cluster: str

    @property
    def is_simple(self) -> bool:
        return len(self.stratum_labels) == 1 and self.cluster is None and self.fpc is None

    def as_simple(self) -> "Sampling":
        """The same units, as if drawn by simple random sampling."""
        return Sampling(self.sample, np.zeros_like(self.stratum), pd.Index(["all"]), None, None, "error")

    def description(self) -> list[str]:
        strata = [f"{len(self.stratum_labels):,} strata"] * (len(self.stratum_labels) > 1)
        return strata if self.cluster is None else [*strata, f"{self.cluster.max() + 1:,} clusters"]

    def design(self, odds: np.ndarray, response_is_random: bool) -> Design:
        """The design, given the respondents' fitted odds of nonresponse. Groups without rows come last."""
        counts = self.sample.multiplicity.sampled
        if self.cluster is None:
            group, share, copies, stratum = np.arange(len(counts)), np.ones(len(counts)), counts, self.stratum
        else:
            group, share = self.cluster, counts
            copies = np.minimum(np.bincount(group, counts), 1.0)
            stratum = self.stratum[np.unique(group, return_index=True)[1]]

        unlisted = self._unlisted(odds)
        size = np.bincount(stratum, copies) + unlisted
        fraction = self._fractions(size, estimated=bool(unlisted.any()))
        single = (size == 1) & (fraction < 1)
        merged = np.arange(len(size))
        if single.any():
            if self.single_cluster == "error" or (size.sum() == 1 and self.single_cluster != "certainty"):
                raise DataError(self._single_cluster_message(single))
            if self.single_cluster == "certainty":
                fraction[single] = 1.0
            elif self.single_cluster == "adjust":
                # Beside a second, empty cluster, the usual formula gives the cluster's squared influence.
                unlisted[single] = 1.0
            else:
                pool = _pooled(single, size > 0)
                merged[pool], fraction[pool] = np.argmax(pool), fraction[pool].min()

        extra = np.flatnonzero(unlisted)
        stratum, copies = merged[np.concatenate([stratum, extra])], np.concatenate([copies, unlisted[extra]])
        response_variance = None
        if response_is_random and fraction.any():
            rows = slice(len(odds))
            response_variance = counts[rows] * fraction[self.stratum[rows]] * odds / (1 + odds)
        stratum_size = np.maximum(np.bincount(stratum, copies), 1.0)[stratum]
        return Design(group, share, copies, stratum, stratum_size, fraction[stratum], response_variance)

    def _unlisted(self, odds: np.ndarray) -> np.ndarray:
        """Per stratum, the sampled units that a respondents-only file leaves out.

        They have no influence, but they make the number of respondents random. The fitted odds say where they are.
        """
        strata, sample = len(self.stratum_labels), self.sample
        if sample.lists_every_unit or self.cluster is not None:
            return np.zeros(strata)
        counts = sample.multiplicity.sampled
        unlisted_per_unit = np.concatenate([odds, -np.ones(len(counts) - len(odds))])
        expected = np.maximum(np.bincount(self.stratum, counts * unlisted_per_unit), 1e-9)
        total = round(expected.sum()) if sample.sample_size is None else sample.sample_size - counts.sum()
        return np.diff(np.round(np.cumsum(expected) / expected.sum() * total), prepend=0.0)

    def _fractions(self, size: np.ndarray, estimated: bool) -> np.ndarray:
        if self.fpc is None:
            return np.zeros(len(size))
        if self.fpc.max() <= 1:
            return self.fpc.copy()
        if (short := self.fpc < (1 if estimated else size)).any():
            raise DataError(
                f"fpc is below the number of first-stage units in stratum {listing(self.stratum_labels[short])}."
                " Give population counts of first-stage units in every stratum, or sampling fractions in every one."
            )
        return np.minimum(size / np.maximum(self.fpc, 1), 1.0)

    def _single_cluster_message(self, single: np.ndarray) -> str:
        unit = "sampled unit" if self.cluster is None else "cluster"
        if len(single) == 1:
            return f"The survey has only one {unit}, so no sampling variance can be estimated. Check the design."
        which = "Stratum {} has" if single.sum() == 1 else "Strata {} each have"
        return (
            f"{which.format(listing(self.stratum_labels[single]))} only one {unit}, so its variance cannot be "
            "estimated. Set single_cluster to 'certainty' (it was sure to be sampled), 'adjust' (measure it from the "
            "overall mean) or 'merge' (pool it with another stratum)."
        )


def _pooled(single: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """The strata with one cluster. If there is just one, the next stratum joins it, or else the previous one."""
    pool = single.copy()
    if single.sum() == 1:
        others = np.flatnonzero(sampled & ~single)
        pool[others[min(int(np.searchsorted(others, single.argmax())), len(others) - 1)]] = True
    return pool


def degrees_of_freedom(design: Design, respondents: float) -> int:
    """First-stage units less strata, and never more than the respondents less one."""
    free = design.copies.sum() - len(np.unique(design.stratum[design.copies > 0]))
    return int(max(min(free or np.inf, respondents - 1), 1))


def _codes(table: Table, names: str | Sequence[str], role: str) -> tuple[np.ndarray, pd.Index]:
    """Number the combinations of labels in sorted order."""
    columns: list[Any] = list(names) if isinstance(names, list | tuple) and names else [names]
    labels = [table.categories(name) for name in columns]
    for name, column in zip(columns, labels, strict=True):
        if (missing := column.isna()).any():
            raise DataError(f"The {role} in {name!r} are missing in {table.rows(missing)}. Every row needs a label.")
    return combinations(labels)


def read_sampling(
    sample: Sample,
    strata: str | Sequence[str] | None,
    clusters: str | Sequence[str] | None,
    fpc: str | float | None,
    single_cluster: str,
) -> Sampling:
    require_choice("single_cluster", single_cluster, SINGLE_CLUSTER)
    table = sample.table
    stratum, labels = (
        (np.zeros(len(table), int), pd.Index(["all"])) if strata is None else _codes(table, strata, "strata")
    )
    cluster = None
    if clusters is not None:
        within, _ = _codes(table, clusters, "clusters")
        cluster = np.unique(stratum * len(table) + within, return_inverse=True)[1][sample.order]
    by_stratum = None if fpc is None else _read_fpc(table, fpc, stratum, labels)
    return Sampling(sample, stratum[sample.order], labels, cluster, by_stratum, single_cluster)


def _read_fpc(table: Table, fpc: str | float, stratum: np.ndarray, labels: pd.Index) -> np.ndarray:
    if isinstance(fpc, Real):
        if not float(fpc) >= 0:
            raise DataError(f"fpc={fpc!r} must be a sampling fraction, a population count or a column's name.")
        return np.full(len(labels), float(fpc))
    values = nonnegative(table, fpc, "fpc values")  # type: ignore[arg-type]
    by_stratum = values[np.unique(stratum, return_index=True)[1]]
    if (varying := ~np.isclose(values, by_stratum[stratum], rtol=1e-9, atol=0)).any():
        raise DataError(
            f"The fpc column {fpc!r} varies within stratum {listing(labels[np.unique(stratum[varying])])}. It must "
            "hold one value per stratum; check strata= too."
        )
    return by_stratum
