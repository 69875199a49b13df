"""Typing of each column of a file as numbers, labels or doubtful text. All formats pass through here.

A column is doubtful if it may hold misread numbers. It stays text, and using it as numbers is an error.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.data.files import numerals
from nmar_jax.data.files.cells import END, Cells, Sheet
from nmar_jax.data.files.codebook import TAGS, Codebook
from nmar_jax.data.files.missing import USUAL, Code, Role, coded, warn_of_unused, without_texts
from nmar_jax.data.files.names import folded
from nmar_jax.data.files.spellings import with_spellings
from nmar_jax.data.files.value_labels import Meaning, level_names, meaning, special_codes, written
from nmar_jax.data.inapplicable import INAPPLICABLE, UNCLEAR
from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.data.precision import EXACT, as_floats
from nmar_jax.data.table import Doubtful, Table
from nmar_jax.errors import DataError, listing

_TIME = re.compile(r"-?\d{1,5}:[0-5]\d(:[0-5]\d(?:\.\d+)?)?")
_IF_LABELS = "If these are labels, write C(column) in formulas, or name the column in --categorical."


class Typed(NamedTuple):
    """A column's values, and any warning to give when the column is used."""

    values: np.ndarray | pd.Categorical | pd.Series
    caution: str | None = None


class _Text(NamedTuple):
    """A column of text in which the missing values are blank."""

    cells: Cells
    digits: Cells
    """The same cells, tidied for reading as numbers."""
    marks: tuple[str, ...]
    """The decimal marks under which every cell is a number."""


def typed_table(sheet: Sheet, codes: list[Code], decimal: str | None, factors: set[str], use_labels: bool) -> Table:
    """Return the table with each column typed. This empties `sheet.columns`, so that the file is not held twice."""
    readers = []
    pending: list[_Text | pd.Series] = []
    for name in sheet.names:
        own_codes = [code for code in codes if code.column in (None, name)]
        reader = _ColumnReader(name, sheet, own_codes, decimal, name in factors, use_labels)
        column = sheet.columns.pop(0)
        readers.append(reader)
        pending.append(reader.examine(column) if isinstance(column, Cells) else column)
    # A column that reads with only one decimal mark is evidence for the columns that read with both.
    file_marks = {text.marks[0] for text in pending if isinstance(text, _Text) and len(text.marks) == 1}
    is_plain_text = not sheet.declares_types and sheet.usual_decimal is None
    sheet.has_decimal_commas = is_plain_text and ({decimal} if decimal else file_marks) == {","}

    columns, cautions = {}, {}
    for position, reader in enumerate(readers):
        item = pending.pop(0)
        values, caution = reader.from_text(item, file_marks) if isinstance(item, _Text) else reader.from_stored(item)
        columns[position] = pd.Series(values, dtype=values.dtype, copy=False).set_axis(sheet.index)
        if caution:
            cautions[reader.name] = caution
    warn_of_unused(codes)
    return Table(pd.DataFrame(columns, copy=False).set_axis(sheet.names, axis=1), cautions=cautions)


