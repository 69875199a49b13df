"""This module types each column of a file as numbers, labels or doubtful text. All formats pass through it."""

import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.data.files import numerals
from nmar_jax.data.files.cells import Cells, Sheet
from nmar_jax.data.files.missing import USUAL, Code, coded, warn_of_unused, without_texts
from nmar_jax.data.files.names import folded
from nmar_jax.data.files.spellings import with_spellings
from nmar_jax.data.files.value_labels import by_number, by_text, level_names
from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.data.table import Doubtful, Table
from nmar_jax.errors import listing

_EXACT = 2**53
_IF_LABELS = "If these are labels, write C(column) in formulas, or name the column in --categorical."


class Typed(NamedTuple):
    values: np.ndarray | pd.Categorical | pd.Series
    caution: str | None = None


@dataclass(frozen=True)
class _Text:
    """A column of text without its missing values."""

    cells: Cells
    digits: Cells
    marks: tuple[str, ...]
    """The decimal marks under which every cell is a number."""


@dataclass(frozen=True)
class _Style:
    """What is known of the file's decimal mark."""

    given: str | None
    shown: frozenset[str]
    """The marks that some column can only be read with."""


def typed_table(sheet: Sheet, codes: list[Code], decimal: str | None, factors: set[str], use_labels: bool) -> Table:
    readers = [
        _Column(name, sheet, [code for code in codes if code.column in (None, name)], name in factors, use_labels)
        for name in sheet.names
    ]
    # Each is replaced in place, so that a large file is not held in two forms.
    pending: list[_Text | pd.Series] = []
    for reader in readers:
        column = sheet.columns.pop(0)
        pending.append(reader.examine(column, decimal) if isinstance(column, Cells) else column)
    shown = frozenset(text.marks[0] for text in pending if isinstance(text, _Text) and len(text.marks) == 1)

    columns, cautions = {}, {}
    for position, reader in enumerate(readers):
        item = pending.pop(0)
        values, caution = reader.text(item, _Style(decimal, shown)) if isinstance(item, _Text) else reader.stored(item)
        columns[position] = pd.Series(values, dtype=values.dtype, copy=False).set_axis(sheet.index)
        if caution:
            cautions[reader.name] = caution
    warn_of_unused(codes)
    return Table(pd.DataFrame(columns, copy=False).set_axis(sheet.names, axis=1), cautions=cautions)


