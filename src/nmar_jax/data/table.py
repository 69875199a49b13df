"""`Table`: a frame whose columns are read as floats with NaN or as categories, whatever their dtype."""

import copy
from collections.abc import Callable, Hashable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.data.precision import as_floats, merges_ids
from nmar_jax.data.spelt_numbers import spelt_labels
from nmar_jax.errors import DataError, listing, suggestion, warn

if TYPE_CHECKING:
    from nmar_jax.data.files.cells import Sheet

Column: TypeAlias = np.ndarray | pd.Categorical
Substitution: TypeAlias = Callable[[list[Any], "Table"], list[Any]]
"""A function that rewrites a formula's terms. A table only carries it, and never looks inside a term."""

_NUMBERS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_ONE_OR_TWO = "may be two levels or one. Name the column in --categorical to keep them apart, or spell them alike."


@pytree
class Coded:
    """A categorical column in a form that JAX can trace. A missing value has the code -1."""

    codes: AnyArray
    categories: tuple[Hashable, ...] = static()


def traceable(column: Column) -> np.ndarray | Coded:
    return Coded(column.codes, tuple(column.categories)) if isinstance(column, pd.Categorical) else column


class Doubtful(str):
    """A text cell that may be a misread number. It carries the reason, which so survives filters and joins."""

    doubt: str


def _doubts(frame: pd.DataFrame) -> dict[str, str]:
    """Return, by column, the reason that its first `Doubtful` cell carries."""
    objects = {str(name): column.to_numpy() for name, column in frame.items() if column.dtype == object}
    return {
        name: next(cell.doubt for cell in cells if isinstance(cell, Doubtful))
        for name, cells in objects.items()
        if Doubtful in set(map(type, cells))
    }


