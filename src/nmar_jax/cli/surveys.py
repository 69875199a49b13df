"""Building a `Survey` from a file and the command's flags."""

import os
import warnings
from pathlib import Path
from typing import Any

from nmar_jax.cli.flags import DesignFlags, FileFlags, given
from nmar_jax.cli.options import known_values, matching_columns, named_values, number_or_column, split_names
from nmar_jax.data.files.known import read_known
from nmar_jax.data.files.missing import UnusedCodeWarning, column_and_code, several
from nmar_jax.data.files.names import matching_name, respell, spelt
from nmar_jax.data.files.read import read_table
from nmar_jax.data.formulas.parsing import parse_equation
from nmar_jax.data.reference import Reference
from nmar_jax.data.survey import Survey
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, NmarError

_BY_TERM = ("totals", "means", "sample_means")
_NAMING_COLUMNS = {"weights", "counts", "fpc", "strata", "clusters", "stages", "eligible", "eligibility_classes"}


def known_files(design: DesignFlags) -> list[str | Path]:
    return [*filter(None, [design.known]), *(entry for entry in design.totals or () if _is_file(entry))]


def input_files(file: Path, design: DesignFlags) -> list[str | Path]:
    return [file, *known_files(design), *filter(None, [design.reference, design.refreshment])]


def _is_file(entry: str) -> bool:
    return os.path.isfile(entry) or ("=" not in entry and entry.lower().endswith((".csv", ".toml")))


def _outcome_column(text: str, table: Table) -> str:
    """Return the outcome's column: of those on a formula's left side, the first that has missing values."""
    if text in table.names or "~" not in text:
        return text
    names = parse_equation(text, table, "--outcome")[0].variables
    if not names:
        raise NmarError(f"The left side of --outcome {text!r} has no column. Name the one that nonrespondents lack.")
    return next((name for name in names if table.series(name).isna().any()), names[0])


def _add_known(arguments: dict[str, Any], known: dict[str, Any], source: object) -> None:
    for name, value in known.items():
        clashes = value.keys() & arguments.get(name, {}) if name in _BY_TERM else {name} & arguments.keys()
        if clashes:
            raise NmarError(f"{min(clashes)!r} is given both in {source} and elsewhere. Keep one.")
        arguments[name] = arguments.get(name, {}) | value if name in _BY_TERM else value


def _with_stages(arguments: dict[str, Any], names: list[str]) -> list[str]:
    """Split the lists that go with stages, and return the names of the design's columns."""
    if arguments.get("stages"):
        arguments |= {name: split_names(arguments[name], names) for name in {"stages", "fpc"} & arguments.keys()}
    lists = (arguments.get(name, ()) for name in ("fpc", "strata", "clusters", "stages", "eligibility_classes"))
    return [
        *filter(None, map(arguments.get, ("weights", "counts", "eligible"))),
        *(name for texts in lists for name in texts),
    ]


def _spell_design(arguments: dict[str, Any], names: list[str]) -> None:
    """Turn the flags that a survey and a reference share into their arguments."""
    if arguments.pop("poisson", False):
        arguments["sampling"] = "poisson"
    for name in _NAMING_COLUMNS & arguments.keys():
        value = arguments[name]
        arguments[name] = [spelt(part, names) for part in value] if isinstance(value, list) else spelt(value, names)
    arguments["fpc"] = [number_or_column(text, names) for text in arguments.get("fpc", ())] or None
    arguments["replicate_weights"] = matching_columns(arguments.get("replicate_weights"), names)


def _reference_table(path: Path, own: dict[str, Any], reading: FileFlags, hands_back: bool) -> Table:
    """Read a reference's file. The two files must be coded alike, so the volunteers' codes and labels apply too."""
    texts = {name: str(own[name]) for name in own.keys() & {"encoding", "separator", "decimal", "thousands"}}
    options = {"labels": bool(reading.labels)} | own | texts
    missing = reading.missing or []
    categorical = reading.categorical or []
    with warnings.catch_warnings():
        if categorical or any("=" in code for code in missing):
            names = read_table(path, False, **options).names
            missing = [code for code in missing if matching_name(column_and_code(code)[0], ["*", *names])]
            categorical = [name for name in categorical if matching_name(name, names)]
        if "missing" not in own:
            # A code that the volunteers' file has is not mistyped.
            warnings.simplefilter("ignore", UnusedCodeWarning)
        shared = {"missing": missing, "categorical": categorical}
        options |= {name: [*both, *several(own.get(name))] for name, both in shared.items()}
        return read_table(path, hands_back, **options)


def _load_reference(
    path: Path, arguments: dict[str, Any], reading: FileFlags, names: list[str], hands_back: bool
) -> Reference:
    """Read a reference, with its columns spelt as the volunteers' `names`."""
    try:
        table = _reference_table(path, named_values("--reference-read", arguments.pop("read", ())), reading, hands_back)
    except DataError as error:
        raise DataError(
            f"In the reference: {error} Its reading flags are given as --reference-read NAME=VALUE."
        ) from None
    try:
        _with_stages(arguments, table.names)
        shared = [name for name in names if matching_name(name, table.names)]
        table = respell(table, shared, arguments.get("replicate_weights", ()))
        _spell_design(arguments, table.names)
        return Reference(table, **arguments)
    except DataError as error:
        raise DataError(f"In the reference: {error}") from None


def load_survey(
    file: os.PathLike[str],
    outcome: str,
    texts: list[str],
    design: DesignFlags,
    reading: FileFlags,
    *,
    hands_back: bool = False,
) -> Survey:
    """Read a survey. Unless it is handed back, columns take the spelling of `texts`, the other names and formulas."""
    arguments = given(design)
    arguments.pop("known", None)
    theirs = {name.removeprefix("reference_"): arguments.pop(name) for name in list(arguments) if "reference_" in name}
    for name in _BY_TERM:
        entries = [entry for entry in arguments.pop(name, ()) if name != "totals" or not _is_file(entry)]
        arguments[name] = known_values(f"--{name.replace('_', '-')}", entries)
    table = read_table(file, hands_back, **given(reading))
    named = _with_stages(arguments, table.names)
    if not hands_back:
        table = respell(table, [outcome, *texts, *named], design.replicate_weights or ())
    names = table.names
    _spell_design(arguments, names)
    for name in _BY_TERM:
        arguments[name] = {spelt(term, names): value for term, value in arguments[name].items()}
    for path in known_files(design):
        _add_known(arguments, read_known(path, names=names, decimal=reading.decimal), path)
    if design.reference is not None:
        arguments["reference"] = _load_reference(design.reference, theirs, reading, names, hands_back)
        arguments["sample_means"] = arguments["sample_means"] or None
    if design.refreshment is not None:
        arguments["refreshment"] = _load_reference(design.refreshment, theirs, reading, names, False)
    return Survey(table, _outcome_column(spelt(outcome, names), table), **arguments)
