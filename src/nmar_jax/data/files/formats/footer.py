"""Refusing rows at a table's ends that may not be units: totals, notes and units of measurement."""

import re
from collections.abc import Sequence
from itertools import groupby, takewhile

import numpy as np

from nmar_jax.data.files.formats.header import Row, filled, is_wordy
from nmar_jax.data.files.formats.subtotals import TOTAL
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError

_SUMMARY = re.compile(rf"(?:{TOTAL}|sum|suma)\b.*|.* total", re.IGNORECASE)
_STATISTIC = re.compile(r"(?:mean|average|median|count)\W*", re.IGNORECASE)


def _refusal(line: int, what: str, rows: int) -> DataError:
    return DataError(
        f"Line {line} looks like {what}, not a unit. Leave it out with --skip {line}, or together with all beneath it "
        f"with --footer {rows}. Or keep it with --footer 0."
    )


def refuse_labelled_footer(first: list[Row], last: list[Row], width: int) -> None:
    """Look among the last rows for one that is called a total, or that is a note."""
    labels = {line: filled(cells)[0] for line, cells in (*first, *last)}
    is_total = [bool(_SUMMARY.fullmatch(label)) for label in labels.values()]
    # Totals with units between them are subtotals, which are all named at once later.
    are_apart = sum(total for total, _ in groupby(is_total)) > 1
    for position, (line, _) in enumerate(() if are_apart else last):
        label = labels[line]
        # "Average" is also a common answer.
        if _SUMMARY.fullmatch(label) or (_STATISTIC.fullmatch(label) and list(labels.values()).count(label) == 1):
            raise _refusal(line, f"a summary ({label[:40]!r})", len(last) - position)
    wordy = list(takewhile(lambda row: is_wordy(row[1]), reversed(last)))
    above = [cells for line, cells in first if wordy and line < wordy[-1][0]]
    notes = list(takewhile(lambda row: _is_note(filled(row[1]), above, width), wordy))
    if notes:
        line = notes[-1][0]
        raise _refusal(line, f"a note ({labels[line][:40]!r})", len(notes))


def _is_note(texts: list[str], above: list[Sequence[str | float]], width: int) -> bool:
    """Say whether a row has a few new words that read like a sentence, or stand beneath rows that all have numbers."""
    if 2 * len(texts) > width or any(set(texts) & set(filled(cells)) for cells in above):
        return False
    stands_out = width > 2 and len(above) >= 10 and not any(map(is_wordy, above))
    return stands_out or (len(texts) == 1 and re.search(r": |^[#*`(©]|(?:\S+ ){2}", texts[0]) is not None)


def refuse_sums(table: Table) -> None:
    """Look for a last row, without a label, whose numbers are mostly the sums of their columns."""
    sums = []
    for _, column in table.frame.select_dtypes("number", "timedelta").items():
        values = column.to_numpy(float)
        above, last = values[:-1], values[-1]
        above = above[np.isfinite(above)]
        if np.isfinite(last) and np.count_nonzero(above) >= 5:
            sums.append(last != 0 and abs(above.sum() - last) <= 1e-4 * abs(last))
    if sums and np.mean(sums) > 0.5:
        raise _refusal(table.frame.index[-1], "a row of totals (its numbers are the sums of their columns)", 1)


def refuse_units(first: list[Row], header: int) -> None:
    """Look for a first row without numbers that has words where the next rows have numbers."""
    line, cells = first[0]
    rest = [row for _, row in first[1:20]]
    if len(rest) <= 2 or not is_wordy(cells):
        return
    for position, cell in enumerate(cells):
        below = filled([row[position] for row in rest if position < len(row)])
        if filled([cell]) and below and not any(is_wordy([text]) for text in below):
            raise DataError(
                f"Line {line} has no numbers. If it is part of the heading, add --skip {line}. If it is a unit, add "
                f"--header {header}."
            )
