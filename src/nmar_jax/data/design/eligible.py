"""Reading a survey's `eligible` and `eligibility_classes`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nmar_jax.data.design.columns import label_codes
from nmar_jax.data.eligibility import Eligibility
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.inapplicable import applies
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, listing

_WORDS = {"eligible": 1.0, "yes": 1.0, "true": 1.0, "ineligible": 0.0, "no": 0.0, "false": 0.0, "unknown": np.nan}


def read_eligibility(
    table: Table,
    outcome: str,
    eligible: str,
    classes: str | Sequence[str] | None,
    weights: np.ndarray,
    counts: np.ndarray,
) -> Eligibility:
    """Read each row's standing, and check that it fits the outcome and that every class has a known unit."""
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
