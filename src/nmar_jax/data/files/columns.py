"""This module types each column of a file as numbers, labels or doubtful text. All formats pass through it."""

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
    is_plain_text = not sheet.declares_types and sheet.usual_decimal is None
    sheet.has_decimal_commas = is_plain_text and ({decimal} if decimal else shown) == {","}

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
    def _book(self) -> Codebook:
        return self.sheet.codebooks.get(self.name, Codebook())

    def _codes(self, role: Role) -> list[Code]:
        return [code for code in self.codes if code.role == role]

    def examine(self, cells: Cells, decimal: str | None) -> _Text:
        # A format with types has its own missing values, so there NA is text unless it stands among numbers.
        is_typed, labels = self.sheet.declares_types, self._book.text_labels
        declared = {code["lo"].strip() for code in self._book.ranges}
        declared = {code for code in declared if meaning(labels.get(code, "")) != "inapplicable"}
        cells = without_texts(cells, self._codes("missing"), frozenset(declared) if is_typed else USUAL, labels)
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
        shown = [mark for mark in ".," if text.digits.holds(mark)]
        decimal = self._decimal(text.marks, shown, style)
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
                return self.stored(pd.Series([int(cell) if cell else None for cell in text.cells], dtype=object))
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
            texts = [code for code in self._codes("missing") if isinstance(code.value, str)]
            for code in texts if column.dtype == object else ():
                is_code = column.astype(str) == code.value
                column, code.found = column.mask(is_code).infer_objects(), code.found or is_code.any()
            return Typed(column.astype("category") if self.is_factor else column)
        numbers = as_floats(column)
        if kind in ("integer", "decimal") and (np.abs(numbers) >= EXACT).any():
            column = column.astype(object).mask(coded(numbers, self._codes("missing"), ".", {}))
            column = column if column.hasnans else column.infer_objects()
            return Typed(column.astype("category") if self.is_factor else column)
        return self._numbers(numbers, ".")

    def _numbers(self, numbers: np.ndarray, decimal: str) -> Typed:
        book, labels = self._book, self._book.number_labels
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
        if suspects := [code for code, said in special.items() if said == "suspect"]:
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

    def _labels(self, cells: Cells, style: _Style) -> Typed:
        codes, texts = cells.factorise()
        truths = [{"true": 1.0, "false": 0.0}.get(text.lower()) for text in texts]
        named = self._book.text_labels if self.use_labels else {}
        if not self.is_factor and not (named and named.keys() >= set(texts)):
            if None not in truths:
                return self._numbers(np.array([*truths, np.nan])[codes], ".")
            if all(times := list(map(_TIME.fullmatch, texts))):
                if all(time and time[1] for time in times):
                    return Typed(pd.Series(pd.to_timedelta([*texts, None])[codes]))
                return self._doubtful(cells, "holds times that may be hours or minutes. Write them as h:mm:ss.")
            numeric = numerals.resemble_numbers(texts)
            # By distinct values as well as by rows, because most rows of an income may say "refused".
            if numeric.mean() >= 0.5 or numeric[codes[codes >= 0]].mean() > 0.5:
                return self._doubtful(cells, self._unreadable(cells, codes, texts, style))

        texts = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in texts]
        distinct = pd.Categorical(texts)
        labels = pd.Categorical.from_codes(np.append(distinct.codes.astype(int), -1)[codes], distinct.categories)
        labels = self._without_coded_labels(labels)
        if named:
            return Typed(labels.rename_categories(level_names(labels.categories, named)))
        return Typed(labels, self._text_for_missing(labels) or self._look_alikes(labels))

    def _text_for_missing(self, labels: pd.Categorical) -> str | None:
        if self.is_factor or not (found := sorted(USUAL.intersection(labels.categories) - self._book.labels.keys())):
            return None
        return (
            f"Column {self.name!r} is stored as text, so {listing(found)} counts as a label. If it means no answer, "
            "name it with --missing; if not, name the column in --categorical."
        )

    def _without_coded_labels(self, labels: pd.Categorical) -> pd.Categorical:
        if not (codes := self._codes("missing")):
            return labels
        texts = [str(label) for label in labels.categories]
        numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
        absent = coded(numbers, codes, ".", {}) | np.isin(texts, [str(code.value) for code in codes])
        for code in codes:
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
