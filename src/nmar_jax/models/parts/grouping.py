"""What the regression imputations of Hinde and Chambers share: groups, and respondents left out of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.sums.rows import masked, on_rows
from nmar_jax.core.sums.terms import Block
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.formulas.span import weighted_triangle
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import combinations
from nmar_jax.data.templates import by_level, derive
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, listing
from nmar_jax.models.parts.outcome import OutcomeTerms


@dataclass(frozen=True)
class Classes(Term):
    """A term whose values are labels, even if they are numbers. A donor must have the same one."""


@dataclass(frozen=True)
class Grouping:
    """The groups' labels, and each row's group, which is -1 if the row takes no part."""

    labels: pd.Index
    codes: np.ndarray
    template: Array

    def named(self, term: str, group: int, *more: str) -> str:
        """Return a parameter's name, with its group (if there are several) and any `more` labels in brackets."""
        label = self.labels[group]
        parts = list(label) if isinstance(label, tuple) else [label]
        parts = [*parts, *more] if len(self.labels) > 1 else list(more)
        return f"{term}[{', '.join(str(part).removesuffix('.0') for part in parts)}]" if parts else term

    def each(self, block: str, terms: Sequence[str]) -> list[tuple[str, str]]:
        return [(block, self.named(term, group)) for group in range(len(self.labels)) for term in terms]

    def require_regressions(
        self, sample: Sample, outcome: OutcomeTerms, modelled: np.ndarray, spare: int, noun: str, remedy: str
    ) -> None:
        """Check that each group has `spare` more respondents than coefficients, and no collinear terms."""
        width = len(outcome.matrix.names)
        rows = np.flatnonzero(modelled)
        counts = np.bincount(self.codes[rows], sample.counts[rows], len(self.labels))
        small = counts < width + spare
        if small.any():
            raise DataError(
                f"The {noun} {listing(self.labels[small])} has too few respondents for its regression: "
                f"{listing(counts[small].astype(int))}, where it needs {width + spare}. {remedy}"
            )
        values = outcome.standardised(rows)
        for group, part in pd.Series(self.codes[rows]).groupby(self.codes[rows]).indices.items():
            pivots = np.diag(weighted_triangle(on_rows(values, part), np.ones(len(part))))
            flat = np.pad(pivots, (0, width - len(pivots))) < 1e-5 * np.sqrt(len(part))
            if flat.any():
                raise DataError(
                    f"Among the respondents of the {noun} {listing(self.labels[[group]])}, "
                    f"{outcome.matrix.names[flat.argmax()]!r} is constant or collinear with earlier terms. {remedy}"
                )


def read_grouping(sample: Sample, by: str | Sequence[str] | None, rows: np.ndarray, purpose: str) -> Grouping:
    """Return the combinations of the columns `by` on the rows in a mask."""
    names = [by] if isinstance(by, str) else list(by or ())
    codes = np.where(rows, 0, -1)
    if sample.outcome in names:
        raise DataError(f"The outcome cannot define {purpose}, since nonrespondents lack it. Choose another column.")
    if not names:
        return Grouping(pd.Index(["all"]), codes, templates.ZERO)
    sample.require_columns(names, rows, purpose)
    codes[rows], labels = combinations([sample.table.categories(name)[rows] for name in names])
    return Grouping(labels, codes, templates.groups([column_expression(name) for name in names], labels))


def modelled_respondents(sample: Sample, structural_zeros: bool) -> np.ndarray:
    """Return the mask of the respondents in the regression, which omits any structural zeros."""
    if not structural_zeros:
        return sample.responding
    modelled = sample.responding & (sample.table.numbers(sample.outcome) != 0)
    if not modelled.any():
        raise DataError(f"Every respondent's {sample.outcome!r} is zero, so there is nothing to model.")
    return modelled


class Modelled(NamedTuple):
    """The respondents' data for a regression within groups. All are zero for one who is left out of it."""

    kept: Float[Array, " r"]
    response: Block | None
    terms: Block
    values: Float[Array, " r"]
    group: Int[Array, " r"]


def _in_model(rows: Rows, outcome: Array | None, *arrays: Any) -> Modelled:
    kept = rows.xp.ones(rows.shape, bool) if outcome is None else outcome != 0
    parts: list[Any] = [None if array is None else masked(array, kept) for array in arrays]
    return Modelled(kept * 1.0, *parts)


def in_model(sample: Sample, skips_zeros: bool, model: OutcomeTerms, group: Array, response: Array | None) -> Modelled:
    outcome = templates.numbers(column_expression(sample.outcome)) if skips_zeros else None
    matrices = None if response is None else by_level(response), by_level(model.terms)
    return templates.on("respondents", derive(_in_model, outcome, *matrices, model.values, group))
