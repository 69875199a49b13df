"""Which sampled units belong to the population, and the design weights that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nmar_jax.core.variance.sharing import Sharing
from nmar_jax.data.design.columns import label_codes
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.inapplicable import applies
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, listing

_WORDS = {"eligible": 1.0, "yes": 1.0, "true": 1.0, "ineligible": 0.0, "no": 0.0, "false": 0.0, "unknown": np.nan}


@dataclass(frozen=True, eq=False)
class Eligibility:
    """Each row's standing. Its arrays follow the table's rows."""

    status: np.ndarray
    """One if eligible, zero if not, and NaN if that is unknown."""
    classes: np.ndarray
    weights: np.ndarray
    """The design weights before this step."""
    counts: np.ndarray

    def take(self, rows: np.ndarray, counts: np.ndarray) -> "Eligibility":
        return Eligibility(self.status[rows], self.classes[rows], self.weights[rows], counts)

    @cached_property
    def _known_weights(self) -> np.ndarray:
        return self.weights * ~np.isnan(self.status)

    def _over_class(self, weights: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.classes, weights * self.counts)
        return weights / np.where(totals > 0, totals, 1.0)[self.classes]

    @property
    def has_unknown(self) -> bool:
        return bool(np.any(np.isnan(self.status) & (self.weights * self.counts > 0)))

    @cached_property
    def known_rate(self) -> np.ndarray:
        """Per row: the share of its class's weight whose eligibility is known."""
        whole, known = (np.bincount(self.classes, part * self.counts) for part in (self.weights, self._known_weights))
        return np.divide(known, whole, out=np.ones(len(whole)), where=whole > 0)[self.classes]

    @property
    def final_weights(self) -> np.ndarray:
        """The eligible units' weights, with their share of the unknown ones'. The others' are zero."""
        return self.weights * (self.status == 1) / self.known_rate

    def scaled_to(self, size: float) -> "Eligibility":
        """Return it with weights under which the eligible units stand for a population of this size."""
        return replace(self, weights=self.weights * size / (self.final_weights @ self.counts))

    def sharing(self, order: np.ndarray) -> Sharing | None:
        """Return the step for the rows in this order, or None if there is nothing to share."""
        if not self.has_unknown:
            return None
        parts = self.classes, self.counts, self._over_class(self.weights), self._over_class(self._known_weights)
        return Sharing(*(part[order] for part in parts), count=int(self.classes.max()) + 1)

    def description(self) -> list[str]:
        units = {"ineligible": self.status == 0, "of unknown eligibility": np.isnan(self.status)}
        return [f"{self.counts @ rows:,.0f} {name}" for name, rows in units.items() if self.counts @ rows]


def read_eligibility(
    table: Table,
    outcome: str,
    eligible: str,
    classes: str | Sequence[str] | None,
    weights: np.ndarray,
    counts: np.ndarray,
) -> Eligibility:
    """Read and check a survey's `eligible` and `eligibility_classes`."""
    status = np.where(applies(table, outcome), _status(table, eligible), 0.0)
    contradicted = np.isnan(status) & ~pd.isna(table.column(outcome))
    if contradicted.any():
        raise DataError(
            f"{eligible!r} leaves eligibility unknown in {table.rows(contradicted)}, but {outcome!r} was answered "
            "there. Mark those units as eligible or ineligible."
        )
    if not np.any((status == 1) & ~pd.isna(table.column(outcome)) & (weights * counts > 0)):
        raise DataError(
            f"No respondent is eligible by {eligible!r}. It must be true, or 1, for the population's units."
        )
    codes, labels = _classes(table, classes)
    mass = weights * counts
    stranded = (np.bincount(codes, mass) > 0) & (np.bincount(codes, mass * ~np.isnan(status)) == 0)
    if stranded.any():
        raise DataError(
            f"No unit's eligibility is known in the class {listing(labels[stranded])}, so its weight has nowhere to "
            "go. Merge it with another in eligibility_classes."
        )
    return Eligibility(status, codes, weights, counts)


def _status(table: Table, eligible: str) -> np.ndarray:
    if not isinstance(eligible, str):
        raise DataError(f"eligible must be a column's name or a condition, as text, not a {type(eligible).__name__}.")
    values = parse_expression(eligible, table).on(table, np.zeros(len(table), bool), "eligible")
    if isinstance(values, pd.Categorical):
        meanings = [_WORDS.get(str(label).strip().lower(), np.inf) for label in values.categories]
        status = np.append(meanings, np.nan)[values.codes]
    else:
        status = values
    unclear = ~np.isin(status, (0, 1)) & ~np.isnan(status)
    if unclear.any():
        raise DataError(
            f"{eligible!r} does not say whether a unit is eligible in {table.rows(unclear)}, where it is "
            f"{listing(pd.unique(values[unclear]).tolist())}. Give true or 1, false or 0, and a missing value if it "
            "is unknown; or a condition, such as \"result != 'vacant'\"."
        )
    return status


def _classes(table: Table, names: str | Sequence[str] | None) -> tuple[np.ndarray, pd.Index]:
    if not names:
        return np.zeros(len(table), int), pd.Index(["all"])
    return label_codes(table, names, "eligibility classes")
