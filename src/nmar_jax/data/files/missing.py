"""Codes for missing values: the usual ones, and the user's, for every column or for one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from nmar_jax.data.files.cells import END, Cells
from nmar_jax.data.files.codebook import TAGS
from nmar_jax.data.files.names import required_name
from nmar_jax.data.files.numerals import OTHER_MARK, is_number, tidied, to_numbers
from nmar_jax.errors import DataError, NmarWarning, warn

_TAGGED = {f".{letter}": tag for letter, tag in TAGS.items()}
USUAL = frozenset([".", "NA", "N/A", "n/a", "#N/A", "#NULL!", "<NA>", "NaN", "nan", "NULL", "null", *_TAGGED])

Missing = str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]]
Role = Literal["missing", "inapplicable", "valid"]


class UnusedCodeWarning(NmarWarning):
    """A code that the user named occurs nowhere in the file."""


@dataclass
class Code:
    """A value that the user named in `missing`, `inapplicable` or `valid`. Without a column, it applies to all."""

    value: str | float
    column: str | None
    role: Role
    found: bool = False

    def number(self, decimal: str) -> float:
        """Return the code as a number, or NaN if it is none."""
        if not isinstance(self.value, str):
            return self.value
        for mark in (decimal, OTHER_MARK[decimal]):
            if is_number(self.value, mark):
                return to_numbers(tidied(Cells([self.value + END])), mark)[0]
        return _TAGGED.get(self.value, np.nan)


def several(given: object) -> list[object]:
    """Return an option that takes nothing, one value or many as a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def column_and_code(given: object) -> tuple[str, object]:
    """Split an entry such as "income=-9". The column is "*" if the entry names none."""
    if isinstance(given, str) and "=" in given:
        column, _, value = given.partition("=")
        return column, value
    return "*", given


def parse_codes(role: Role, missing: Missing | None, names: list[str]) -> list[Code]:
    if isinstance(missing, Mapping):
        entries = [(str(column), value) for column, values in missing.items() for value in several(values)]
    else:
        entries = list(map(column_and_code, several(missing)))
    codes = []
    for column, value in entries:
        if not isinstance(value, str | Real):
            raise DataError(f"A code for missing values must be a number or text, not {value!r}.")
        name = None if column == "*" else required_name(f"--{role}", column, names)
        codes.append(Code(value.strip() if isinstance(value, str) else float(value), name, role))
    return codes


def without_texts(cells: Cells, codes: list[Code], usual: frozenset[str], labels: Mapping[str, str]) -> Cells:
    """Blank each cell that is in `usual`, is written as a code, or has a code as its value label."""
    texts_of = [{code.value, *(text for text, label in labels.items() if label == code.value)} for code in codes]
    absent = usual.union(*texts_of)

    def blanked(block: str) -> str:
        texts = block.split(END)
        present = absent.intersection(texts)
        for code, own in zip(codes, texts_of, strict=True):
            code.found |= not own.isdisjoint(present)
        return END.join(["" if text in present else text for text in texts]) if present else block

    return cells.map_blocks(blanked) if absent else cells


def coded(numbers: np.ndarray, codes: list[Code], decimal: str, labels: Mapping[float, str]) -> np.ndarray:
    """Mark the numbers that equal a code, or have one as their value label."""
    absent = np.zeros(len(numbers), bool)
    for code in codes:
        values = [code.number(decimal), *(value for value, label in labels.items() if label == code.value)]
        matches = np.isin(numbers, values)
        code.found |= bool(matches.any())
        absent |= matches
    return absent


def warn_of_unused(codes: list[Code]) -> None:
    """Report the codes that were not found, since a mistyped code leaves the real one among the answers."""
    for code in codes:
        if code.found:
            continue
        where = "the file" if code.column is None else f"column {code.column!r}"
        if code.role == "inapplicable":
            raise DataError(f"--inapplicable needs a number or a labelled code, and {where} has no {code.value!r}.")
        message = f"The missing-value code {code.value!r} occurs nowhere in {where}. Give each code by itself."
        warn(message, UnusedCodeWarning)
