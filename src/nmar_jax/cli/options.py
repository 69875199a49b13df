"""Parsing of the flags' text into the library's arguments. Nothing here imports jax or pandas."""

import json
import math
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from nmar_jax.errors import NmarError

MOST_POINTS = 10_000

_TOKENS = re.compile(r"""(?<!\w)'[^']*'|"[^"]*"|`[^`]*`|.""", re.DOTALL)


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """Split at those of the marks that are in no bracket or quotation, so that cut(x, c(1, 2)) stays whole."""
    parts, depth = [""], 0
    for token in _TOKENS.findall(text):
        if token in "([{":
            depth += 1
        elif token in ")]}":
            depth -= 1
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
    value = float(above) / divisor if divisor else math.nan
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def numbers(flag: str, text: str, example: str) -> list[float]:
    try:
        return [number(part) for part in text.split(",")]
    except ValueError:
        raise NmarError(f"Cannot read {flag} {text!r}. Write numbers with commas between, as in {example}.") from None


def known_values(flag: str, entries: list[str] | None) -> dict[str, object]:
    """Read totals or means from entries `term=number`, `term[level]=number`, or a JSON object."""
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
    """List an entry's terms, each with any level and its value."""
    if entry.lstrip().startswith("{"):
        return [(term, None, value) for term, value in json.loads(entry).items()]
    name, number = entry.rsplit("=", 1)
    if re.search(r"=\s*[-+.\deE]+\s*,", name):
        raise ValueError(entry)
    by_level = re.fullmatch(r"([^:\[(]+)\[((?!.*\]:).+)\]", name.strip())
    return [(by_level[1], by_level[2], float(number)) if by_level else (name.strip(), None, float(number))]


def number_or_column(text: str | None, columns: list[str]) -> str | float | None:
    """Read a column's name, a number, or the word "none" as None."""
    if text is None or text in columns:
        return text
    if text.lower() == "none":
        return None
    try:
        return float(text)
    except ValueError:
        return text


def split_names(entries: list[str] | None, columns: Sequence[str] = ()) -> list[str]:
    """Split comma-separated entries. One that is the name of a column stays whole."""
    names = []
    for entry in entries or ():
        names += [entry] if entry in columns else [part.strip() for part in entry.split(",")]
    return names


def matching_columns(entries: list[str] | None, columns: list[str]) -> list[str] | None:
    """List the columns in entries that are names, comma-separated lists, or patterns with *."""
    names = []
    for part in split_names(entries, columns):
        pattern = re.compile(".*".join(map(re.escape, part.split("*"))))
        names += [name for name in columns if pattern.fullmatch(name)] or [part]
    return list(dict.fromkeys(names)) or None


def grid(flag: str, text: str) -> list[float]:
    """Read numbers with commas between, or first:last:count for evenly spaced ones."""
    example = "1,2,3; or first:last:count, as in 1:3:9"
    if ":" not in text:
        return numbers(flag, text, example)
    try:
        first, last, count = map(number, text.split(":"))
        if not (count.is_integer() and 2 <= count <= MOST_POINTS):
            raise ValueError(text)
    except ValueError:
        raise NmarError(
            f"Cannot read {flag} {text!r}. Write first:last:count, with 2 to {MOST_POINTS:,} points."
        ) from None
    steps = round(count) - 1
    # Rounding keeps a point that is meant to be zero, and so missing at random, exactly there.
    digits = 12 - math.floor(math.log10(max(abs(first), abs(last)) or 1.0))
    return [round(first + (last - first) * step / steps, digits) + 0.0 for step in range(steps + 1)]


def shift(flag: str, entries: list[str] | None) -> float | str | dict[str, dict[object, float]] | None:
    """Read a delta adjustment: a number, an expression of covariates, or entries `column[level]=number`."""
    if not entries:
        return None
    if all(re.fullmatch(r"[^:\[]+\[.+\]\s*=\s*[-+.\deE]+\s*", entry) for entry in entries):
        return {name: dict(levels) for name, levels in known_values(flag, entries).items() if isinstance(levels, dict)}
    if len(entries) > 1:
        raise NmarError(f"Give {flag} once, as a number or an expression, or repeat it as 'region[north]=0.5'.")
    try:
        return number(entries[0])
    except ValueError:
        return entries[0]


def named_values(flag: str, entries: Sequence[str]) -> dict[str, object]:
    """Read entries `name=value`, in which the value is TOML or else plain text."""
    found: dict[str, object] = {}
    for entry in entries:
        name, is_pair, text = map(str.strip, entry.partition("="))
        if not is_pair:
            raise NmarError(f"Cannot read {flag} {entry!r}. Write name=value.")
        try:
            found[name.replace("-", "_")] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            found[name.replace("-", "_")] = text
    return found
