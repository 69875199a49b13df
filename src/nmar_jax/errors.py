"""The errors and warnings that the package raises, and helpers for wording them."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from types import FrameType


class NmarError(Exception):
    """A request that cannot be answered. The message names the cause and the remedy."""


class DataError(NmarError):
    """The data, the design, the totals or a formula cannot be used as given."""


class IdentificationError(NmarError):
    """The data cannot tell the model's parameters apart."""


class ConvergenceError(NmarError):
    """No trustworthy solution was found."""


class NmarWarning(UserWarning):
    """A result that needs a second look."""


class WeakIdentificationWarning(NmarWarning):
    """The data say little about the response model, so intervals may mislead."""


class BoundaryWarning(NmarWarning):
    """Some fitted response probabilities are one, so some coefficients are infinite."""


class ReplicateWarning(NmarWarning):
    """Some replicates gave no answer."""


def warn(message: str, category: type[NmarWarning] = NmarWarning) -> None:
    """Warn at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("nmar_jax.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def listing(items: Collection[object], most: int = 8) -> str:
    """Return the first few items, separated by commas, and the number of the others."""
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists the known names."""
    names = {candidate.strip().lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.strip().lower(), names, n=1)
    return f"Did you mean {names[nearest[0]]!r}?" if nearest else f"Choose from {listing(names.values(), 12)}."


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise NmarError(f"{argument}={value!r} is not known. Choose from {listing(choices, 12)}.")


def require_integer(argument: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise NmarError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise NmarError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
