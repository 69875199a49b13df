"""A survey's strata and stages, laid out for its variance, with unlisted units and strata of a single unit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from nmar_jax.core.system import Correction
from nmar_jax.core.variance.design import (
    Level,
    inclusion,
    is_alone,
    lay_out,
    overall_centring,
    with_response,
    without_correction,
)
from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign, Stage
from nmar_jax.data.sample import Sample
from nmar_jax.errors import DataError, listing

SamplingMethod = Literal["fixed", "poisson"]
"""Whether the first stage draws a fixed number of units, or each unit independently."""
SingleCluster = Literal["error", "certainty", "adjust", "merge"]
"""The treatments of a stratum that has one first-stage unit."""


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's stratum, and its unit and fpc at every stage."""

    stratum: np.ndarray
    stratum_labels: pd.Index
    levels: tuple[Level, ...]
    names: tuple[str, ...] = ()
    """The stages' names, for messages."""
    is_last_implied: bool = False
    """Whether the last stage is one that only the weights show."""

    def take(self, rows: np.ndarray) -> "Labels":
        levels = (Level(*(None if part is None else part[rows] for part in level)) for level in self.levels)
        return replace(self, stratum=self.stratum[rows], levels=tuple(levels))

    def sampling_fractions(self, counts: np.ndarray) -> np.ndarray:
        """Return, for each row, the product of the stages' sampling fractions."""
        return inclusion(lay_out(self.stratum, self.levels, counts, None, np)[-1])

    def outer(self, position: int) -> np.ndarray:
        """Return each row's stratum or earlier unit, within which the stage at `position` samples."""
        return self.levels[position - 1].unit if position else self.stratum


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a survey was sampled. The labels are in the sample's order."""

    sample: Sample
    labels: Labels
    single_cluster: SingleCluster = "error"
    is_poisson: bool = False

    @property
    def cluster(self) -> np.ndarray | None:
        """Per row: its first-stage cluster."""
        return self.labels.levels[0].unit

    @property
    def fpc(self) -> np.ndarray | None:
        """Per row: the first stage's fpc, as it was given."""
        return self.labels.levels[0].fpc

    @property
    def has_structure(self) -> bool:
        """Whether there are strata, clusters or an fpc."""
        return len(self.labels.stratum_labels) > 1 or self.cluster is not None or self.fpc is not None

    @property
    def is_simple(self) -> bool:
        return not self.has_structure and not self.is_poisson

    @property
    def first_sample(self) -> "Sampling":
        """The design without that of any refreshment sample."""
        return self

    @property
    def spare_groups(self) -> int:
        """How many groups without rows a stage may have: one to each of its strata."""
        adds = not self.sample.lists_every_unit or self.single_cluster == "adjust" or self.labels.is_last_implied
        position = len(self.labels.levels) - 1 if adds else 0
        return int(self.labels.outer(position).max()) + 1

    def as_simple(self) -> "Sampling":
        """Return the design of the same units, as if they were drawn by simple random sampling."""
        return Sampling(self.sample, Labels(0 * self.labels.stratum, pd.Index(["all"]), (Level(None, None),)))

    def stratified_by(self, groups: np.ndarray) -> "Sampling":
        """Return the design given the number sampled in each group, which has a code for each of the table's rows.

        Only a fixed number of single units, sampled without strata or a correction, can be split like that.
        """
        if not self.first_sample.is_simple or self.sample.in_reference is not None:
            return self
        labels, stratum = np.unique(groups[self.sample.order].clip(0), return_inverse=True)
        return replace(self, labels=replace(self.labels, stratum=stratum, stratum_labels=pd.Index(labels)))

    def description(self) -> list[str]:
        strata, stages = len(self.labels.stratum_labels), len(self.labels.levels)
        parts = [f"{strata:,} strata"] if strata > 1 else []
        if self.cluster is not None:
            parts.append(f"{self.cluster.max() + 1:,} clusters")
        if stages > 1:
            parts.append(f"{stages} stages")
        if self.is_poisson:
            parts.append("Poisson sampling")
        return parts

    def design(self, odds: np.ndarray, correction: Correction) -> Design:
        """Return the design, given the respondents' fitted odds of nonresponse. Groups without rows come last."""
        sample, counts = self.sample, self.sample.multiplicity.sampled
        allows_fpc = correction is not Correction.NONE
        levels = [
            level._replace(
                fpc=level.fpc if allows_fpc or (self.is_poisson and not position) else None,
                unlisted=self._unlisted(position, odds),
            )
            for position, level in enumerate(self.labels.levels)
        ]
        weights = sample.sampling_weights[sample.order] if self.is_poisson else None
        stages = lay_out(
            self.labels.stratum, levels, counts, weights, np, partial(self._completed_stage, levels, allows_fpc)
        )
        stages = tuple(stage for stage in stages if stage.reach is None or stage.reach.any())
        sharing = None if sample.eligibility is None else sample.eligibility.sharing(sample.order)
        if sample.eligibility is not None:
            stages = (*stages[:-1], _subsampled(stages[-1], sample.eligibility.known_rate[sample.order]))
        responded, unlisted = sample.multiplicity.responded, None
        if sample.has_random_size and not sample.lists_every_unit:
            unlisted = max(1 - sample.counts[sample.nonrespondents].sum() / max(responded @ odds, 1e-9), 0.0)
        is_random = correction is Correction.SAMPLING and inclusion(stages[-1]).any()
        return with_response(stages, responded, odds, is_random, unlisted)._replace(sharing=sharing)

    def second_design(self) -> Design | ReplicatedDesign | None:
        """Return the design of any second sample, whose variance the survey's own replicate weights do not hold."""
        return None

    def without_nonresponse(self) -> Design:
        """Return the design that would hold if the respondents were a fixed domain."""
        return self.design(np.ones(len(self.sample.respondents)), Correction.ALL)

    def _unlisted(self, position: int, odds: np.ndarray) -> np.ndarray | None:
        """Count the units that a respondents-only file leaves out, by stratum of a stage that samples single units.

        They have no influence, but they make the number of respondents random. The fitted odds say where they are.
        """
        sample, unit = self.sample, self.labels.levels[position].unit
        counts = sample.multiplicity.sampled
        if sample.lists_every_unit or (self.is_poisson and not position):
            return None
        is_last = 0 < position == len(self.labels.levels) - 1
        if unit is not None and not (is_last and np.bincount(unit, counts).max() == 1):
            return None
        unlisted_per_unit = np.concatenate([odds, -np.ones(len(counts) - len(odds))])
        expected = np.maximum(np.bincount(self.labels.outer(position), counts * unlisted_per_unit), 1e-9)
        total = round(expected.sum()) if sample.sample_size is None else sample.sample_size - counts.sum()
        return np.diff(np.round(np.cumsum(expected) / expected.sum() * total), prepend=0.0)

    def _completed_stage(self, levels: list[Level], allows_fpc: bool, position: int, stage: Stage) -> Stage:
        """Return the stage with groups for its unlisted units, and with any strata of one unit treated."""
        if stage.stratum_size is None:
            return stage if allows_fpc else without_correction(stage, np)
        alone = is_alone(stage)
        unlisted = levels[position].unlisted
        if unlisted is not None:
            stage = _with_empty_groups(stage, unlisted)
            alone = np.pad(alone, (0, len(stage.copies) - len(alone)))
        if not alone.any():
            return stage
        if self.single_cluster == "certainty":
            return stage._replace(fraction=np.where(np.isin(stage.stratum, stage.stratum[alone]), 1.0, stage.fraction))
        is_implied = self.labels.is_last_implied and position == len(levels) - 1
        if (self.single_cluster == "error" and not is_implied) or stage.copies.sum() == 1:
            raise DataError(self._single_cluster_message(position, stage, alone))
        single = np.bincount(stage.stratum, alone) > 0
        # Units of different clusters cannot be pooled, since their clusters' chances differ.
        if self.single_cluster == "merge" and not position:
            return _resized(_merged(stage, single))
        # Beside a second, empty unit, the usual formula gives the square of the first one's centred total.
        stage = stage._replace(centring=overall_centring(stage, alone * 1.0, np))
        return _resized(_with_empty_groups(stage, single * 1.0))

    def _single_cluster_message(self, position: int, stage: Stage, alone: np.ndarray) -> str:
        labels = self.labels
        unit = "sampled unit" if self.cluster is None else "cluster"
        if position:
            rows = np.zeros(len(stage.group), bool)
            rows[self.sample.order] = alone[stage.group]
            return (
                f"At the stage {labels.names[position]!r}, only one of several units was sampled within "
                f"{np.count_nonzero(alone):,} of the units of {labels.names[position - 1]!r}, so the variance there "
                f"cannot be estimated. See {self.sample.table.rows(rows)}. Set single_cluster to 'certainty' (leave "
                "that variance out) or 'adjust' (measure the unit from the overall mean)."
            )
        if stage.copies.sum() == 1:
            return f"The survey has only one {unit}, so no sampling variance can be estimated. Check the design."
        which = "Stratum {} has" if alone.sum() == 1 else "Strata {} each have"
        return (
            f"{which.format(listing(labels.stratum_labels[np.unique(stage.stratum[alone])]))} only one {unit}, so its "
            "variance cannot be estimated. Set single_cluster to 'certainty' (it was sure to be sampled), 'adjust' "
            "(measure it from the overall mean) or 'merge' (pool it with another stratum)."
        )


