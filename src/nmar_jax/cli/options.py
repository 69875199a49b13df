"""From the command's text to the library's arguments. Nothing here imports jax or pandas until a model is built."""

import dataclasses
import json
import re
from typing import Any

import nmar_jax
from nmar_jax.errors import NmarError, suggestion

METHODS = {
    "calibration": "Calibration",
    "empirical-likelihood": "EmpiricalLikelihood",
    "mar-weighting": "MarWeighting",
    "respondent-mean": "RespondentMean",
}


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def build_model(method: str, **flags: Any) -> Any:
    """The model, from those of the flags that were given."""
    if method not in METHODS:
        raise NmarError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    kind = getattr(nmar_jax, METHODS[method])
    fields = {field.name: field for field in dataclasses.fields(kind)}
    given = {name: value for name, value in flags.items() if value is not None}
    if unwanted := [name for name in given if name not in fields]:
        raise NmarError(f"The method {method} does not take {_flag(unwanted[0])}. Leave it out.")
    if lacking := [
        name for name, field in fields.items() if field.default is dataclasses.MISSING and name not in given
    ]:
        raise NmarError(f"The method {method} needs {' and '.join(map(_flag, lacking))}.")
    return kind(**given)


def known_values(flag: str, entries: list[str] | None) -> dict[str, Any] | None:
    """Totals or means from entries `term=number`, `term[level]=number`, or a JSON object."""
    known: dict[str, Any] = {}
    for entry in entries or ():
        try:
            for term, level, value in _parsed(entry):
                slot, key = (known, term) if level is None else (known.setdefault(term, {}), level)
                if key in slot:
                    raise NmarError(f"{flag} gives {key!r} twice. Keep one.")
                slot[key] = value
        except (ValueError, TypeError):
            raise NmarError(
                f"Cannot read {flag} {entry!r}. Write term=number or term[level]=number, and repeat the flag for each."
            ) from None
    return known or None


def _parsed(entry: str) -> list[tuple[str, str | None, Any]]:
    if entry.lstrip().startswith("{"):
        return [(term, None, value) for term, value in json.loads(entry).items()]
    name, number = entry.rsplit("=", 1)
    if re.search(r"=\s*[-+.\deE]+\s*,", name):
        raise ValueError(entry)
    by_level = re.fullmatch(r"([^:\[]+)\[(.+)\]", name.strip())
    return [(by_level[1], by_level[2], float(number)) if by_level else (name.strip(), None, float(number))]


def number_or_column(text: str | None, columns: list[str]) -> str | float | None:
    if text is None or text in columns:
        return text
    try:
        return float(text)
    except ValueError:
        return text


def matching_columns(entries: list[str] | None, columns: list[str]) -> list[str] | None:
    """Column names from entries that are names, comma-separated lists, or patterns with *."""
    names = []
    for entry in entries or ():
        for part in [entry] if entry in columns else map(str.strip, entry.split(",")):
            pattern = re.compile(".*".join(map(re.escape, part.split("*"))))
            names += [name for name in columns if pattern.fullmatch(name)] or [part]
    return list(dict.fromkeys(names)) or None
