"""Stacking a second survey's rows under the volunteers' or a panel's, and checking what the two files must share."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.precision import as_floats
from nmar_jax.data.table import Table, holds_numbers
from nmar_jax.errors import DataError, listing, suggestion


class Roles(NamedTuple):
    """What messages call the first file's units, and the second file."""

    own: str
    other: str


VOLUNTEERS = Roles("volunteers", "reference")


class StackedTable(Table):
    """The first file's columns, continued on the reference's rows. There unshared ones and any `hidden` are missing."""

    def __init__(self, volunteers: Table, reference: Table, hidden: str | None, roles: Roles = VOLUNTEERS) -> None:
        self.volunteers, self.reference, self.roles = volunteers, reference, roles
        self.unshared: dict[str, str] = {}
        """By column, why the reference cannot supply it."""
        columns = []
        for position, name in enumerate(volunteers.names):
            own = volunteers.frame.iloc[:, position]
            conflict = self._conflict(name, own)
            if conflict:
                self.unshared[name] = conflict
            is_taken = not conflict and name != hidden
            columns.append(_joined(own, reference.series(name)) if is_taken else _lengthened(own, len(reference)))
        frame = pd.concat(columns, axis=1).set_axis(volunteers.frame.columns, axis=1)
        super().__init__(frame, volunteers.faults, reference.cautions | volunteers.cautions)

    def _conflict(self, name: str, own: pd.Series) -> str | None:
        """Return the reason why the reference cannot supply one of the volunteers' columns, or None if it can."""
        reference, (units, file) = self.reference, self.roles
        if name not in reference.names:
            return (
                f"The {file} has no column {name!r}, so cannot estimate its total. Give it that column, give a "
                f"known value in totals= or means=, or drop the term. {suggestion(name, reference.names)}"
            )
        if reference.names.count(name) > 1:
            return f"{reference.names.count(name)} of the {file}'s columns are called {name!r}. Rename all but one."
        if name in reference.faults:
            return f"In the {file}: {reference.faults[name]}"
        other = reference.series(name)
        if other.isna().all():
            return f"Column {name!r} is empty in the {file}, so its total cannot be estimated. Drop the term."
        if _kind(own) != _kind(other):
            own_values, other_values = (listing(part.dropna().unique()[:3].tolist()) for part in (own, other))
            return (
                f"Column {name!r} holds {_kind(own)} for the {units} ({own_values}) and {_kind(other)} in the "
                f"{file} ({other_values}). Code it alike in both."
            )
        return None

    def series(self, name: str) -> pd.Series:
        if isinstance(name, str) and name not in self.names and name in self.reference.names:
            raise DataError(f"Column {name!r} is in the reference, but the volunteers lack it. They need it too.")
        return super().series(name)

    def rows(self, mask: np.ndarray) -> str:
        own, other = np.split(mask, [len(self.volunteers)])
        files = [(self.volunteers, own, self.roles.own), (self.reference, other, self.roles.other)]
        return " and ".join(f"{table.rows(part)} of the {name}" for table, part, name in files if part.any())

    def is_in_reference(self, name: str) -> bool:
        """Return whether the reference has a column, or any value of one that was added to this table."""
        if name in self.volunteers.names:
            return name in self.reference.names
        return bool(self.series(name).iloc[len(self.volunteers) :].notna().any())

    def require_shared(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.unshared:
                raise DataError(self.unshared[name])


def _kind(column: pd.Series) -> str:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column.dropna()
    if holds_numbers(values):
        return "numbers"
    kind = pd.api.types.infer_dtype(np.asarray(values, dtype=object))
    return "text" if kind == "string" else f"{kind} values"


def _lengthened(own: pd.Series, rows: int) -> pd.Series:
    """Return a column with `rows` missing values added."""
    # Whole numbers must not become floats, or the labels of levels and domains would change.
    nullable = own.convert_dtypes() if isinstance(own.dtype, np.dtype) and own.dtype.kind in "biu" else own
    return nullable.reset_index(drop=True).reindex(pd.RangeIndex(len(own) + rows))


def _joined(own: pd.Series, other: pd.Series) -> pd.Series:
    """Return the volunteers' column followed by the reference's, in a dtype that holds both."""
    if isinstance(own.dtype, pd.CategoricalDtype):
        values = np.append(own.to_numpy(object), other.to_numpy(object))
        levels = own.cat.categories
        more = pd.Index([level for level in other.dropna().unique().tolist() if level not in levels])
        return pd.Series(pd.Categorical(values, levels.append(more) if len(more) else levels))
    if own.dtype == other.dtype:
        return pd.concat([own, other], ignore_index=True)
    if _kind(own) != "numbers":
        return pd.Series(np.append(own.to_numpy(object), other.to_numpy(object)), dtype=object)
    numbers = (as_floats(p.astype(object) if p.dtype == "category" else p) for p in (own, other))
    joined = pd.Series(np.concatenate(list(numbers)))
    return joined.convert_dtypes() if pd.api.types.is_integer_dtype(own.dtype) else joined


def require_shared_levels(
    matrix: Matrix, factors: Iterable[str], volunteers: np.ndarray, reference: np.ndarray, roles: Roles = VOLUNTEERS
) -> None:
    """Check that each of these factors has the same levels on both sets of rows, which are given as masks."""
    for name in factors:
        labels = matrix.factors[name]
        if not isinstance(labels, pd.Categorical):
            continue
        own, other = (
            np.bincount(labels.codes[rows], minlength=len(labels.categories)) > 0 for rows in (volunteers, reference)
        )
        sides = {f"the {roles.own} have": own & ~other, f"the {roles.other} has": other & ~own}
        faults = [f"only {who} {listing(labels.categories[only])}" for who, only in sides.items() if only.any()]
        if faults:
            raise DataError(
                f"The two files do not share the levels of {name!r}: {', and '.join(faults)}. Code them alike, merge "
                "such a level with another in both files, or leave its units out of the population."
            )
