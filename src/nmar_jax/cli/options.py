"""This module parses the text of flags into the library's arguments. It imports neither jax nor pandas."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

from nmar_jax.errors import NmarError

_TOKENS = re.compile(r"""(?<!\w)'[^']*'|"[^"]*"|`[^`]*`|.""", re.DOTALL)


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """Split at those of the marks that are in no bracket or quotation, so that cut(x, c(1, 2)) stays whole."""
    parts, depth = [""], 0
    for token in _TOKENS.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token in marks:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def expressions(entries: Sequence[str] | None, columns: Sequence[str]) -> list[str]:
    """List the columns and expressions in entries that may each hold several, with commas between."""
    names = {name.casefold().strip() for name in columns}
    return [
        part
        for entry in entries or ()
        for part in ([entry] if entry.casefold().strip() in names else split_outside_brackets(entry, ","))
    ]


def number(text: str) -> float:
    """Read a finite number or a fraction such as 1/3, or raise ValueError."""
    above, is_fraction, below = text.partition("/")
    divisor = float(below) if is_fraction else 1.0
    if divisor == 0 or not math.isfinite(value := float(above) / divisor):
        raise ValueError(text)
    return value


def numbers(flag: str, text: str, example: str) -> list[float]:
    try:
        return [number(part) for part in text.split(",")]
    except ValueError:
        raise NmarError(f"Cannot read {flag} {text!r}. Write numbers with commas between, as in {example}.") from None


def known_values(flag: str, entries: list[str] | None) -> dict[str, object]:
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
    return known


def _parsed(entry: str) -> list[tuple[str, str | None, object]]:
    if entry.lstrip().startswith("{"):
        return [(term, None, value) for term, value in json.loads(entry).items()]
    name, number = entry.rsplit("=", 1)
    if re.search(r"=\s*[-+.\deE]+\s*,", name):
        raise ValueError(entry)
    by_level = re.fullmatch(r"([^:\[]+)\[(.+)\]", name.strip())
    return [(by_level[1], by_level[2], float(number)) if by_level else (name.strip(), None, float(number))]


def number_or_column(text: str | None, columns: list[str]) -> str | float | None:
    """A column's name, a number, or None for the word "none"."""
    if text is None or text in columns:
        return text
    if text.lower() == "none":
        return None
    try:
        return float(text)
    except ValueError:
        return text


def per_stage(entries: list[str] | None, columns: list[str]) -> list[str]:
    """One text for each stage, from entries that are names or comma-separated lists."""
    return [part for entry in entries or () for part in _split(entry, columns)]


def _split(entry: str, columns: list[str]) -> list[str]:
    return [entry] if entry in columns else [part.strip() for part in entry.split(",")]


def matching_columns(entries: list[str] | None, columns: list[str]) -> list[str] | None:
    """Column names from entries that are names, comma-separated lists, or patterns with *."""
    names = []
    for entry in entries or ():
        for part in _split(entry, columns):
            pattern = re.compile(".*".join(map(re.escape, part.split("*"))))
            names += [name for name in columns if pattern.fullmatch(name)] or [part]
    return list(dict.fromkeys(names)) or None
