"""Delimited text. It is read by the csv module, because pandas would pad a short row and so make a nonrespondent."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from nmar_jax.data.files.cells import Sheet
from nmar_jax.data.files.formats.grid import Layout, to_sheet
from nmar_jax.data.files.formats.header import Row
from nmar_jax.data.files.numerals import resembles_number
from nmar_jax.data.files.opening import read_text
from nmar_jax.data.limits import require_rows
from nmar_jax.errors import DataError

_SEPARATORS = ",;\t|"
_PIECE = 1_000_000


def read_delimited(path: Path, encoding: str | None, separator: str | None, layout: Layout) -> Sheet:
    text = read_text(path, encoding)
    require_rows(max(text.count("\n"), text.count("\r")) - 1, path)
    declared = re.match(r'"?sep=([^\r\n])"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
        separator = separator or declared[1]
    separator = "\t" if separator in ("\\t", "tab") else separator or _guess_separator(text[:_PIECE])
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"--separator must be one character, or 'tab', not {separator!r}.")
    return to_sheet(_rows(text, separator, path), layout, path, separator)


def _guess_separator(text: str) -> str:
    """Return the separator that splits most of the first lines evenly, and among those sets the most numbers apart."""

    def merit(separator: str) -> tuple[bool, int, int, int]:
        rows: list[list[str]] = []
        with suppress(csv.Error):
            reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
            rows.extend(filter(any, islice(reader, 100)))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            return False, 0, 0, 0
        width, count = widths.most_common(1)[0]
        even = [row for row in rows if len(row) == width]
        # Decimal commas split the rows of data, but not the names.
        is_table = 2 * count > len(rows) and not all(map(resembles_number, even[0]))
        numbers = sum(map(resembles_number, chain(*even))) if is_table else 0
        return is_table, numbers, count, width

    return max(_SEPARATORS, key=merit)


def _rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    """Yield each row with the line on which it starts."""
    # A StringIO would take four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    # Unless it is strict, the reader lets a stray quote swallow the rows after it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} of {path} is not valid CSV: {error}. Check its quotes, or set --separator."
        ) from None
