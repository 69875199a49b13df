"""Writing values as JSON beside a list of arrays, and reading them back. Reading calls only the builders listed.

Text, numbers, None and lists stand for themselves. Anything else is `{tag: parts}`, whose parts are values in turn.
"""

import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.distributions.bounded_link import BoundedLink, bounded_link
from nmar_jax.data.spelt_numbers import Numeral
from nmar_jax.data.table import Doubtful
from nmar_jax.errors import NmarError
from nmar_jax.storage.frames import FRAME_BUILDERS, Tagged, frame_parts


class Unsupported(NmarError):
    """A value has no form in a saved file."""


class Unknown(NmarError):
    """A file names a class, an argument or a kind of value that this release lacks."""


def _doubtful(text: str, doubt: str) -> Doubtful:
    cell = Doubtful(text)
    cell.doubt = doubt
    return cell


def _interval(left: Any, right: Any, closed: str) -> pd.Interval:
    # A written time has only an offset, which summer time may change between the ends.
    return pd.Interval(*(end.tz_convert("UTC") if getattr(end, "tz", None) else end for end in (left, right)), closed)


_BUILDERS: dict[str, Callable[..., object]] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "numeral": Numeral,
    "doubtful": _doubtful,
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "period": pd.Period,
    "interval": _interval,
    "bounded_link": bounded_link,
    **FRAME_BUILDERS,
}


def _parts(value: object) -> Tagged | None:
    if value is pd.NA or value is pd.NaT:
        return Tagged("na" if value is pd.NA else "nat", [])
    match value:
        case Numeral():
            return Tagged("numeral", [value.text])
        case Doubtful():
            return Tagged("doubtful", [str(value), value.doubt])
        case tuple() | range():
            return Tagged("tuple", list(value))
        case Mapping():
            return Tagged("dict", [list(value), list(value.values())])
        case bytes():
            return Tagged("bytes", [value.hex()])
        case Decimal():
            return Tagged("decimal", [str(value)])
        case datetime.datetime() | np.datetime64():
            return Tagged("timestamp", [pd.Timestamp(value).isoformat()])
        case datetime.timedelta() | np.timedelta64():
            return Tagged("timedelta", [str(pd.Timedelta(value))])
        case datetime.date() | datetime.time():
            return Tagged("date" if isinstance(value, datetime.date) else "time", [value.isoformat()])
        case BoundedLink():
            return Tagged("bounded_link", [value.lower, value.upper])
        case pd.Period():
            return Tagged("period", [str(value), value.freqstr])
        case pd.Interval():
            return Tagged("interval", [value.left, value.right, value.closed])
    return frame_parts(value)


def write_value(value: object, arrays: list[np.ndarray]) -> object:
    """Return a value as JSON. Its arrays are appended to `arrays`, and the JSON refers to them by position."""
    if value is None or type(value) in (str, bool, int, float):
        return value
    if isinstance(value, list):
        return [write_value(item, arrays) for item in value]
    tagged = value if isinstance(value, Tagged) else _parts(value)
    if tagged is not None:
        return {tagged.tag: write_value(tagged.parts, arrays)}
    if isinstance(value, np.str_ | np.bool_ | np.integer):
        return value.item()
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if not hasattr(value, "__array__"):
        raise Unsupported(f"A {type(value).__name__} cannot be saved.")
    array = np.asarray(value)
    if array.dtype.hasobject:
        return write_value(array.tolist(), arrays)
    arrays.append(array)
    return {"array": [len(arrays) - 1]}


def can_be_saved(value: object) -> bool:
    try:
        write_value(value, [])
    except Unsupported:
        return False
    return True


def read_value(written: object, arrays: list[np.ndarray], more: Mapping[str, Callable[..., object]]) -> object:
    """Read what `write_value` wrote. `more` builds the values of the tags that its caller made."""
    builders: dict[str, Callable[..., object]] = {"array": arrays.__getitem__, **_BUILDERS, **more}

    def read(part: object) -> object:
        if isinstance(part, dict):
            ((tag, parts),) = part.items()
            if tag not in builders:
                raise Unknown(f"a value of the kind {tag!r}")
            return builders[tag](*map(read, parts))
        return list(map(read, part)) if isinstance(part, list) else part

    return read(written)