class MissingValuesError(DataError):
    """A column is missing where it is needed. `column` is its name, and `rows` is a mask of those rows."""

    # Unpickling an error calls this with the message alone, so the other arguments need defaults.
    def __init__(self, message: str, column: str = "", rows: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.column = column
        self.rows = np.zeros(0, bool) if rows is None else rows


class Table:
    """A frame's columns by name, each checked when it is first used.

    Args:
        frame: The data. Messages name rows by its index labels.
        faults: By column, an error to raise if the column is used.
        cautions: By column, a warning to give when the column is first used.
    """

    substitution: Substitution | None = None
    """If some columns have copies with their gaps filled, the function that makes a model's terms read those."""

    source: "tuple[str, Sheet] | None" = None
    """The format and the cells of the file that it was read from, if they are to be written back."""

    if_absent = ""
    """What else to tell a user who asks for a column that is not there."""

    def __init__(
        self, frame: pd.DataFrame, faults: dict[str, str] | None = None, cautions: dict[str, str] | None = None
    ) -> None:
        self.faults = _doubts(frame) if faults is None else faults
        self.cautions = dict(cautions or {})
        self.used: set[str] = set()
        """The columns that have been read, from this table or a copy."""
        self._warned_of_spellings: set[str] = set()
        # Later edits to the caller's frame must not reach a fit. From pandas 3 on, a shallow copy ensures that.
        self.frame = frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)
        self._labels: dict[str, pd.Categorical] = {}
        self._traceable: dict[str, np.ndarray | Coded] = {}
        self.names = [str(name) for name in frame.columns]
        self.counts = np.ones(len(frame))
        """How many units each row stands for when a formula's knots, cuts and centres are fixed."""
        self.observed: Table | None = None
        """For an imputed copy, the table on which those are fixed."""

    def __len__(self) -> int:
        return len(self.frame)

    def with_columns(self, columns: Mapping[str, Column], substitution: Substitution | None) -> "Table":
        """Return a copy with some columns replaced or added."""
        table = copy.copy(self)
        table.frame = self.frame.copy(deep=False)
        table.names = [*self.names]
        table.substitution = substitution
        table._labels = {name: labels for name, labels in self._labels.items() if name not in columns}  # noqa: SLF001
        table._traceable = {}  # noqa: SLF001
        for name, values in columns.items():
            if name in self.names:
                table.frame.isetitem(self.names.index(name), values)
            else:
                table.frame[name] = values
                table.names.append(name)
        return table

    def model_terms(self, terms: list[Any]) -> list[Any]:
        """Return the terms that a model is to use in place of those that its formula has."""
        return terms if self.substitution is None else self.substitution(terms, self)

    def series(self, name: str) -> pd.Series:
        """Return a column as the frame holds it, and record that it was used."""
        if not isinstance(name, str):
            raise DataError(f"Columns are given by name, but this is a {type(name).__name__}. Add it to the frame.")
        if name not in self.names:
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.names)}{self.if_absent}")
        if self.names.count(name) > 1:
            raise DataError(f"{self.names.count(name)} columns are called {name!r}. Rename all but one.")
        self.used.add(name)
        return self.frame.iloc[:, self.names.index(name)]

    def column(self, name: str) -> Column:
        """Return a column as floats if it holds numbers, and as categories if it holds labels."""
        series = self.series(name)
        if name in self.faults:
            raise DataError(self.faults[name])
        self._caution(name)
        is_text = isinstance(series.dtype, pd.StringDtype) and series.notna().any()
        if is_text or isinstance(series.dtype, pd.CategoricalDtype) or str(series.dtype).startswith("dictionary"):
            return self.categories(name)
        if pd.api.types.is_complex_dtype(series.dtype):
            raise DataError(f"Column {name!r} holds complex numbers. Convert it to real ones.")
        values = series.dropna().to_numpy(dtype=object) if series.dtype.kind not in "biufm" else ()
        kind = pd.api.types.infer_dtype(values)
        if kind in _NUMBERS:
            numbers = as_floats(series) if series.notna().any() else np.full(len(series), np.nan)
            return self.categories(name) if merges_ids(series, numbers) else numbers
        if kind == "string":
            return self.categories(name)
        if kind.startswith("mixed"):
            text = dict.fromkeys(value for value in values if isinstance(value, str))
            raise DataError(
                f"Column {name!r} mixes text ({listing(text, 3)}) with other values. Make it all numbers, with NaN "
                "where a value is missing, or all text."
            )
        raise DataError(
            f"Column {name!r} holds {kind} values. Convert it to numbers, or to labels by C() or --categorical."
        )

    def categories(self, name: str) -> pd.Categorical:
        """Return a column as categories, even if it holds numbers. Blank text is missing."""
        self.series(name)
        if name not in self._labels:
            self._labels[name] = self._as_labels(name)
        return self._labels[name]

    def traceable(self, name: str) -> np.ndarray | Coded:
        """Return a column as numbers or as `Coded`. All callers share the result, so none may write to it."""
        if name not in self._traceable:
            try:
                column = self.column(name)
            except DataError:
                column = self.categories(name)
            self._traceable[name] = traceable(column)
        return self._traceable[name]

    def _as_labels(self, name: str) -> pd.Categorical:
        series = self.series(name)
        spelt = spelt_labels(series)
        if spelt:
            labels, (one, other) = spelt
            if name not in self._warned_of_spellings:
                self._warned_of_spellings.add(name)
                warn(
                    f"In column {name!r}, {one} and {other} count as two labels. Name the column in --categorical to "
                    "confirm that, or spell them alike if they are one."
                )
            return labels
        if isinstance(series.dtype, pd.CategoricalDtype):
            self._caution(name)
            labels = series.array
        elif series.dtype.kind == "f":
            labels = pd.Categorical(as_floats(series))
        elif isinstance(series.dtype, np.dtype):
            labels = pd.Categorical(series)
        else:
            labels = pd.Categorical(series.astype(object).where(series.notna(), None))
        if labels.categories.dtype == np.float32:
            return labels.rename_categories(as_floats(labels.categories.to_series()))
        if pd.api.types.is_numeric_dtype(labels.categories):
            return labels
        return labels.remove_categories([label for label in labels.categories if not str(label).strip()])

    def require_one_spelling(self, name: str) -> None:
        """Refuse a column that writes one number in two ways, such as 1.1 and 1.10."""
        spelt = spelt_labels(self.series(name))
        if spelt:
            raise DataError(f"In column {name!r}, {' and '.join(spelt[1])} {_ONE_OR_TWO}")

    def _caution(self, name: str) -> None:
        if name in self.cautions:
            warn(self.cautions.pop(name))

    def numbers(self, name: str) -> np.ndarray:
        return as_numbers(self.column(name), name)

    def rows(self, mask: np.ndarray) -> str:
        """Describe the rows in a mask for a message, as in "2 rows (4, 17)"."""
        index = self.frame.index
        prefix = "line " if index.name == "line" else ""
        return f"{row_count(mask)} ({prefix}{listing(index[mask])})"


