"""This module keeps a constructor's arguments in plain form, so that the object can be built again."""

from collections.abc import Mapping

import numpy as np
import pandas as pd


def as_given(arguments: Mapping[str, object]) -> dict[str, object]:
    """Copy a constructor's `locals()`, without the frame, into dicts, lists and Python's own scalars."""
    kept = {name: value for name, value in arguments.items() if name not in ("self", "data")}
    return {name: _plain(value, name in ("totals", "means", "sample_means")) for name, value in kept.items()}


def _plain(value: object, is_labelled: bool = False) -> object:
    if isinstance(value, Mapping) or (is_labelled and isinstance(value, pd.Series)):
        return {key.item() if isinstance(key, np.generic) else key: _plain(item, True) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