@dataclass(frozen=True)
class _ColumnReader:
    """The rules that type one column, with the user's options for it."""

    name: str
    sheet: Sheet
    codes: list[Code]
    given_decimal: str | None
    is_factor: bool
    use_labels: bool

    @property
    def _book(self) -> Codebook:
        return self.sheet.codebooks.get(self.name, Codebook())

    def _codes(self, role: Role) -> list[Code]:
        return [code for code in self.codes if code.role == role]

    def examine(self, cells: Cells) -> _Text:
        """Blank the missing values, and find the decimal marks under which the rest are numbers."""
        # A format with types has its own missing values, so there NA is text unless it stands among numbers.
        is_typed = self.sheet.declares_types
        labels = self._book.text_labels
        declared = {code["lo"].strip() for code in self._book.ranges}
        declared = {code for code in declared if meaning(labels.get(code, "")) != "inapplicable"}
        cells = without_texts(cells, self._codes("missing"), frozenset(declared) if is_typed else USUAL, labels)
        if self.is_factor or (self.use_labels and labels and labels.keys() >= set(cells) - {""}):
            return _Text(cells, cells, ())
        digits = numerals.tidied(without_texts(cells, [], USUAL, {}) if is_typed else cells)
        if cells.has_text and not digits.has_text:
            return _Text(cells, cells, ())
        marks = tuple(self.given_decimal or ".,")
        if digits.holds(".") or digits.holds(","):
            return _Text(cells, digits, tuple(mark for mark in marks if numerals.reads_with(digits, mark)))
        return _Text(cells, digits, marks if numerals.reads_with(digits, ".") else ())

    def from_text(self, text: _Text, file_marks: set[str]) -> Typed:
        """Type a column of text. `file_marks` are the decimal marks that some column of the file requires."""
        if not text.marks:
            return self._labels(text.cells)
        if self.sheet.declares_types and self.given_decimal is None and text.cells.has_text:
            reason = "is stored as text but holds numbers. To read them as numbers, name their mark, as in --decimal ."
            return self._doubtful(text.cells, f"{reason} (a full stop).")
        shown = [mark for mark in ".," if text.digits.holds(mark)]
        decimal = self._decimal(text.marks, shown, file_marks)
        if decimal is None:
            place = self._example(text.cells, shown[0])
            return self._doubtful(
                text.cells,
                f"is ambiguous: {place}, where {shown[0]!r} may mark decimals or group thousands, and the other "
                "columns do not settle it. Give the decimal mark with --decimal . or --decimal , (a comma).",
            )
        numbers = numerals.to_numbers(text.digits, decimal)
        if (np.abs(numbers) >= EXACT).any() and any(re.fullmatch(r"[-+]?\d{16,}", cell) for cell in text.cells):
            if text.cells.stored is None and all(re.fullmatch(r"-?[1-9]\d{0,99}|0?", cell) for cell in text.cells):
                return self.from_stored(pd.Series([int(cell) if cell else None for cell in text.cells], dtype=object))
            return self._doubtful(text.cells, "has more digits than a number can hold, as an ID may.")
        caution = None
        if len(text.marks) == 2 and shown and decimal not in shown:
            caution = (
                f"In column {self.name!r}, {self._example(text.cells, shown[0])}. The {shown[0]!r} was taken to "
                f"group thousands, as other columns have the decimal mark {decimal!r}. Confirm it with --decimal."
            )
        values, about_labels = self._numbers(numbers, decimal)
        if isinstance(values, np.ndarray) and values.dtype != object:
            spelt = with_spellings(text.cells, values.astype(float, copy=False), decimal)
            values = spelt if spelt.dtype == object else values
        return Typed(values, caution or about_labels)

    def _decimal(self, marks: tuple[str, ...], shown: list[str], file_marks: set[str]) -> str | None:
        """Return the column's decimal mark, or None if that would be a guess on which its values depend."""
        usual = self.sheet.usual_decimal
        if self.given_decimal or not shown:
            return self.given_decimal or "."
        if len(marks) == 1:
            # Beside decimal points, 1,2 is more likely a list of answers.
            return None if marks == (",",) and "." in file_marks else marks[0]
        if not file_marks:
            return usual if shown == ["."] else None
        if len(file_marks) == 2 or (shown == ["."] and usual == "." and "," in file_marks):
            return None
        return next(iter(file_marks))

    def from_stored(self, column: pd.Series) -> Typed:
        """Type a column that the file stores as numbers, categories, dates or times."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return Typed(self._without_coded_labels(column.array))
        kind = pd.api.types.infer_dtype(column)
        if kind in ("boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"):
            numbers = as_floats(column)
            if kind not in ("integer", "decimal") or not (np.abs(numbers) >= EXACT).any():
                return self._numbers(numbers, ".")
            # Floats would lose digits of these numbers.
            column = column.astype(object).mask(coded(numbers, self._codes("missing"), ".", {}))
            column = column if column.hasnans else column.infer_objects()
        elif column.dtype == object:
            for code in self._codes("missing"):
                if isinstance(code.value, str):
                    is_code = column.astype(str) == code.value
                    code.found |= bool(is_code.any())
                    column = column.mask(is_code).infer_objects()
        return Typed(column.astype("category") if self.is_factor else column)

    def _numbers(self, numbers: np.ndarray, decimal: str) -> Typed:
        """Apply the user's codes and the file's labels to numbers, which then become levels or quantities."""
        book = self._book
        labels = book.number_labels
        is_missing = coded(numbers, self._codes("missing"), decimal, labels)
        is_outside = coded(numbers, self._codes("inapplicable"), decimal, labels)
        if is_outside.any() and self.is_factor:
            raise DataError(f"--inapplicable needs numbers, so leave {self.name!r} out of --categorical.")
        numbers = np.select([is_outside, is_missing], [INAPPLICABLE, np.nan], numbers) if self.codes else numbers
        seen = np.unique(numbers[~np.isnan(numbers)] if book.package or self.is_factor else [])
        valid = seen[coded(seen, self._codes("valid"), decimal, labels) & (seen < TAGS["a"])]
        special = {
            code: said
            for code, said in special_codes(seen.tolist(), book, bool(np.isnan(numbers).any())).items()
            if code not in valid and (book.is_missing(code) or not self.is_factor)
        }
        answers = seen[~np.isin(seen, list(special))].tolist()
        is_labelled = bool(answers) and labels.keys() >= set(answers)
        if self.is_factor or (self.use_labels and is_labelled and not is_outside.any()):
            return self._levels(numbers, answers, special)
        values, caution = self._quantities(numbers, special)
        if not caution and is_labelled and len(answers) > 2:
            caution = (
                f"Column {self.name!r} is read as its codes ({self._listed(answers)}). For a factor write C(column)."
            )
        return Typed(values, caution)

    def _levels(self, numbers: np.ndarray, answers: list[float], special: dict[float, Meaning]) -> Typed:
        labels = self._book.number_labels
        # As a level of its own, a unit that was not asked is no nonrespondent.
        unasked = [code for code in special if meaning(labels.get(code, "")) == "inapplicable"]
        levels = sorted([*answers, *unasked, *(code for code in special if special[code] == "suspect")])
        names = level_names(levels, labels if self.use_labels else {code: labels[code] for code in unasked})
        values = pd.Categorical.from_codes(pd.Index(levels, float).get_indexer(numbers), names)
        return Typed(values, self._gaps({code: special[code] for code in special.keys() - levels}))

    def _quantities(self, numbers: np.ndarray, special: dict[float, Meaning]) -> Typed:
        for code, said in special.items():
            if said != "suspect":
                numbers = np.where(numbers == code, UNCLEAR if said == "inapplicable" else np.nan, numbers)
        values = self._book.in_format(numbers)
        suspects = [code for code, said in special.items() if said == "suspect"]
        if suspects:
            reason = f"has labelled codes apart from its other values ({self._listed(suspects)})."
            return self._doubtful_numbers(numbers, f"{reason} Name each in --missing, --inapplicable or --valid.")
        if values is None:
            furthest = written(float(numbers[np.nanargmax(np.abs(numbers))]))
            return self._doubtful_numbers(numbers, f"has a date or time out of range. Name {furthest} in --missing.")
        if values is numbers and (np.abs(numbers) < EXACT).all() and (numbers == np.round(numbers)).all():
            values = numbers.astype(np.int64)
        return Typed(values, self._gaps(special))

    def _listed(self, codes: Iterable[float]) -> str:
        labels = self._book.number_labels
        return listing([written(code) + (f" = {labels[code]}" if code in labels else "") for code in codes], 12)

    def _gaps(self, special: Mapping[float, str]) -> str | None:
        """Say which codes became gaps, unless the file declares them missing and they are plainly nonresponse."""
        labels = self._book.number_labels
        is_plain = len(special) == 1 or all(meaning(labels.get(code, "")) == "missing" for code in special)
        if is_plain and all(self._book.is_missing(code) and said == "missing" for code, said in special.items()):
            return None
        return (
            f"In column {self.name!r}, {self._listed(sorted(special))} was read as missing. Name a code in --missing "
            "to confirm that, in --inapplicable if its units are outside the population, or in --valid if it is an "
            "answer."
        )

    def _doubtful_numbers(self, numbers: np.ndarray, reason: str) -> Typed:
        return self._doubtful(Cells([END * len(numbers)], numbers), reason)

    def _labels(self, cells: Cells) -> Typed:
        """Type text that is not all numbers: as truth values, durations, doubtful numbers, or else labels."""
        codes, texts = cells.factorise()
        truths = [{"true": 1.0, "false": 0.0}.get(text.lower()) for text in texts]
        named = self._book.text_labels if self.use_labels else {}
        if not self.is_factor and not (named and named.keys() >= set(texts)):
            if None not in truths:
                return self._numbers(np.array([*truths, np.nan])[codes], ".")
            times = list(map(_TIME.fullmatch, texts))
            if all(times):
                if all(time and time[1] for time in times):
                    return Typed(pd.Series(pd.to_timedelta([*texts, None])[codes]))
                return self._doubtful(cells, "holds times that may be hours or minutes. Write them as h:mm:ss.")
            numeric = numerals.resemble_numbers(texts)
            # By distinct values as well as by rows, because most rows of an income may say "refused".
            if numeric.mean() >= 0.5 or numeric[codes[codes >= 0]].mean() > 0.5:
                return self._doubtful(cells, self._unreadable(cells, codes, texts))

        texts = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in texts]
        distinct = pd.Categorical(texts)
        labels = pd.Categorical.from_codes(np.append(distinct.codes.astype(int), -1)[codes], distinct.categories)
        labels = self._without_coded_labels(labels)
        if named:
            return Typed(labels.rename_categories(level_names(labels.categories, named)))
        return Typed(labels, self._text_for_missing(labels) or self._look_alikes(labels))

    def _text_for_missing(self, labels: pd.Categorical) -> str | None:
        """Return a warning if a label such as NA may be meant as a missing value."""
        found = sorted(USUAL.intersection(labels.categories) - self._book.labels.keys())
        if self.is_factor or not found:
            return None
        return (
            f"Column {self.name!r} is stored as text, so {listing(found)} counts as a label. If it means no answer, "
            "name it with --missing; if not, name the column in --categorical."
        )

    def _without_coded_labels(self, labels: pd.Categorical) -> pd.Categorical:
        codes = self._codes("missing")
        if not codes:
            return labels
        texts = [str(label) for label in labels.categories]
        numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
        absent = coded(numbers, codes, ".", {}) | np.isin(texts, [str(code.value) for code in codes])
        for code in codes:
            code.found |= code.value in texts
        return labels.remove_categories(labels.categories[absent])

    def _look_alikes(self, labels: pd.Categorical) -> str | None:
        """Return a warning if two labels differ only in letter case or a final full stop."""
        if len(labels.categories) > MOST_LEVELS:
            return None
        first: dict[str, str] = {}
        for label in labels.categories:
            other = first.setdefault(folded(label).rstrip("."), label)
            if other != label:
                return f"In column {self.name!r}, {other!r} and {label!r} count as two labels. Spell them alike if one."
        return None

    def _place(self, row: int, text: str) -> str:
        return f"{self.sheet.index.name} {self.sheet.index[row]} has {text[:40]!r}"

    def _example(self, cells: Cells, mark: str) -> str:
        return next((self._place(row, text) for row, text in enumerate(cells) if mark in text), f"it has {mark!r}")

    def _unreadable(self, cells: Cells, codes: np.ndarray, texts: list[str]) -> str:
        """Say which cells keep a column from being numbers, under the decimal mark that leaves the fewest."""

        def strays(mark: str) -> np.ndarray:
            return np.array([*(not numerals.is_number(text, mark) for text in texts), False])[codes]

        stray = min(map(strays, self.given_decimal or ".,"), key=np.sum)
        stray = stray if stray.any() else np.array([bool(text) for text in cells])
        row = int(stray.argmax())
        return (
            f"looks numeric, but {self._place(row, texts[codes[row]])} ({stray.sum():,} such in all). Name codes for "
            "missing values with --missing, check --decimal, write numbers plainly (-12.5, without units or brackets), "
            "or leave out a heading's line with --skip."
        )

    def _doubtful(self, cells: Cells, reason: str) -> Typed:
        """Keep a column as text, with the reason attached to each cell."""
        codes, texts = cells.factorise()
        doubt = f"Column {self.name!r} {reason} {_IF_LABELS}"
        marked = np.full(len(texts) + 1, None, dtype=object)
        for position, text in enumerate(texts):
            marked[position] = Doubtful(text)
            marked[position].doubt = doubt
        return Typed(marked[codes])
