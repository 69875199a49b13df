"""This module writes tables as Markdown and LaTeX, in which users' text stays text."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from nmar_jax.data.files.output import Location, check_output, write_text
from nmar_jax.data.files.write_frame import check_frame_output, write_frame
from nmar_jax.errors import NmarError, require_integer
from nmar_jax.inference.estimands.base import Estimands, solved_model
from nmar_jax.inference.sections import cells
from nmar_jax.inference.summary import headline_if_any

_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {mark: f"\\text{name}{{}}" for mark, name in _NAMED.items()}
# At the start of a row, these would be read as arguments of the line break before it.
_LATEX |= {mark: f"{{{mark}}}" for mark in "[]*"}


def _frame(result: object) -> pd.DataFrame:
    if isinstance(result, Estimands):
        if (estimates := headline_if_any(result)) is None:
            return result.tidy()
        block = "mean" if solved_model(result).sample.outcome_is_numeric else "proportion"
        return pd.concat([pd.concat({block: estimates}), result.tidy()]).rename_axis(["block", "term"])
    table = result.to_frame() if isinstance(result, pd.Series) else result
    if not isinstance(table, pd.DataFrame):
        table = getattr(result, "table", None)
    if not isinstance(table, pd.DataFrame):
        raise NmarError(f"Give a DataFrame, or a result such as a fit or a study, not a {type(result).__name__}.")
    return table


def _grid(result: object, digits: int) -> tuple[list[list[str]], list[bool]]:
    """The header and the rows, with the index as leading columns; and which columns hold numbers."""
    table = _frame(result)
    shown = cells(table, require_integer("digits", digits, 1))
    names = cells(pd.DataFrame([table.index.names])).iloc[0]
    rows = [[*names, *(" ".join(name) if isinstance(name, tuple) else name for name in shown)]]
    rows += [[*(label if isinstance(label, tuple) else [label]), *row] for label, row in shown.iterrows()]
    numeric = [False] * len(names) + list(map(pd.api.types.is_numeric_dtype, table.dtypes))
    return [[" ".join(cell.split()) for cell in row] for row in rows], numeric


def to_markdown(result: object, *, digits: int = 4) -> str:
    """Write a frame, a fit's estimates or another result's table as Markdown, to `digits` significant digits."""
    rows, numeric = _grid(result, digits)
    special = re.compile(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])")
    rows = [[special.sub(lambda match: f"\\{match[0]}", cell) for cell in row] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * (width - right) + ":" * right for width, right in zip(widths, numeric, strict=True)])
    padded = ([c.rjust(w) if r else c.ljust(w) for c, w, r in zip(row, widths, numeric, strict=True)] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def to_latex(result: object, *, digits: int = 4) -> str:
    """Write a frame, a fit's estimates or another result's table as a LaTeX `tabular`, for the booktabs package."""
    rows, numeric = _grid(result, digits)

    def typeset(cell: str, is_number: bool) -> str:
        if not (is_number and re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", cell)):
            return cell.translate(str.maketrans(_LATEX))
        mantissa, _, exponent = cell.partition("e")
        return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else f"${cell}$"

    header, *body = (" & ".join(map(typeset, row, numeric)) + r" \\" for row in rows)
    opening = f"\\begin{{tabular}}{{{''.join('r' if right else 'l' for right in numeric)}}}"
    return "\n".join([opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"])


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
    if path is not None:
        (check_output if path.suffix.lower() in _WRITERS else check_frame_output)(path, inputs)


def write_table(table: pd.DataFrame, path: Path | None, inputs: Sequence[Location | None]) -> None:
    """Write a table in the format that the suffix names, or do nothing without a path."""
    if path is not None and (writer := _WRITERS.get(path.suffix.lower())):
        write_text(path, writer(table) + "\n", inputs=inputs)
    elif path is not None:
        write_frame(flat(table), path, inputs=inputs)
