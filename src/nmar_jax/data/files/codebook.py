"""What a Stata, SPSS or SAS file says of one column: its labels, its missing codes and its format."""

import re
from dataclasses import dataclass, field
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.data.precision import as_floats

TAGS = {letter: 1e300 * rank for rank, letter in enumerate(ascii_lowercase, 1)}
"""Stata's missing codes .a to .z as numbers. Like Stata's own, they are above any answer."""

_ORIGINS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
_FORMATS: dict[str, list[tuple[str, str, float]]] = {
    "Stata": [(r"%-?t?d.*", "date", 86400), (r"%-?t[cC][Hh]+:.*", "duration", 0.001), (r"%-?t[cC].*", "time", 0.001)],
    "SPSS": [(r"[AEJS]?DATE", "date", 1), (r"DATETIME|YMDHMS", "time", 1), (r"[DM]?TIME", "duration", 1)],
    "SAS": [
        (r"(?:WEEK)?DAT[EX]|(?:DDMMYY|MMDDYY|YYMMDD).?|.+8601DA", "date", 86400),
        (r"DATETIME|DTDATE|(?:DATE|MDY)AMPM|.+8601D[TN]", "time", 1),
        (r"TIME(?:AMPM)?|HHMM|MMSS|TOD|.+8601TM", "duration", 1),
    ],
}
"""By package: the formats without their widths, what they show, and their unit in seconds."""


@dataclass(frozen=True)
class Codebook:
    package: str = ""
    storage: str = ""
    format: str = ""
    title: str | None = None
    labels: dict[Any, str] = field(default_factory=dict)
    ranges: list[dict[str, Any]] = field(default_factory=list)
    """SPSS's user-missing values, each from "lo" to "hi"."""

    @property
    def is_text(self) -> bool:
        return self.storage.startswith("string")

    @property
    def number_labels(self) -> dict[float, str]:
        """The labels of the codes that are numbers, also where a text column holds them."""
        codes = [code if self.is_text else TAGS.get(code, code) for code in self.labels]
        numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").astype(float)
        return {code: label for code, label in zip(numbers, self.labels.values(), strict=True) if not np.isnan(code)}

    @property
    def text_labels(self) -> dict[str, str]:
        """The labels of a text column, whose codes SPSS pads with spaces."""
        return {code.strip(): label for code, label in self.labels.items()} if self.is_text else {}

    def is_missing(self, code: float) -> bool:
        """Say whether the file declares a code to be missing."""
        return code in TAGS.values() or (not self.is_text and any(r["lo"] <= code <= r["hi"] for r in self.ranges))

    def numbers(self, column: pd.Series) -> np.ndarray:
        """Turn a numeric column as pyreadstat gives it, with letters for Stata's missing codes, into floats."""
        if column.dtype.kind == "O":
            tags = column.map(TAGS).to_numpy(float)
            return np.where(np.isnan(tags), self.numbers(column.where(np.isnan(tags)).astype(float)), tags)
        with np.errstate(over="ignore"):
            single = column.astype(np.float32)
        # Stata's floats are doubles in a file that another program has written back.
        return as_floats(single if self.package == "Stata" and single.astype(float).equals(column) else column)

    def in_format(self, numbers: np.ndarray) -> np.ndarray | pd.Series | None:
        """Return numbers as the dates, times or durations that their format shows, or None if any is out of range."""
        for pattern, kind, unit in _FORMATS.get(self.package, ()):
            if re.fullmatch(rf"(?:{pattern})[\d.]*", self.format):
                seconds = numbers * unit
                if (np.abs(seconds) > (9e9 if kind == "duration" else 1e12)).any():
                    return None
                spans = np.round(seconds * 1e6).astype("timedelta64[us]")
                if kind == "duration":
                    return pd.Series(spans)
                times = np.datetime64(_ORIGINS[self.package]) + spans
                if ((times < np.datetime64("0001")) | (times >= np.datetime64("10000"))).any():
                    return None
                return pd.Series(times.astype("datetime64[D]").astype(object) if kind == "date" else times)
        return numbers
