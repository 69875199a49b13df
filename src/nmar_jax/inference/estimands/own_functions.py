"""Users' functions of columns and weights: finding what they read, fixing what they compute, and naming results."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.identity import Identified
from nmar_jax.core.functionals import Values
from nmar_jax.errors import NmarError

EXAMPLE_ROWS = 37
"""A function is identified by what it computes on this many rows."""

OfColumns = Callable[[Any, Array], Any]


def name_of(function: object) -> str:
    name = getattr(function, "__name__", "<lambda>")
    return "Your function" if name == "<lambda>" else f"The function {name!r}"


@contextmanager
def tracing(function: object, usage: str) -> Iterator[None]:
    """Turn whatever goes wrong inside a user's function into an error that names it, and says how to write one."""
    if not callable(function):
        raise NmarError(f"Expected a function, but got a {type(function).__name__}. {usage}")
    try:
        yield
    except NmarError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise NmarError(
            f"{name_of(function)} cannot be traced by JAX ({type(error).__name__}: {cause}). {usage} Use jax.numpy, "
            "and jnp.where in place of `if` and of indexing by a mask."
        ) from error


def as_vector(result: object) -> Array:
    """Return a function's result as one vector."""
    return jnp.ravel(jnp.asarray(list(result.values()) if isinstance(result, Mapping) else result, float))


def entries_of(function: object, result: object) -> pd.Index | None:
    """Return the labels of a function's results, or None if it gives one number."""
    is_named = isinstance(result, Mapping)
    parts = list(result.values()) if isinstance(result, Mapping) else result
    values = None if result is None else jnp.asarray(parts)
    if values is None or values.ndim > 1 or not values.size or jnp.iscomplexobj(values):
        raise NmarError(f"{name_of(function)} must return a real number, a vector, or a dict of numbers by name.")
    if is_named:
        return pd.Index(list(result), name="entry", tupleize_cols=False)  # type: ignore[call-overload]
    return pd.RangeIndex(len(values), name="entry") if values.ndim else None


class _Columns:
    """What a function gets as its columns. `lookup` finds one by its name or expression."""

    def __init__(self, lookup: Callable[[str], Array]) -> None:
        self._lookup = lookup

    def __getitem__(self, text: str) -> Array:
        if not isinstance(text, str):
            raise NmarError(f"A column is read by its name or an expression, as in columns['income'], not by {text!r}.")
        return self._lookup(text)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def _by_position(function: OfColumns, texts: tuple[str, ...], columns: Values, weights: Array) -> Array:
    return as_vector(function(_Columns(dict(zip(texts, columns, strict=True)).__getitem__), weights))


class OwnFunction(Identified):
    """A user's function for any number of rows. Two are equal if they compute the same.

    Attributes:
        texts: The columns and expressions that it reads, after any that its rows are sorted by.
        entries: The labels of its results.
    """

    def __init__(self, function: OfColumns, sort_by: str | None) -> None:
        read = dict.fromkeys([] if sort_by is None else [sort_by])

        def noting(weights: Array) -> None:
            def lookup(text: str) -> Array:
                read[text] = None
                return weights

            self.entries = entries_of(function, function(_Columns(lookup), weights))

        usage = "It takes (columns, weights), as in lambda columns, weights: weights @ columns['y'] / weights.sum()."
        with tracing(function, usage):
            jax.eval_shape(noting, np.zeros(EXAMPLE_ROWS))
            self.name = name_of(function)
            if self.entries is not None and len(self.entries) == EXAMPLE_ROWS:
                self._require_summary(function, tuple(read))
            self.texts = tuple(read)
            self._function = partial(_by_position, function, self.texts)
            self._example = self._frozen(EXAMPLE_ROWS)

    def _require_summary(self, function: OfColumns, texts: tuple[str, ...]) -> None:
        column = np.zeros(EXAMPLE_ROWS + 1)
        if len(jax.eval_shape(partial(_by_position, function, texts), (column,) * len(texts), column)) != EXAMPLE_ROWS:
            raise NmarError(f"{self.name} returns a number for each row. Sum over the rows, as in weights @ values.")

    def _frozen(self, rows: int) -> Frozen:
        column = jax.ShapeDtypeStruct((rows,), np.float64)
        return Frozen(self._function, (column,) * len(self.texts), column)

    @property
    def identity(self) -> str | None:
        return self._example.identity

    def __call__(self, columns: Values, weights: Array) -> Array:
        if self._frozen(EXAMPLE_ROWS).identity != self.identity:
            raise NmarError(f"{self.name} reads a value that has changed since it was given. Ask for it again.")
        return self._frozen(len(weights))(columns, weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnFunction) and self._example == other._example

    def __hash__(self) -> int:
        return hash(self._example)
