"""Reading and checking the columns that describe a survey's design."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.variance.design import Level, lay_out, nested
from nmar_jax.data.design.sampling import Labels
from nmar_jax.data.table import Table, combinations, nonnegative
from nmar_jax.errors import DataError, listing

Columns = str | Sequence[str]
Fpc = str | float | None

MANY_STAGE_UNITS = 10
"""A first column with this many labels is more likely a stage than a prefix that tells clusters apart."""

LARGE_FRACTION = 0.15
"""From here on, leaving out the sampling within clusters can make a 95% interval cover under 93%."""


def _listed(names: object) -> list[Any]:
    return list(names) if isinstance(names, list | tuple) and names else [names]


def label_codes(table: Table, names: Columns, role: str) -> tuple[np.ndarray, pd.Index]:
    """Number the combinations of labels in sorted order."""
    labels = [table.categories(name) for name in _listed(names)]
    for name, column in zip(_listed(names), labels, strict=True):
        missing = column.isna()
        if missing.any():
            raise DataError(f"The {role} in {name!r} are missing in {table.rows(missing)}. Every row needs a label.")
    return combinations(labels)


def by_stage(clusters: Columns | None, stages: Sequence[Columns] | None, fpc: object) -> list[tuple[Any, Any]]:
    """Pair each stage's columns with its fpc. The columns are None where single units were sampled."""
    if clusters is not None and stages is not None:
        raise DataError("Give clusters= or stages=, not both. The first of the stages holds the clusters.")
    if isinstance(stages, list | tuple) and (not stages or any(stage is None for stage in stages)):
        raise DataError("stages must name a column for each stage of sampling, the first stage first.")
    names = [clusters] if stages is None else _listed(stages)
    corrections = [None] * len(names) if fpc is None else _listed(fpc)
    if len(corrections) != len(names):
        raise DataError(
            f"fpc must have one entry for each stage, so {len(names)}, and it has {len(corrections)}. Name the stages "
            "in stages=, and give None as the fpc of one that was sampled with replacement."
        )
    return list(zip(names, corrections, strict=True))


def read_labels(
    table: Table, strata: Columns | None, stages: list[tuple[Columns | None, Fpc]], is_poisson: bool
) -> Labels:
    """Read each row's stratum, and its unit and fpc at every stage, in the table's order."""
    whole = np.zeros(len(table), int), pd.Index(["all"])
    stratum, stratum_labels = whole if strata is None else label_codes(table, strata, "strata")
    names = tuple(" and ".join(map(str, _listed(columns))) for columns, _ in stages)
    levels = []
    outer = stratum
    for position, (columns, fpc) in enumerate(stages):
        unit = None if columns is None else nested(outer, label_codes(table, columns, "clusters")[0], np)
        values = None if fpc is None else _read_fpc(table, fpc)
        if values is not None and is_poisson and not position:
            if values.max() > 1:
                raise DataError(f"Under Poisson sampling, fpc={fpc!r} must hold inclusion probabilities, at most 1.")
            values = values if unit is None else _constant_within(table, fpc, values, unit, "a cluster")
        elif values is not None:
            where = f"a unit of {names[position - 1]!r}" if position else stratum_labels
            values = _constant_within(table, fpc, values, outer, where)
        levels.append(Level(unit, values))
        outer = unit  # type: ignore[assignment]
    return Labels(stratum, stratum_labels, tuple(levels), names)


def _read_fpc(table: Table, fpc: Any) -> np.ndarray:
    if not isinstance(fpc, Real):
        return nonnegative(table, fpc, "fpc values")
    if not float(fpc) >= 0:
        raise DataError(f"fpc={fpc!r} must be a sampling fraction, a population count or a column's name.")
    return np.full(len(table), float(fpc))


def _constant_within(
    table: Table, fpc: Fpc, values: np.ndarray, codes: np.ndarray, where: str | pd.Index
) -> np.ndarray:
    """Return the fpc, after checking that it has one value in each of the groups that `codes` stand for.

    For the message, `where` describes those groups or holds the strata's labels.
    """
    first = values[np.unique(codes, return_index=True)[1]][codes]
    varying = ~np.isclose(values, first, rtol=1e-9, atol=0)
    if not varying.any():
        return first
    if isinstance(where, str):
        raise DataError(f"The fpc column {fpc!r} varies within {where}, in {table.rows(varying)}. Give one value each.")
    raise DataError(
        f"The fpc column {fpc!r} varies within stratum {listing(where[np.unique(codes[varying])])}. It must hold one "
        "value per stratum; check strata= too."
    )


def _holds_counts(level: Level) -> bool:
    """Return whether a stage's fpc holds population counts, and not sampling fractions."""
    return level.fpc is not None and bool(level.fpc.max() > 1)


