"""A file's columns before they are given types."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

import numpy as np
import pandas as pd

from nmar_jax.data.files.codebook import Codebook

Format = Literal["text", "excel", "parquet", "dta", "sav", "por", "sas7bdat", "xport"]

END = "\0"
"""Follows each cell of a block. No cell holds it."""


@dataclass
class Cells:
    """A column of text, joined into long strings, since an object per cell would take several times the file's size."""

    blocks: list[str] = field(default_factory=list)
    stored: np.ndarray | None = None
    """The cells that a spreadsheet stores as numbers, with NaN elsewhere. Their text is blank."""

    def append(self, cells: Iterable[str]) -> None:
        self.blocks.append(END.join(chain(map(str.strip, cells), [""])))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(block.split(END)[:-1] for block in self.blocks)

    def map_blocks(self, change: Callable[[str], str]) -> "Cells":
        return Cells(list(map(change, self.blocks)), self.stored)

    def holds(self, text: str) -> bool:
        return any(text in block for block in self.blocks)

    @property
    def has_text(self) -> bool:
        return any(block.strip(END) for block in self.blocks)

    @property
    def is_blank(self) -> bool:
        return not self.has_text and (self.stored is None or bool(np.isnan(self.stored).all()))

    def factorise(self) -> tuple[np.ndarray, list[str]]:
        """Return each cell's position among the distinct texts, or -1 if it is blank, and those texts."""
        seen = {"": -1}
        codes = np.fromiter((seen.setdefault(cell, len(seen) - 1) for cell in self), np.int32)
        if self.stored is not None:
            rows = ~np.isnan(self.stored)
            codes[rows] = [seen.setdefault(_written(number), len(seen) - 1) for number in self.stored[rows]]
        return codes, list(seen)[1:]


def _written(number: float) -> str:
    """Write a number as a spreadsheet shows it, but with every digit of a whole number, which may be an ID."""
    return f"{number:.0f}" if number.is_integer() and abs(number) < 1e21 else f"{number:.15g}"


@dataclass
class Sheet:
    """A file's columns as a format's reader found them, with what the format says of them."""

    names: list[str]
    columns: list[Cells | pd.Series]
    index: pd.Index
    original: list[pd.Series]
    """The columns just as the file has them. Those of a text file are kept only on request."""
    usual_decimal: str | None = "."
    """The decimal mark to assume for 1.234 when no column shows which it is."""
    declares_types: bool = False
    """Whether a column of text was meant to be text."""
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    has_decimal_commas: bool = False
    """Whether it is a text file in the style 1;2,5. This is known only once the columns have types."""
