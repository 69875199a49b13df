"""Reading the attempts of `Callbacks` into phases, and the parameters that its sensitivity curves may hold."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.system import Problem
from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.offsets import offset_columns
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import derive
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError
from nmar_jax.models.abilities import Alternative, Held
from nmar_jax.models.parts.holding import HeldSample, held_among
from nmar_jax.models.parts.levels import named, spanned_partitions

MOST_PHASES = 12

FEW_ANSWERS = 30
"""An attempt with fewer respondents than this is not tried as a phase of its own."""

DIFFERENCE = -1
"""The place, after the terms in the outcome, of the last phase's coefficient of the first less the first phase's."""

_DIFFERENCE_LABEL = ("phases", "difference")


class AttemptPhases(NamedTuple):
    template: Array
    """Of each respondent's phase, from zero."""
    number: int
    alternative: Alternative | None
    """Finer phases, if the default pools attempts that could each be one."""


def _phase(rows: Rows, attempt: Expression, beginnings: Array) -> Array:
    return rows.xp.sum(attempt.evaluate(rows, rows.xp)[:, None] >= beginnings, axis=1)


def read_phases(sample: Sample, attempt: str, phases: object, covariates: Matrix) -> AttemptPhases:
    """Read each respondent's phase, and check that every phase has respondents in each of the covariates' levels."""
    table, expression = sample.table, parse_expression(attempt, sample.table)
    values = expression.on(table, sample.responding, "attempt=")
    if isinstance(values, pd.Categorical):
        raise DataError(
            f"attempt={attempt!r} holds labels, which do not say which came first. Number the attempts, or give a "
            "condition that is true of late respondents, such as \"wave != 'first'\"."
        )
    made = np.unique(values[sample.responding])
    # A number below the first attempt's, such as zero, is a code for no answer.
    contradicted = sample.active & pd.isna(table.column(sample.outcome)) & (values >= made[0])
    if contradicted.any() and not expression.is_logical:
        raise DataError(
            f"{attempt!r} gives an attempt in {table.rows(contradicted)}, but {sample.outcome!r} is missing there. It "
            "must be the attempt at which the outcome was answered, and missing or zero for all other units."
        )
    if len(made) < 2:
        raise DataError(
            f"There are no late respondents: {attempt!r} is {made[0]:g} for all of them. Callbacks compares early "
            "answers with late ones, so check the column, or use a model with an instrument."
        )
    beginnings = _beginnings(phases, made)
    phase = np.searchsorted(beginnings, values, side="right")
    partitions = list(spanned_partitions(covariates, sample.responding))
    for number, start in enumerate([made[0], *beginnings]):
        own = sample.responding & (phase == number)
        empty = [cell for cells in partitions for cell in cells.cells_without(own)]
        which = f"phase {number + 1}, which begins at attempt {start:g}"
        if not own.any():
            raise DataError(f"Nobody answered in {which}, so its model cannot be estimated. Use other phases=.")
        if empty:
            term = ":".join(empty[0].factors)
            raise DataError(
                f"Nobody with {named(empty)} answered in {which}, so that level cannot have its own coefficient "
                f"there. Give shared={term!r} for one coefficient in all phases, or merge the level with another."
            )
    answers = np.bincount(np.searchsorted(made, values[sample.responding]), sample.counts[sample.responding])
    alternative = _finer(made, answers) if phases is None else None
    return AttemptPhases(derive(_phase, expression, beginnings), len(beginnings) + 1, alternative)


def _finer(made: np.ndarray, answers: np.ndarray) -> Alternative | None:
    """Return a phase for each attempt, as far as they have enough answers. The last phase takes the rest."""
    starts, gathered = [1], 0.0
    for at in range(1, len(made) - 1):
        gathered += answers[at]
        if min(gathered, answers[at + 1 :].sum()) >= FEW_ANSWERS and len(starts) + 1 < MOST_PHASES:
            starts, gathered = [*starts, at + 1], 0.0
    if len(starts) == 1:
        return None
    numbers = [int(start) if start.is_integer() else start for start in made[starts].astype(float).tolist()]
    choice = (
        "The default takes all the later attempts together to depend on the outcome as the first does. If each single "
        "attempt does, as when all were made alike, the default is biased. Choose by how the fieldwork was done, and "
        f"give phases=; the default is phases={numbers[:1]}."
    )
    return Alternative({"phases": "each" if len(starts) == len(made) - 1 else numbers}, choice)


def _beginnings(phases: object, made: np.ndarray) -> np.ndarray:
    """Return the first attempt of each phase but the first."""
    if phases is None or (isinstance(phases, str) and phases == "each"):
        beginnings = made[1 : 2 if phases is None else None]
    elif isinstance(phases, Sequence) and phases and all(isinstance(start, Real) for start in phases):
        beginnings = np.array([start for start in phases if start > made[0]], float)
    else:
        beginnings = np.zeros(0)
    if not len(beginnings) or np.any(np.diff(beginnings) <= 0):
        raise NmarError(
            f"phases must be 'each', or list in increasing order the attempts after {made[0]:g} at which a phase "
            f"begins, as in [2, 4], not {phases!r}."
        )
    if len(beginnings) >= MOST_PHASES:
        raise NmarError(
            f"There may be {MOST_PHASES} phases, not {len(beginnings) + 1}. Pool some, as in phases=[2, 4]."
        )
    return beginnings


def wanted_held(sample: Sample, matrix: Matrix) -> tuple[list[int], list[int]]:
    """Return the places of the terms in the outcome that are to be held, and those of all the held parameters."""
    tied = [column for column in matrix.using(sample.outcome) if column not in offset_columns(matrix)]
    labels = [("response", matrix.names[column]) for column in tied]
    is_named = isinstance(sample, HeldSample) and sample.holding.names
    assumed = held_among(sample, [*labels, _DIFFERENCE_LABEL] if is_named and labels else labels)
    own = [place for place in assumed if place < len(labels)]
    return own, [place if place in own else DIFFERENCE for place in assumed]


def held_with_difference(held: Held | None, assumed: list[int], problem: Problem) -> Held | None:
    """Add the difference between phases to a response model's held parameters."""
    if held is None:
        return None
    scale = held.scales[0]
    assert scale.grid is not None
    narrower = scale._replace(grid=(scale.grid[0] / 4, scale.grid[1] / 4))
    return held._replace(
        labels=[*held.labels, _DIFFERENCE_LABEL],
        scales=[*held.scales, narrower],
        assumed=[len(held.labels) if place == DIFFERENCE else place for place in assumed],
        unestimated=1,
        surplus=lambda: problem,
    )