@dataclass(frozen=True)
class _Column:
    name: str
    sheet: Sheet
    codes: list[Code]
    is_factor: bool
    use_labels: bool

    @property
    def _value_labels(self) -> dict[str | float, str]:
        return self.sheet.value_labels.get(self.name, {})

    def examine(self, cells: Cells, decimal: str | None) -> _Text:
        # A format with types has its own missing values, so there NA is text unless it stands among numbers.
        is_typed, labels = self.sheet.declares_types, by_text(self._value_labels)
        cells = without_texts(cells, self.codes, frozenset() if is_typed else USUAL, labels)
        if self.is_factor or (self.use_labels and labels and labels.keys() >= set(cells) - {""}):
            return _Text(cells, cells, ())
        digits = numerals.tidied(without_texts(cells, [], USUAL, {}) if is_typed else cells)
        if cells.has_text and not digits.has_text:
            return _Text(cells, cells, ())
        marks = tuple(decimal or ".,")
        if digits.holds(".") or digits.holds(","):
            return _Text(cells, digits, tuple(mark for mark in marks if numerals.reads_with(digits, mark)))
        return _Text(cells, digits, marks if numerals.reads_with(digits, ".") else ())

    def text(self, text: _Text, style: _Style) -> Typed:
        if not text.marks:
            return self._labels(text.cells, style)
        if self.sheet.declares_types and style.given is None and text.cells.has_text:
            reason = "is stored as text but holds numbers. To read them as numbers, name their mark, as in --decimal ."
            return self._doubtful(text.cells, f"{reason} (a full stop).")
        written = [mark for mark in ".," if text.digits.holds(mark)]
        decimal = self._decimal(text.marks, written, style)
        if decimal is None:
            place = self._example(text.cells, written[0])
            return self._doubtful(
                text.cells,
                f"is ambiguous: {place}, where {written[0]!r} may mark decimals or group thousands, and the other "
                "columns do not settle it. Give the decimal mark with --decimal . or --decimal , (a comma).",
            )
        numbers = numerals.to_numbers(text.digits, decimal)
        if (np.abs(numbers) >= _EXACT).any() and any(cell.isdecimal() and float(cell) >= _EXACT for cell in text.cells):
            return self._doubtful(text.cells, "has more digits than a number can hold, as an ID may.")
        caution = None
        if len(text.marks) == 2 and written and decimal not in written:
            caution = (
                f"In column {self.name!r}, {self._example(text.cells, written[0])}. The {written[0]!r} was taken to "
                f"group thousands, as other columns have the decimal mark {decimal!r}. Confirm it with --decimal."
            )
        values, about_labels = self._numbers(numbers, decimal)
        if isinstance(values, np.ndarray):
            spelt = with_spellings(text.cells, values.astype(float, copy=False), decimal)
            values = spelt if spelt.dtype == object else values
        return Typed(values, caution or about_labels)

    def _decimal(self, marks: tuple[str, ...], written: list[str], style: _Style) -> str | None:
        """The column's decimal mark, or None if that is a guess on which its values depend."""
        if style.given or not written:
            return style.given or "."
        if len(marks) == 1:
            # Beside decimal points, 1,2 is more likely a list of answers.
            return None if marks == (",",) and "." in style.shown else marks[0]
        if not style.shown:
            return self.sheet.usual_decimal if written == ["."] else None
        if len(style.shown) == 2 or (written == ["."] == [self.sheet.usual_decimal] and "," in style.shown):
            return None
        return next(iter(style.shown))

    def stored(self, column: pd.Series) -> Typed:
        """A column whose type the file declares."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return Typed(self._without_coded_labels(column.array))
        kind = pd.api.types.infer_dtype(column)
        if kind not in ("boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"):
            return Typed(column)
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        if kind in ("integer", "decimal") and (np.abs(numbers) >= _EXACT).any():
            return Typed(column.mask(coded(numbers, self.codes, ".", {})))
        return self._numbers(numbers, ".")

    def _numbers(self, numbers: np.ndarray, decimal: str) -> Typed:
        labels = by_number(self._value_labels)
        if self.codes:
            numbers = np.where(coded(numbers, self.codes, decimal, labels), np.nan, numbers)
        seen = np.unique(numbers[~np.isnan(numbers)]).tolist() if labels else []
        labelled = {value: labels[value] for value in seen if value in labels}
        shown = listing([f"{value:.15g} = {label}" for value, label in labelled.items()], 12)
        caution = None
        if (self.use_labels and labelled and len(labelled) == len(seen)) or self.is_factor:
            values = np.unique(numbers[~np.isnan(numbers)])
            names = level_names(values.tolist(), labelled if self.use_labels else {})
            return Typed(
                pd.Categorical.from_codes(np.where(np.isnan(numbers), -1, values.searchsorted(numbers)), names)
            )
        if labelled and len(labelled) < len(seen):
            caution = f"Column {self.name!r} has labelled values ({shown}) that count as numbers."
        elif len(labelled) > 2:
            caution = f"Column {self.name!r} is read as its codes ({shown}). For a factor write C(column)."
        if (np.abs(numbers) < _EXACT).all() and (numbers == np.round(numbers)).all():
            numbers = numbers.astype(np.int64)
        return Typed(numbers, caution and f"{caution} Name any that mean no answer with --missing.")

    def _labels(self, cells: Cells, style: _Style) -> Typed:
        codes, texts = cells.factorise()
        truths = [{"true": 1.0, "false": 0.0}.get(text.lower()) for text in texts]
        named = by_text(self._value_labels) if self.use_labels else {}
        if not self.is_factor and not (named and named.keys() >= set(texts)):
            if None not in truths:
                return self._numbers(np.array([*truths, np.nan])[codes], ".")
            numeric = numerals.resemble_numbers(texts)
            # By distinct values as well as by rows, because most rows of an income may say "refused".
            if numeric.mean() >= 0.5 or numeric[codes[codes >= 0]].mean() > 0.5:
                return self._doubtful(cells, self._unreadable(cells, codes, texts, style))

        texts = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in texts]
        distinct = pd.Categorical(texts)
        labels = pd.Categorical.from_codes(np.append(distinct.codes, -1)[codes], distinct.categories)
        labels = self._without_coded_labels(labels)
        if named:
            return Typed(labels.rename_categories(level_names(labels.categories, named)))
        return Typed(labels, self._text_for_missing(labels) or self._look_alikes(labels))

    def _text_for_missing(self, labels: pd.Categorical) -> str | None:
        if self.is_factor or not (found := sorted(USUAL.intersection(labels.categories) - self._value_labels.keys())):
            return None
        return (
            f"Column {self.name!r} is stored as text, so {listing(found)} counts as a label. If it means no answer, "
            "name it with --missing; if not, name the column in --categorical."
        )

    def _without_coded_labels(self, labels: pd.Categorical) -> pd.Categorical:
        if not self.codes:
            return labels
        texts = [str(label) for label in labels.categories]
        numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
        absent = coded(numbers, self.codes, ".", {}) | np.isin(texts, [str(code.value) for code in self.codes])
        for code in self.codes:
            code.found |= code.value in texts
        return labels.remove_categories(labels.categories[absent])

    def _look_alikes(self, labels: pd.Categorical) -> str | None:
        first: dict[str, str] = {}
        for label in labels.categories if len(labels.categories) <= MOST_LEVELS else ():
            if (other := first.setdefault(folded(label).rstrip("."), label)) != label:
                return f"In column {self.name!r}, {other!r} and {label!r} count as two labels. Spell them alike if one."
        return None

    def _place(self, row: int, text: str) -> str:
        return f"{self.sheet.index.name} {self.sheet.index[row]} has {text[:40]!r}"

    def _example(self, cells: Cells, mark: str) -> str:
        return next((self._place(row, text) for row, text in enumerate(cells) if mark in text), f"it has {mark!r}")

    def _unreadable(self, cells: Cells, codes: np.ndarray, texts: list[str], style: _Style) -> str:
        def strays(mark: str) -> np.ndarray:
            return np.array([*(not numerals.is_number(text, mark) for text in texts), False])[codes]

        stray = min(map(strays, style.given or ".,"), key=np.sum)
        stray = stray if stray.any() else np.array([bool(text) for text in cells])
        row = int(stray.argmax())
        return (
            f"looks numeric, but {self._place(row, texts[codes[row]])} ({stray.sum():,} such in all). Name codes for "
            "missing values with --missing, check --decimal, write numbers plainly (-12.5, without units or brackets), "
            "or leave out a heading's line with --skip."
        )

    def _doubtful(self, cells: Cells, reason: str) -> Typed:
        codes, texts = cells.factorise()
        doubt = f"Column {self.name!r} {reason} {_IF_LABELS}"
        marked = np.full(len(texts) + 1, None, dtype=object)
        for position, text in enumerate(texts):
            marked[position] = Doubtful(text)
            marked[position].doubt = doubt
        return Typed(marked[codes])
