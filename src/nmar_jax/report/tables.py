"""Tables as Markdown and LaTeX, in which users' text stays text."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from tabulate import tabulate

from nmar_jax.data.files.output import Location, check_output, write_text
from nmar_jax.data.files.write_frame import check_frame_output, write_frame
from nmar_jax.errors import NmarError, require_integer
from nmar_jax.inference.estimands.base import Estimands, solved_model
from nmar_jax.inference.sections import cells
from nmar_jax.inference.summary import headline_if_any

_MARKDOWN = re.compile(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])")
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {mark: f"\\text{name}{{}}" for mark, name in _NAMED.items()}
# At the start of a row, these would be read as arguments of the line break before it.
_LATEX |= {mark: f"{{{mark}}}" for mark in "[]*"}


def _frame(result: object) -> pd.DataFrame:
    if isinstance(result, Estimands):
        estimates = headline_if_any(result)
        if estimates is None:
            return result.tidy()
        block = "mean" if solved_model(result).sample.outcome_is_numeric else "proportion"
        return pd.concat([pd.concat({block: estimates}), result.tidy()]).rename_axis(["block", "term"])
    table = result.to_frame() if isinstance(result, pd.Series) else result
    if not isinstance(table, pd.DataFrame):
        table = getattr(result, "table", None)
    if not isinstance(table, pd.DataFrame):
        raise NmarError(f"Give a DataFrame, or a result such as a fit or a study, not a {type(result).__name__}.")
    return table


def _grid(result: object, digits: int) -> tuple[list[list[str]], list[str]]:
    """Return the header and the rows as text, with the index as leading columns, and each column's alignment."""
    table = _frame(result)
    shown = cells(table, require_integer("digits", digits, 1))
    names = cells(pd.DataFrame([table.index.names])).iloc[0]
    rows = [[*names, *(" ".join(name) if isinstance(name, tuple) else name for name in shown)]]
    rows += [[*(label if isinstance(label, tuple) else [label]), *row] for label, row in shown.iterrows()]
    sides = ["right" if pd.api.types.is_numeric_dtype(dtype) else "left" for dtype in table.dtypes]
    return rows, ["left"] * len(names) + sides


def to_markdown(result: object, *, digits: int = 4) -> str:
    """Write a frame, a fit's estimates or another result's table as Markdown, to `digits` significant digits.

    Examples:
        >>> import pandas as pd
        >>> import nmar_jax as nj
        >>> print(nj.to_markdown(pd.Series({"north": 2150.46}, name="mean").rename_axis("region")))
        | region   |   mean |
        |:---------|-------:|
        | north    |   2150 |
    """
    return markdown_table(*_grid(result, digits))


def markdown_table(rows: list[list[str]], sides: list[str]) -> str:
    """Write a header and rows of text, with each column's alignment."""
    header, *body = ([_MARKDOWN.sub(r"\\\g<0>", " ".join(cell.split())) for cell in row] for row in rows)
    return tabulate(body, header, "pipe", colalign=sides, disable_numparse=True)


def to_latex(result: object, *, digits: int = 4) -> str:
    """Write a frame, a fit's estimates or another result's table as a LaTeX `tabular`, for the booktabs package.

    Examples:
        >>> import pandas as pd
        >>> import nmar_jax as nj
        >>> print(nj.to_latex(pd.Series({"north": 2150.46}, name="mean").rename_axis("region")))
        \\begin{tabular}{lr}
        \\toprule
         region   &   mean \\\\
        \\midrule
         north    & $2150$ \\\\
        \\bottomrule
        \\end{tabular}
    """
    rows, sides = _grid(result, digits)
    header, *body = (list(map(_typeset, row, sides)) for row in rows)
    # The format "latex_booktabs" would escape the mathematics in which numbers are set.
    text = tabulate(body, header, "latex_raw", colalign=sides, disable_numparse=True)
    for rule in (r"\toprule", r"\midrule", r"\bottomrule"):
        text = text.replace(r"\hline", rule, 1)
    return text


def latex_cell(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def _typeset(cell: str, side: str) -> str:
    """Set a number as mathematics, and escape any other cell."""
    if side == "left" or not re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", cell):
        return latex_cell(cell)
    mantissa, _, exponent = cell.partition("e")
    return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else f"${cell}$"


_WRITERS = {".md": to_markdown, ".tex": to_latex}


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Move the index into columns. One whose name is taken, as by a domain called "se", gains an underscore."""
    names: list[object] = []
    for name in table.index.names:
        while name is not None and name in (*table.columns, *names):
            name = f"{name}_"
        names.append(name)
    return table.rename_axis(names).reset_index()


def check_table_output(path: Path | None, inputs: Sequence[Location | None]) -> None:
    if path is None:
        return
    if path.suffix.lower() in _WRITERS:
        check_output(path, inputs)
    else:
        check_frame_output(path, inputs)


def write_table(table: pd.DataFrame, path: Path | None, inputs: Sequence[Location | None]) -> None:
    """Write a table in the format that the suffix names, or do nothing without a path."""
    if path is None:
        return
    writer = _WRITERS.get(path.suffix.lower())
    if writer:
        write_text(path, writer(table) + "\n", inputs=inputs)
    else:
        write_frame(flat(table), path, inputs=inputs)
