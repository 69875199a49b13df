"""Outcomes that are missing because the question did not apply. Such a unit is not a nonrespondent.

The reader marks those cells in the spare bits of their NaN, as R's haven does. The column stays one of floats, and the
marks survive filters, joins and saving.
"""

import numpy as np

from nmar_jax.data.table import Table
from nmar_jax.errors import DataError

UNCLEAR, INAPPLICABLE = np.array([0x7FF8_0000_6E6A_0001, 0x7FF8_0000_6E6A_0002]).view(float)
"""Two kinds of NaN: for a code whose meaning the user must still state, and for a unit outside the population."""


def _marked(values: np.ndarray, mark: float) -> np.ndarray:
    return np.abs(values).view(np.int64) == np.array(mark).view(np.int64)


def applies(table: Table, outcome: str) -> np.ndarray:
    """Mark the rows to which the outcome's question applies."""
    values = table.column(outcome)
    if not isinstance(values, np.ndarray):
        return np.ones(len(table), bool)
    unclear = _marked(values, UNCLEAR)
    if unclear.any():
        raise DataError(
            f"In {table.rows(unclear)}, the file's code for a missing {outcome!r} may mean that the question did not "
            "apply. Name the code or its label when you read the file: in --inapplicable if those units are outside "
            "the population, or in --missing if they are nonrespondents."
        )
    return ~_marked(values, INAPPLICABLE)


def domain_weights(table: Table, outcome: str, weights: np.ndarray | None, has_scale: bool) -> np.ndarray | None:
    """Set the weights outside the population to zero. Those rows stay in the design, as their number is random."""
    inside = applies(table, outcome)
    if inside.all():
        return weights
    if weights is None and has_scale:
        raise DataError(
            f"{outcome!r} does not apply to some units, so sizes, totals and fpc do not imply the weights. Give the "
            "design weights in weights=."
        )
    return inside * (1.0 if weights is None else weights)
