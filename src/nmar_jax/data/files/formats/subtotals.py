"""Refusing rows of totals among the units, which are known by their labels or by their sums."""

import re

import numpy as np
import pandas as pd

from nmar_jax.errors import DataError, listing

TOTAL = r"(?:sub-?|grand )?total(?:s|e|es)?|totaal|totalt|summe|somme|gesamt|insgesamt|razem|ogółem|合計|合计"

_WORD = rf"(?:{TOTAL}|sum|suma|ergebnis|average|mean|count)"
_OF_GROUP = re.compile(rf"{_WORD}(?: for| of)?[\s:,(-]+(.+?)\)?|(.+?)[\s:,(-]+{_WORD}[:)]?", re.IGNORECASE)
_MOST = 50


def refuse_subtotals(frame: pd.DataFrame) -> None:
    numbers = frame.select_dtypes("number", "timedelta")
    # Sums of signed numbers come near some row's value by chance.
    columns = [column.to_numpy(float) for _, column in numbers.items() if not (column < 0).any()]
    is_named, says_total = _labels(frame)
    found = set(np.flatnonzero(is_named))
    for step in (1, -1):
        rows = np.arange(len(frame))[::step][_sums([column[::step] for column in columns], len(frame))]
        if len(rows) > 1 or says_total[rows].any():
            found.update(rows)
    if found:
        lines = frame.index[sorted(found)].tolist()
        flags = " ".join(f"--skip {line}" for line in lines)
        skipping = f"leave them out with {flags}, " if len(lines) < _MOST else ""
        raise DataError(
            f"Line {listing(lines, 3)} looks like a subtotal, not a unit. Remove such rows, {skipping}or keep them "
            "with --footer 0."
        )


def _labels(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that are named as totals, as by "North Total" beside "North", and all with such a word."""
    is_named, says_total = np.zeros((2, len(frame)), bool)
    for position, (_, column) in enumerate(frame.items()):
        texts = {text for text in column.unique() if isinstance(text, str)} if column.dtype.kind == "O" else set()
        worded = list(filter(re.compile(rf"\b{_WORD}\b", re.IGNORECASE).search, texts))
        if not worded:
            continue
        groups = {match[0]: match[1] or match[2] for match in map(_OF_GROUP.fullmatch, worded) if match}
        alone = rf"(?:{TOTAL}):?" if position == 0 else r"(?:sub-?|grand )totals?:?"
        named = column.isin([t for t in worded if groups.get(t) in texts or re.fullmatch(alone, t, re.IGNORECASE)])
        # A common answer is no subtotal.
        is_named |= named.to_numpy() & (3 * named.sum() <= len(frame))
        says_total |= column.isin(worded).to_numpy()
    return is_named, says_total


def _sums(columns: list[np.ndarray], size: int) -> list[int]:
    """Find, from the top, each row in which half the numbers or more are the sums of the rows since the last one."""
    found: list[int] = []
    while len(found) < _MOST:
        start = found[-1] + 1 if found else 0
        agreeing, present, largest = np.zeros((3, size - start))
        for values in (column[start:] for column in columns):
            filled = np.where(np.isfinite(values), values, 0)
            agrees = (np.abs(np.cumsum(filled) - 2 * filled) < 1e-6 * filled) & (np.cumsum(filled > 0) > 2)
            agreeing += agrees
            present += filled > 0
            largest = np.maximum(largest, agrees * filled)
        # Small codes add up by chance.
        rows = np.flatnonzero((2 * agreeing >= present) & (largest >= 20))
        if not len(rows):
            break
        found.append(start + int(rows[0]))
    return found
