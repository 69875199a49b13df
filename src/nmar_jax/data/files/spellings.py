"""Columns that may be IDs, because the file writes one number in two ways: 1.1 and 1.10, or 7 and 007."""

import re
import unicodedata

import numpy as np
import pandas as pd

from nmar_jax.data.files.cells import Cells
from nmar_jax.data.spelt_numbers import Numeral

_ID = re.compile(r"\d+(?:\.\d+)?(?:[eE]\d+)?", re.ASCII)


def with_spellings(cells: Cells, numbers: np.ndarray, decimal: str) -> np.ndarray:
    """Return the cells' numbers, as `Numeral` objects if floats would merge what may be distinct IDs."""
    present = ~np.isnan(numbers)
    distinct = len(pd.unique(numbers[present]))
    if distinct == present.sum() or (numbers < 0).any() or not cells.has_text:
        return numbers
    # Counting hashes shows that each number has one spelling, without holding every text in memory.
    if cells.stored is None and len(pd.unique(np.fromiter(map(hash, cells), np.int64)[present])) == distinct:
        return numbers
    codes, texts = cells.factorise()
    used = {
        code: unicodedata.normalize("NFKC", texts[code]).replace(decimal, ".") for code in np.unique(codes[present])
    }
    # 2 and 2.0 are one code that two programs wrote, and a sign or a grouping mark shows a quantity.
    spellings = {re.sub(r"\.0+$", "", text) for text in used.values()}
    if len(spellings) == distinct or not all(map(_ID.fullmatch, used.values())):
        return numbers
    spelt = np.full(len(texts) + 1, np.nan, dtype=object)
    for code, text in used.items():
        spelt[code] = Numeral(text)
    kept = spelt[np.where(present, codes, -1)]
    # Under a decimal comma, 1.000 looks like an ID but is a thousand.
    return kept if np.array_equal(kept.astype(float), numbers, equal_nan=True) else numbers
