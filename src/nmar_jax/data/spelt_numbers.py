"""Numbers that remember how a file wrote them, so that the IDs 1.1 and 1.10 are one number but two labels."""

import pandas as pd


class Numeral(float):
    """A cell of a column in which some number has several spellings. Its text survives filters and joins."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return self.text


def spelt_labels(column: pd.Series) -> tuple[pd.Categorical, tuple[str, str]] | None:
    """Return a column's spellings in numerical order, and two that are one number; or None if no two are."""
    if column.dtype != object or Numeral not in set(map(type, column.to_numpy())):
        return None
    cells = column.to_numpy()
    texts = [cell.text if isinstance(cell, Numeral) else _text(cell) for cell in cells]
    numbers = {cell.text: float(cell) for cell in cells if isinstance(cell, Numeral)}
    others = sorted({text for text in texts if text is not None and text not in numbers})
    ordered = sorted(numbers, key=lambda text: (numbers[text], len(text), text))
    first: dict[float, str] = {}
    for text in ordered:
        other = first.setdefault(numbers[text], text)
        if other != text:
            return pd.Categorical(texts, ordered + others), (other, text)
    return None


def _text(cell: object) -> str | None:
    """Return the label of a cell that was added after the file was read."""
    return None if pd.isna(cell) else str(cell).removesuffix(".0").strip() or None