def row_count(mask: np.ndarray) -> str:
    """Return the number of rows in a mask, as in "1 row" or "1,200 rows"."""
    return "1 row" if mask.sum() == 1 else f"{mask.sum():,} rows"


def holds_numbers(values: pd.Series | pd.Index) -> bool:
    """Return whether values, none of which is missing, are numbers or truth values."""
    return pd.api.types.is_numeric_dtype(values.dtype) or pd.api.types.infer_dtype(values) in _NUMBERS


def as_numbers(values: Any, name: str, xp: ModuleType = np) -> Any:
    """Return numbers as they are, and categories whose labels are numbers as those numbers."""
    if isinstance(values, str | list):
        raise DataError(f"{name!r} does arithmetic on {values!r}, which is not a number.")
    if not isinstance(values, pd.Categorical | Coded):
        return values
    if pd.api.types.infer_dtype(values.categories) not in _NUMBERS:
        raise DataError(
            f"{name!r} needs numbers, but has text such as {listing(values.categories, 3)}. Convert the column to "
            "numbers, compare it with a label as in I(column == 'label'), or ask for proportions."
        )
    return xp.asarray(np.append(np.asarray(values.categories, dtype=float), np.nan))[values.codes]


def level_codes(values: AnyArray | Coded, levels: tuple[Hashable, ...], xp: ModuleType) -> AnyArray:
    """Return the position of each value among `levels`, or -1."""
    if isinstance(values, Coded):
        position = {level: code for code, level in enumerate(levels)}
        return xp.asarray([*(position.get(label, -1) for label in values.categories), -1])[values.codes]
    numbers = np.asarray(levels, dtype=float)
    order = np.argsort(numbers)
    ties = np.flatnonzero(np.diff(numbers[order]) == 0)
    if len(ties):
        raise DataError(f"{levels[order[ties[0]]]} and {levels[order[ties[0] + 1]]} {_ONE_OR_TWO}")
    nearest = xp.asarray(order)[xp.minimum(xp.searchsorted(xp.asarray(numbers[order]), values), len(order) - 1)]
    return xp.where(xp.asarray(numbers)[nearest] == values, nearest, -1)


def nonnegative(table: Table, name: str, role: str) -> np.ndarray:
    """Read a column of the design, in which every row must have a finite value of at least zero."""
    values = table.numbers(name)
    for fault, mask in (("missing", np.isnan(values)), ("infinite", np.isinf(values)), ("negative", values < 0)):
        if mask.any():
            raise DataError(
                f"The {role} in {name!r} are {fault} in {table.rows(mask)}. Every row, nonrespondents included, "
                "needs a finite value of at least zero."
            )
    return values


def combinations(columns: list[pd.Categorical]) -> tuple[np.ndarray, pd.Index]:
    """Return each row's code for its combination of labels, and the sorted combinations. No label may be missing."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        keys = codes * len(column.categories) + column.codes
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    labels = [column.categories[column.codes[first]] for column in columns]
    return codes, labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