def _subsampled(stage: Stage, rate: np.ndarray) -> Stage:
    """Return the stage as if it went on to keep each row at this rate, a variance that no correction may remove."""
    least = np.ones(len(stage.copies))
    np.minimum.at(least, stage.group, rate)
    return stage._replace(fraction=stage.fraction * least)


def _with_empty_groups(stage: Stage, added: np.ndarray) -> Stage:
    """Return the stage with one more group in each stratum, which stands for `added` units without rows."""
    extra = np.flatnonzero(added)
    groups = np.append(np.arange(len(stage.copies)), np.unique(stage.stratum, return_index=True)[1][extra])
    return stage._replace(
        copies=np.append(stage.copies, added[extra]),
        stratum=stage.stratum[groups],
        stratum_size=None if stage.stratum_size is None else stage.stratum_size[groups],
        fraction=stage.fraction[groups],
        reach=None if stage.reach is None else stage.reach[groups],
    )


def _resized(stage: Stage) -> Stage:
    """Return the stage with its strata's sizes counted again."""
    return stage._replace(stratum_size=np.maximum(np.bincount(stage.stratum, stage.copies), 1.0)[stage.stratum])


def _merged(stage: Stage, single: np.ndarray) -> Stage:
    """Pool the strata with one unit. If there is just one, the next stratum joins it, or else the previous one."""
    pool = single.copy()
    if single.sum() == 1:
        others = np.flatnonzero((np.bincount(stage.stratum, stage.copies) > 0) & ~single)
        pool[others[min(int(np.searchsorted(others, single.argmax())), len(others) - 1)]] = True
    pooled = pool[stage.stratum]
    return stage._replace(
        stratum=np.where(pooled, pool.argmax(), stage.stratum),
        fraction=np.where(pooled, stage.fraction[pooled].min(), stage.fraction),
    )
