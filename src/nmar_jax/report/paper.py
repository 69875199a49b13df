"""A study's table as papers print it: models down, and the grid's settings across."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import pandas as pd

from nmar_jax.data.files.write_frame import csv_text
from nmar_jax.errors import NmarError, require_choice, require_integer
from nmar_jax.inference.sections import as_text
from nmar_jax.report.tables import flat, latex_cell, markdown_table
from nmar_jax.studies.study import Study, runs_and_names

Format = Literal["markdown", "latex", "csv"]

_PERCENTS = ("coverage", "relative_bias", "variance_bias")
"""The endings of the measures that are shown in percent."""

_COUNTS = ("failed", "weak", "inner_failed", "robust_open", "replicates", "pairs")

_WORDS = {"se": "SE", "rmse": "RMSE", "iqr": "IQR", "mcse": "MCSE"}


class _Layout(NamedTuple):
    """A table's text. Each row and each column has a label at every level, and a column's last is its measure."""

    row_names: list[str]
    rows: list[tuple[str, ...]]
    columns: list[tuple[str, ...]]
    cells: list[list[str]]


def _heading(measure: str) -> str:
    text = " ".join(_WORDS.get(word, word) for word in measure.split("_"))
    return text[0].upper() + text[1:] + " (%)" * measure.removesuffix("_mcse").endswith(_PERCENTS)


def _number(row: pd.Series, column: str, decimals: int) -> str:
    """Write a measure or its Monte Carlo error. `decimals` is for those in the quantity's own units."""
    value, measure = row.get(column, math.nan), column.removesuffix("_mcse")
    if measure.endswith(_PERCENTS):
        value, decimals = 100 * value, 1
    elif measure.endswith("efficiency"):
        decimals = 2
    elif measure in _COUNTS:
        decimals = 0
    return "" if math.isnan(value) else f"{value:z.{decimals}f}"


def _decimals(spreads: pd.Series) -> int:
    """Return the decimals that show a quantity's typical standard error to three digits."""
    typical = spreads[spreads > 0].median()
    return 3 if math.isnan(typical) else min(max(2 - math.floor(math.log10(typical)), 0), 12)


