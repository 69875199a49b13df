"""This module parses the text of the design flags into arguments of `Survey`."""

import json
import re
from typing import Any

from nmar_jax.errors import NmarError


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
