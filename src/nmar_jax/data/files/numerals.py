"""Numbers written with either decimal mark, grouped digits, a typographic minus or a currency sign."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from nmar_jax.data.files.cells import END, Cells

OTHER_MARK = {".": ",", ",": "."}
SPACERS = " '"
"""These group digits under either decimal mark."""

_CURRENCIES = "$€£¥₹"
_DIGITS = r"[.,]?\d[\d.,'\u2019\s]*+"
_RESEMBLES = re.compile(
    r"(?!\d\d?\.\d\d?\.\d{4}$)"  # A date.
    rf"[-+\u2212\u2013(<>~']?(?:[{_CURRENCIES}]|USD|EUR|GBP|CHF|PLN|JPY|CNY|INR|CAD|AUD|R\$|Rs\.?|kr\.?)?"
    rf"\s?-?{_DIGITS}(?:[eE][-+]?\d+)?\s?[-%){_CURRENCIES}]?"
)
_WITH_UNIT = re.compile(rf"-?{_DIGITS}([^\W\d][^\s-]{{0,9}})")


def resembles_number(text: str) -> bool:
    return _RESEMBLES.fullmatch(text.strip()) is not None


def resemble_numbers(texts: Sequence[str]) -> np.ndarray:
    """Mark those of a column's distinct texts that may be meant as numbers, as 12 kg is if most share that unit."""
    units = [match[1] if match else None for match in map(_WITH_UNIT.fullmatch, texts)]
    unit, count = Counter(units).most_common(1)[0]
    shared = unit is not None and count > max(2, 0.9 * len(texts))
    return np.array([resembles_number(text) or (shared and u == unit) for text, u in zip(texts, units, strict=True)])


@cache
def _pattern(decimal: str) -> re.Pattern[str]:
    """Return a pattern for a block whose cells are all blank or numbers."""
    point, other = re.escape(decimal), re.escape(OTHER_MARK[decimal])
    plain = rf"(?:\d++(?:{point}\d*+)?|{point}\d++)(?:[eE][-+]?\d++)?"
    groups = [rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})++" for mark in (other, *SPACERS)]
    if decimal == ".":
        # Indian grouping has pairs before the last three digits.
        groups.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")
    grouped = rf"(?:{'|'.join(groups)})(?:{point}\d*+)?"
    return re.compile(rf"(?:[-+]?(?:{plain}|{grouped}|(?i:inf(?:inity)?))\x00|\x00)*+", re.ASCII)


def tidied(cells: Cells) -> Cells:
    """Return the cells with ASCII digits, signs and spaces, and without a currency sign if there is just one."""

    def plain(block: str) -> str:
        if block.isascii():
            return block
        # NFKC as a whole would turn a footnote mark, as in 12², into a digit.
        block = re.sub(r"[\uff01-\uff5e\xa0\u2009\u202f]", lambda match: unicodedata.normalize("NFKC", match[0]), block)
        return block.replace("\u2212", "-").replace("\u2019", "'")

    cells = cells.map_blocks(plain)
    signs = [sign for sign in _CURRENCIES if cells.holds(sign)]
    if len(signs) != 1:
        return cells
    sign = re.escape(signs[0])
    beside = re.compile(rf"(?<![^\x00+-]){sign} ?(?=-?\d)|(?<=\d) ?{sign}(?=\x00)")
    return cells.map_blocks(lambda block: beside.sub("", block))


def reads_with(cells: Cells, decimal: str) -> bool:
    """Say whether every cell is blank or a number under this decimal mark."""
    return all(_pattern(decimal).fullmatch(block) for block in cells.blocks)


def is_number(text: str, decimal: str) -> bool:
    return reads_with(tidied(Cells([text + END])), decimal)


def to_numbers(cells: Cells, decimal: str) -> np.ndarray:
    """Return the values of cells that read with this decimal mark. Blank cells are NaN."""

    def plain(block: str) -> str:
        for mark in OTHER_MARK[decimal] + SPACERS:
            block = block.replace(mark, "")
        return block.replace(",", ".")

    numbers = np.fromiter((float(cell or "nan") for cell in cells.map_blocks(plain)), float)
    return numbers if cells.stored is None else np.where(np.isnan(cells.stored), numbers, cells.stored)
