"""A result as titled sections, shown as text or, in a notebook, as HTML."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from html import escape
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

from nmar_jax.data.files.printable import printable
from nmar_jax.inference.results import REACHES_END

_DIGITS = {"se": 4, "p_value": 3}


def as_text(value: object, digits: int) -> str:
    """Write a value or a label, with this many significant digits if it is a float."""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "" if pd.isna(value) else f"{float(value):.{digits}g}"
    return "" if value is None or value is pd.NA else printable(str(value))


def cells(table: pd.DataFrame, digits: int = 6) -> pd.DataFrame:
    """Return the table with its values and labels as text."""
    by_column = [min(digits, _DIGITS.get(column, digits)) for column in table.columns]
    rows = [list(map(as_text, row, by_column)) for row in table.astype(object).to_numpy()]
    shown = pd.DataFrame(rows, table.index, table.columns)
    return shown.rename(index=partial(as_text, digits=digits), columns=partial(as_text, digits=digits))


class Section(NamedTuple):
    """A title, with a table or a list of named facts."""

    title: str
    body: pd.DataFrame | Mapping[str, object] | None = None
    digits: int = 6

    @property
    def footnote(self) -> str:
        """A sentence on a table's intervals, if they are robust ones."""
        marks = self.body.attrs if isinstance(self.body, pd.DataFrame) else {}
        if not marks.get("is_robust"):
            return ""
        more = f", and {REACHES_END}" if marks["reaches_end"] else ""
        return f"Each interval allows for a weak instrument{more}."

    def text(self) -> str:
        lines = [self.title] if self.title else []
        if isinstance(self.body, pd.DataFrame):
            shown = cells(self.body, self.digits).rename_axis([None] * self.body.index.nlevels)
            lines.append(shown.to_string(col_space=min(self.digits + 5, 11)))
            if self.footnote:
                lines.append(self.footnote)
        elif self.body:
            width = max(map(len, self.body))
            lines += [f"{name:<{width}}  {value}" for name, value in self.body.items()]
        return printable("\n".join(lines))

    def html(self) -> str:
        title = escape(printable(self.title)).replace("\n", "<br>")
        if self.body is None:
            return f"<p><code>{title}</code></p>"
        if isinstance(self.body, pd.DataFrame):
            with pd.option_context("display.max_colwidth", None):
                body = cells(self.body, self.digits).to_html(
                    border=0, escape=True, index_names=self.body.index.nlevels > 2
                )
        else:
            row = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
            rows = (row.format(*(escape(printable(str(part))) for part in pair)) for pair in self.body.items())
            body = f"<table>{''.join(rows)}</table>"
        heading = f"<h4>{title}</h4>" if title else ""
        footnote = f"<p>{escape(self.footnote)}</p>" if self.footnote else ""
        return heading + body + footnote


class Displayed(ABC):
    """A result that prints, and shows in a notebook, as its sections."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    def summary(self) -> str:
        """Return the result as text."""
        return "\n\n".join(section.text() for section in self._sections())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading users' dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(s.html() for s in self._sections())}</div>'
