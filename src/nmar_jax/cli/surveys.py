"""This module builds a `Survey` from a file and the command's flags."""

import os
from pathlib import Path
from typing import Any

from nmar_jax.cli.flags import DesignFlags, FileFlags, given
from nmar_jax.cli.options import known_values, matching_columns, number_or_column, per_stage
from nmar_jax.data.files.known import read_known
from nmar_jax.data.files.names import respell, spelt
from nmar_jax.data.files.read import read_table
from nmar_jax.data.formulas.matrices import parse_equation
from nmar_jax.data.survey import Survey
from nmar_jax.data.table import Table
from nmar_jax.errors import NmarError

_BY_TERM = ("totals", "means", "sample_means")


def known_files(design: DesignFlags) -> list[str | Path]:
    return [*filter(None, [design.known]), *(entry for entry in design.totals or () if _is_file(entry))]


def input_files(file: Path, design: DesignFlags) -> list[str | Path]:
    return [file, *known_files(design)]


def _is_file(entry: str) -> bool:
    return os.path.isfile(entry) or ("=" not in entry and entry.lower().endswith((".csv", ".toml")))


def _outcome_column(text: str, table: Table) -> str:
    """Of the columns on a formula's left side, the first that has missing values."""
    if text in table.names or "~" not in text:
        return text
    names = parse_equation(text, table, "--outcome")[0].variables
    if not names:
        raise NmarError(f"The left side of --outcome {text!r} has no column. Name the one that nonrespondents lack.")
    return next((name for name in names if table.series(name).isna().any()), names[0])


def _add_known(arguments: dict[str, Any], known: dict[str, Any], source: object) -> None:
    for name, value in known.items():
        clashes = (
            sorted(value.keys() & arguments.get(name, {}).keys()) if name in _BY_TERM else [name] * (name in arguments)
        )
        if clashes:
            raise NmarError(f"{clashes[0]!r} is given both in {source} and elsewhere. Keep one.")
        arguments[name] = arguments.get(name, {}) | value if name in _BY_TERM else value


def load_survey(
    file: os.PathLike[str],
    outcome: str,
    texts: list[str],
    design: DesignFlags,
    reading: FileFlags,
    *,
    rename: bool = True,
) -> Survey:
    """Read a survey. With `rename`, columns take the spelling of `texts`, the other names and formulas in use."""
    arguments = given(design)
    arguments.pop("known", None)
    for name in _BY_TERM:
        entries = [entry for entry in arguments.pop(name, ()) if name != "totals" or not _is_file(entry)]
        arguments[name] = known_values(f"--{name.replace('_', '-')}", entries)
    table = read_table(file, **given(reading))
    if arguments.pop("poisson", False):
        arguments["sampling"] = "poisson"
    if design.stages:
        arguments |= {name: per_stage(arguments[name], table.names) for name in {"stages", "fpc"} & arguments.keys()}
    if rename:
        lists = (arguments.get(name, ()) for name in ("fpc", "strata", "clusters", "stages"))
        named = [design.weights, design.counts, *(name for names in lists for name in names)]
        table = respell(table, [outcome, *texts, *named], design.replicate_weights or ())
    names = table.names
    for name in {"weights", "counts", "fpc", "strata", "clusters", "stages"} & arguments.keys():
        value = arguments[name]
        arguments[name] = [spelt(part, names) for part in value] if isinstance(value, list) else spelt(value, names)
    for name in _BY_TERM:
        arguments[name] = {spelt(term, names): value for term, value in arguments[name].items()}
    for path in known_files(design):
        _add_known(arguments, read_known(path, names=names, decimal=reading.decimal), path)
    arguments["fpc"] = [number_or_column(text, names) for text in arguments.get("fpc", ())] or None
    arguments["replicate_weights"] = matching_columns(design.replicate_weights, names)
    return Survey(table, _outcome_column(spelt(outcome, names), table), **arguments)