def _names(argument: str, given: str | Sequence[str], choices: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in names:
        require_choice(argument, name, choices)
    return names


def _layout(table: pd.DataFrame, down: list[str], shown: Sequence[tuple[str, ...]], decimals: int | None) -> _Layout:
    """Lay out a study's rows. A column shows the first of its entry in `shown`, and any second in brackets."""
    *grid, _, _ = map(str, table.index.names)
    across = [name for name in grid if name not in down]
    several = len(table.index.unique("quantity")) > 1
    row_names = [*["quantity"] * several, *down, "model"]
    places = table["empirical_se"].groupby(level="quantity").agg(_decimals)
    found: dict[tuple[tuple[str, ...], tuple[str, ...]], str] = {}
    for key, row in table.iterrows():
        at = dict(zip(table.index.names, key, strict=True))
        own = places[at["quantity"]] if decimals is None else decimals
        setting = tuple(f"{name} = {as_text(at[name], 12)}" for name in across)
        for parts in shown:
            value, *error = (_number(row, part, own) for part in parts)
            text = f"{value} ({error[0]})" if value and any(error) else value
            found[tuple(as_text(at[name], 12) for name in row_names), (*setting, _heading(parts[0]))] = text
    rows, columns = (list(dict.fromkeys(labels)) for labels in zip(*found, strict=True))
    # Each level keeps the order in which its labels first come.
    orders = [list(dict.fromkeys(labels)) for labels in zip(*rows, strict=True)]
    rows.sort(key=lambda row: [order.index(label) for order, label in zip(orders, row, strict=True)])
    headings = [name if name in grid else name.capitalize() for name in row_names]
    return _Layout(headings, rows, columns, [[found.get((row, column), "") for column in columns] for row in rows])


def _stubs(rows: list[tuple[str, ...]]) -> list[list[str]]:
    """Blank each row's labels as far as they repeat those of the row above."""
    return [
        ["" if row[: level + 1] == above[: level + 1] else label for level, label in enumerate(row)]
        for above, row in itertools.pairwise([(), *rows])
    ]


def _one_line(columns: list[tuple[str, ...]]) -> list[str]:
    return [f"{', '.join(setting)}: {measure}" if setting else measure for *setting, measure in columns]


def _markdown(layout: _Layout) -> str:
    body = [stub + cells for stub, cells in zip(_stubs(layout.rows), layout.cells, strict=True)]
    sides = ["left"] * len(layout.row_names) + ["right"] * len(layout.columns)
    return markdown_table([layout.row_names + _one_line(layout.columns), *body], sides)


def _csv(layout: _Layout) -> str:
    index = pd.MultiIndex.from_tuples(layout.rows, names=layout.row_names)
    return csv_text(flat(pd.DataFrame(layout.cells, index, _one_line(layout.columns))))


def _latex(layout: _Layout) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    stub = len(layout.row_names)
    lines = [rf"\begin{{tabular}}{{{'l' * stub}{'r' * len(layout.columns)}}}", r"\toprule"]
    for level in range(len(layout.columns[0]) - 1):
        spans = [
            (key[-1], len(list(own))) for key, own in itertools.groupby(one[: level + 1] for one in layout.columns)
        ]
        lines.append(
            line([""] * stub + [rf"\multicolumn{{{width}}}{{c}}{{{latex_cell(text)}}}" for text, width in spans])
        )
        edges = itertools.pairwise(itertools.accumulate((width for _, width in spans), initial=stub))
        lines.append(" ".join(rf"\cmidrule(lr){{{first + 1}-{last}}}" for first, last in edges))
    lines += [line(list(map(latex_cell, [*layout.row_names, *(column[-1] for column in layout.columns)]))), r"\midrule"]
    for number, (labels, cells) in enumerate(zip(_stubs(layout.rows), layout.cells, strict=True)):
        if number and any(labels[:-1]):
            lines.append(r"\addlinespace")
        numbers = [" ".join(f"${part}$" for part in cell.replace("inf", r"\infty").split()) for cell in cells]
        lines.append(line([*map(latex_cell, labels), *numbers]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def paper_table(
    study: Study,
    format: Format = "markdown",
    *,
    measures: str | Sequence[str] = ("bias", "empirical_se", "rmse", "coverage"),
    quantities: str | Sequence[str] | None = None,
    down: str | Sequence[str] = (),
    against: str | None = None,
    mcse: bool = False,
    decimals: int | None = None,
) -> str:
    """Write a study's table with a row for each model, and a group of columns for each point of its grid.

    Shares and relative biases are in percent. If any replicate failed, a column counts those.

    Args:
        format: LaTeX needs the booktabs package.
        measures: Columns of `study.table`, or with `against` of `study.efficiency`.
        quantities: Each gets a block of rows. By default they are the mean and the estimands.
        down: Parameters of the grid that get blocks of rows too, for a table that would be too wide.
        against: A model's name, which adds the efficiency against it.
        mcse: Add the Monte Carlo errors, in brackets, or in CSV as columns of their own.
        decimals: For the measures in a quantity's units. By default, enough for three digits of its standard error.

    Examples:
        >>> import nmar_jax as nj
        >>> scenario = nj.scenarios.HouseholdIncome(n=700)
        >>> study = nj.simulate(scenario, {"respondents": nj.RespondentMean()}, replicates=50, seed=1)
        >>> print(nj.paper_table(study, measures=["bias", "coverage"]))
        | Model       |   Bias |   Coverage (%) |
        |:------------|-------:|---------------:|
        | respondents |   -223 |           68.0 |
    """
    if not isinstance(study, Study):
        raise NmarError(f"paper_table takes the result of simulate(), not a {type(study).__name__}.")
    require_choice("format", format, get_args(Format))
    table = study.table if against is None else study.table.join(study.efficiency(against))
    asked = [measures] if isinstance(measures, str) else list(measures)
    if against is None and any(str(name).endswith("efficiency") for name in asked):
        raise NmarError("An efficiency is against another model. Name that in against=.")
    chosen = _names("measures", asked, [name for name in table if not name.endswith("_mcse")])
    if against is not None and not any(name.endswith("efficiency") for name in chosen):
        chosen.append("efficiency")

    known = list(table.index.unique("quantity"))
    runs, (*grid, _) = runs_and_names(study)
    usual = [name for run in runs for name in run.estimands] or known
    wanted = _names("quantities", usual if quantities is None else quantities, known)
    if not chosen or not wanted:
        raise NmarError("The table would be empty. Name at least one measure and one quantity.")
    table = pd.concat([table.xs(name, level="quantity", drop_level=False) for name in wanted])
    if table["failed"].any() and "failed" not in chosen:
        chosen.append("failed")
    if down and not grid:
        raise NmarError("down names parameters of the grid, and this study has none. Leave it out.")

    shown = [(name, f"{name}_mcse") if mcse and f"{name}_mcse" in table else (name,) for name in chosen]
    if format == "csv":
        shown = [(part,) for parts in shown for part in parts]
    decimals = None if decimals is None else require_integer("decimals", decimals, 0)
    layout = _layout(table, _names("down", down, grid), shown, decimals)
    return {"markdown": _markdown, "latex": _latex, "csv": _csv}[format](layout)
