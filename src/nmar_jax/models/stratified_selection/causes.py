"""Each nonrespondent's cause of nonresponse, in a stated order (Hinde and Chambers, section 2.5)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import level_text
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, listing
from nmar_jax.models.abilities import Domains


def _or_responded(rows: Rows, cause: Array, count: int) -> Array:
    return rows.xp.where(rows.units.responded[rows.index], count, cause)


@dataclass(frozen=True)
class Causes:
    """The causes' labels in order, and each row's cause, which is -1 for all but nonrespondents."""

    labels: list[object]
    codes: np.ndarray
    template: Array

    def suffix(self, cause: int) -> str:
        return f"[{self.labels[cause]}]" if len(self.labels) > 1 else ""

    def domains(self, sample: Sample) -> Domains:
        """Return the causes, and the respondents as one more."""
        count = len(self.labels)
        template = templates.derive(_or_responded, self.template, count)
        labels = pd.Index([*self.labels, "(responded)"])
        return Domains(labels, np.where(sample.responding, count, self.codes), template)


def read_causes(sample: Sample, column: str | None, order: Sequence[object] | None) -> Causes:
    nonresponding = sample.active & ~sample.answered
    if column is None or order is None:
        return Causes([None], np.where(nonresponding, 0, -1), templates.ZERO)
    labels = sample.table.categories(column)
    wanted = [level_text(cause) for cause in order]
    if len(set(wanted)) < len(wanted):
        raise DataError(f"cause_order names a cause twice: {listing(wanted)}. Give each once.")
    missing = nonresponding & labels.isna()
    if missing.any():
        raise DataError(
            f"The cause {column!r} is missing in {sample.table.rows(missing)}. Give every nonrespondent one."
        )
    position = pd.Index(wanted).get_indexer([level_text(label) for label in labels.categories])
    codes = np.where(nonresponding, position[labels.codes], -1)
    unknown = nonresponding & (codes < 0)
    if unknown.any():
        raise DataError(
            f"The cause {listing(labels[unknown].unique())} in {sample.table.rows(unknown)} is not in cause_order, "
            f"which has {listing(wanted)}. Add it, or correct those rows."
        )
    unused = [cause for code, cause in enumerate(wanted) if code not in codes]
    if unused:
        raise DataError(f"No nonrespondent has the cause {listing(unused)}. Remove it from cause_order.")
    levels = labels.categories[[list(position).index(code) for code in range(len(wanted))]]
    return Causes(list(order), codes, templates.groups([column_expression(column)], levels))
