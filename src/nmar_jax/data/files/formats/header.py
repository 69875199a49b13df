"""Finding the line of column names, beneath any title or details of the export."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low
from typing import Any

from nmar_jax.data.files.missing import USUAL
from nmar_jax.data.files.numerals import resembles_number

Row = tuple[int, Sequence[Any]]
"""A line's number and its cells, which are text or, from a spreadsheet, numbers, dates and times."""


def filled(cells: Sequence[object]) -> list[str]:
    """List the cells that are not blank, as text."""
    texts = (str(cell).strip() for cell in cells)
    return [text for text in texts if text]


def is_wordy(cells: Sequence[object]) -> bool:
    """Say whether no cell is a number or a usual code for a missing value."""
    return not any(text in USUAL or resembles_number(text) for text in filled(cells))


def find_header(rows: list[Row]) -> int:
    """Return the line of the column names, among the first rows that are not empty.

    It is the first row, unless a later row of words, above the data, is fuller or is set apart from it.
    """
    usual = median_low(len(filled(cells)) for _, cells in rows[len(rows) // 2 :])

    def is_data(cells: Sequence[object]) -> bool:
        texts = filled(cells)
        # "Year, 2020" may be a detail of the export.
        return len(texts) >= usual and not is_wordy(cells) and (len(texts) > 2 or not is_wordy(texts[:1]))

    def named(cells: Sequence[object]) -> int:
        # pandas and R leave the column of row names without a name.
        lacks_only_first = len(cells) > 1 and not filled(cells[:1]) and len(filled(cells)) == len(cells) - 1
        return len(cells) if lacks_only_first else len(filled(cells))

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
