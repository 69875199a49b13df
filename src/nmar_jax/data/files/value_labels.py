"""This module turns Stata's and SPSS's value labels into names that keep distinct codes distinct."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TypeVar

Value = TypeVar("Value", bound=str | float)


def by_number(labels: Mapping[str | float, str]) -> dict[float, str]:
    """The labels of the codes that are numbers, also where a text column holds them."""
    numbered = {}
    for code, label in labels.items():
        with suppress(ValueError):
            numbered[float(code)] = label
    return numbered


def by_text(labels: Mapping[str | float, str]) -> dict[str, str]:
    """The labels of a text column, whose codes SPSS pads with spaces."""
    return {code.strip(): label for code, label in labels.items() if isinstance(code, str)}


def level_names(codes: Iterable[Value], labels: Mapping[Value, str]) -> list[str]:
    """Each code's label, or else the code. A name that several would share is followed by the code, in brackets."""
    written = {code: code if isinstance(code, str) else str(code).removesuffix(".0") for code in codes}
    names = {code: labels.get(code, "").strip() or text for code, text in written.items()}
    while shared := {name for name, count in Counter(names.values()).items() if count > 1}:
        names = {code: f"{name} ({written[code]})" if name in shared else name for code, name in names.items()}
    return list(names.values())
