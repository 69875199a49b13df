"""This module finds where a table starts, beneath any title or export details."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low
from typing import Any

from nmar_jax.data.files.missing import USUAL
from nmar_jax.data.files.numerals import resembles_number

Row = tuple[int, Sequence[Any]]
"""A line's number and its cells, which are text or, from a spreadsheet, numbers, dates and times."""


def filled(cells: Sequence[object]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip())]


def is_wordy(cells: Sequence[object]) -> bool:
    return not any(text in USUAL or resembles_number(text) for text in filled(cells))


def find_header(rows: list[Row]) -> int:
    """The line of the column names, among the first rows that are not empty.

    It is the first row, unless a later row of words, above the data, is fuller or is set apart from it.
    """
    usual = median_low(len(filled(cells)) for _, cells in rows[len(rows) // 2 :])

    def is_data(cells: Sequence[object]) -> bool:
        texts = filled(cells)
        # "Year, 2020" may be a detail of the export.
        return len(texts) >= usual and not is_wordy(cells) and (len(texts) > 2 or not is_wordy(texts[:1]))

    def named(cells: Sequence[object]) -> int:
        # pandas and R leave the column of row names without a name.
        return len(filled(cells)) + (len(cells) > 1 and len(filled(cells[1:])) == len(cells) - 1 == len(filled(cells)))

    data = next((position for position, (_, cells) in enumerate(rows) if position and is_data(cells)), None)
    best_line, best = rows[0]
    for (previous, _), (line, cells) in pairwise(rows[:data]):
        apart = (line > previous + 1 and data is not None) or filled(best)[0].startswith(("#", "```"))
        if is_wordy(cells) and (named(cells) > named(best) or (apart and named(cells) >= usual)):
            best_line, best = line, cells
    if data is not None and named(best) == 1 and usual > 2 and is_wordy(filled(rows[data][1])[:1]):
        # A title above names of which some are numbers, such as years.
        return rows[data][0]
    return best_line