def require_possible_fpc(table: Table, labels: Labels, counts: np.ndarray, lists_every_unit: bool) -> None:
    """Refuse a design in which a stage sampled more units than its fpc says there were."""
    stages = lay_out(labels.stratum, labels.levels, counts, None, np)
    for position, (level, stage) in enumerate(zip(labels.levels, stages, strict=True)):
        if not _holds_counts(level):
            continue
        listed = np.bincount(stage.stratum, stage.copies)[labels.outer(position)]
        short = level.fpc < (listed if lists_every_unit or level.unit is not None else 1)
        if short.any():
            where = f"first-stage units in stratum {listing(labels.stratum_labels[np.unique(labels.stratum[short])])}"
            if position:
                where = f"units sampled at the stage {labels.names[position]!r}, in {table.rows(short)}"
            raise DataError(
                f"fpc is below the number of {where}. Give population counts of that stage's units throughout, or "
                "sampling fractions throughout."
            )


def implied_weights(
    labels: Labels, counts: np.ndarray, lists_every_unit: bool, sample_size: float | None
) -> np.ndarray | None:
    """Return one over the product of the stages' sampling fractions, or None if the fpc does not give them."""
    levels = list(labels.levels)
    if not any(level.fpc is not None and level.fpc.any() for level in levels):
        return None
    if not lists_every_unit and _holds_counts(levels[-1]) and (levels[0].unit is None or len(levels) > 1):
        if levels[0].unit is not None or len(labels.stratum_labels) > 1:
            raise DataError(
                "A file of respondents does not show how many units were sampled in each stratum or cluster, so "
                "population counts in fpc do not give the design weights. Give weights=, or fractions as the fpc."
            )
        if sample_size is None:
            return None
        levels[0] = levels[0]._replace(unlisted=np.array([sample_size - counts.sum()]))
    chance = replace(labels, levels=tuple(levels)).sampling_fractions(counts)
    if not chance.all():
        raise DataError(
            "Without weights=, the design weights come from fpc, which is zero or absent in some stratum or stage. "
            "Give weights=, or an fpc for all of them."
        )
    return 1 / chance


def require_poisson_weights(table: Table, weights: np.ndarray | None) -> None:
    if weights is None:
        raise DataError("Poisson sampling needs each unit's chance. Give weights=, or the probabilities as fpc=.")
    small = (weights > 0) & (weights < 1 - 1e-9)
    if small.any():
        raise DataError(
            f"Under Poisson sampling a weight is one over an inclusion probability, but it is below 1 in "
            f"{table.rows(small)}. Give unscaled weights, or the probabilities as fpc."
        )


def with_clusters_read(table: Table, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with a list in `clusters` rewritten as `stages`, or refuse it if it is unclear.

    R users list stages there, and others list the parts of one label. The two agree if a coarser column only repeats
    the strata. Otherwise the list is taken as stages if its first column has many labels, or if the combined label
    leaves fewer than two rows to a cluster.
    """
    names = _listed(arguments["clusters"])
    if len(names) < 2 or arguments["stages"] is not None:
        return arguments
    stratum = None if arguments["strata"] is None else label_codes(table, arguments["strata"], "strata")[0]
    strata = 1 if stratum is None else stratum.max() + 1
    compound, *alone = (
        nested(stratum, label_codes(table, one, "clusters")[0], np).max() + 1 for one in (names, *names)
    )
    if not any(strata < count < compound for count in alone):
        return arguments | {"clusters": None, "stages": [names]}
    is_plain = alone[0] >= MANY_STAGE_UNITS or compound > len(table) / 2
    has_fpc_by_stage = arguments["fpc"] is None or len(_listed(arguments["fpc"])) == len(names)
    if strata < alone[0] < compound and is_plain and has_fpc_by_stage:
        return arguments | {"clusters": None, "stages": names}
    raise DataError(
        f"clusters={names!r} may be stages of sampling or the parts of one label, which gives {compound:,} first-stage "
        f"clusters. For stages give stages={names!r}, the first stage first; for one label, stages=[{names!r}]."
    )


def with_subsampling(labels: Labels, weights: np.ndarray, counts: np.ndarray) -> Labels:
    """Add a last stage if the weights show that the units which an fpc corrects for were subsampled.

    Its sampling fraction is what the weights leave once the earlier stages are taken out.
    """
    last = labels.levels[-1]
    if last.unit is None or last.fpc is None or np.bincount(last.unit, counts).max() <= 1:
        return labels
    chance = labels.sampling_fractions(counts)
    mass = weights * counts
    left_out = np.where(weights * chance > 1.2, chance, 0.0)
    if np.average(left_out, weights=mass) <= LARGE_FRACTION and mass @ (left_out > 0.8) <= 0.02 * mass.sum():
        return labels
    taken, size = np.bincount(last.unit, counts), np.bincount(last.unit, mass * chance)
    fraction = taken / np.maximum(size, np.maximum(taken, 1.0))
    levels = (*labels.levels, Level(None, fraction[last.unit]))
    return replace(labels, levels=levels, names=(*labels.names, "rows"), is_last_implied=True)
