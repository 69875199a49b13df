"""A user's functions of one unit: what they are given, and how they are frozen and checked."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.errors import DataError, NmarError, suggestion

PerUnit = Callable[..., object]

Shapes = tuple[tuple[str, int | None], ...]
"""Each parameter's name and length; None for a scalar."""

KINDS = ("respondent", "nonrespondent")

TRIAL_ROWS = {"respondents": 61, "nonrespondents": 37}
"""The numbers of rows on which a function of the whole sample is first traced."""


class Named:
    """Values as attributes, with a clear error for one that is not there. `absent` says why some are not."""

    def __init__(self, kind: str, values: Mapping[str, object], absent: Mapping[str, str] | None = None) -> None:
        vars(self).update(values, _kind=kind, _absent=absent or {})

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._absent:
            raise DataError(self._absent[name])
        known = [key for key in vars(self) if not key.startswith("_")]
        raise DataError(f"There is no {self._kind}.{name}. {suggestion(name, known)}")


def named_sample(sample: dict[str, Any], wide: tuple[str, ...], xp: Any = jnp) -> Named:
    """Return the whole sample as a user sees it. The terms in `wide` are held by level, and are left out."""
    absent = {
        name: f"The terms {name!r} have too many levels for a matrix of all the rows. Read them as unit.{name}."
        for name in wide
    }
    views = {name: sample[name] for name in TRIAL_ROWS if name in sample}
    if "nonrespondents" in views:
        both = views["respondents"], views["nonrespondents"]
        views["everyone"] = {name: xp.concatenate([rows[name] for rows in both]) for name in both[1]}
    parts = {name: Named(f"sample.{name}", rows, absent) for name, rows in views.items()}
    return Named("sample", {**parts, "count": sample["count"]})


class Layout(NamedTuple):
    """The names and sizes of all that the functions are given."""

    size: int
    """The number of parameters in all the stages."""
    widths: dict[str, int]
    """The lengths of a unit's vectors."""
    sides: tuple[tuple[str, ...], ...]
    """What a respondent has, and then, unless they are left out, what a nonrespondent has."""
    wide: tuple[str, ...]
    """The terms that are held by level."""

    def unit(self, side: int) -> dict[str, np.ndarray]:
        names = [*self.sides[side], "response_rate"]
        if "targets" in self.widths:
            names.append("targets")
        return {name: np.zeros(self.widths.get(name, ())) for name in names}

    def sample(self) -> dict[str, Any]:
        found: dict[str, Any] = {"count": np.zeros(())}
        for (view, rows), names in zip(TRIAL_ROWS.items(), self.sides, strict=False):
            kept = [name for name in (*names, "share") if name not in self.wide]
            found[view] = {name: np.zeros((rows, self.widths[name]) if name in self.widths else rows) for name in kept}
        return found


def _of_one_unit(
    function: PerUnit,
    shapes: Shapes,
    side: int,
    layout: Layout,
    size: int,
    flat: Array,
    values: dict[str, Array],
    sample: PyTree,
) -> Float[Array, " k"]:
    """Return a user's function as a vector, and a plain 0 as `size` zeros. `sample` is empty unless it is wanted."""
    named = {}
    first = 0
    for name, length in shapes:
        named[name] = flat[first] if length is None else flat[first : first + length]
        first += length or 1
    absent = {
        name: f"A nonrespondent has no unit.{name}. Read it only under `if unit.responded:`."
        for name in layout.sides[0]
    }
    arguments = [Named("params", named), Named("unit", {**values, "responded": side == 0}, absent)]
    value = function(*arguments, named_sample(sample, layout.wide)) if sample else function(*arguments)
    if value is None:
        raise DataError(f"It returns nothing for a {KINDS[side]}. Add a return.")
    if isinstance(value, int | float) and value == 0:
        return jnp.zeros(size)
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(value)])


class OnAllRows(Frozen):
    """A frozen function whose arguments may have any number of rows. It is traced again for each number."""

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        super().__init__(function, *examples)
        self._by_shapes: dict[object, Frozen] = {}

    def __call__(self, *arguments: PyTree) -> PyTree:
        shapes = tuple(map(jnp.shape, jax.tree.leaves(arguments)))
        if shapes not in self._by_shapes:
            if Frozen(self._function, *self._examples).identity != self.identity:
                raise NmarError("A value that your function of the whole sample reads has changed. Fit again.")
            self._by_shapes[shapes] = Frozen(self._function, *arguments)
        return self._by_shapes[shapes](*arguments)

    def __reduce__(self) -> tuple[object, ...]:
        return _on_all_rows, super().__reduce__()


def _on_all_rows(rebuild: Callable[..., Frozen], arguments: tuple[Any, ...]) -> OnAllRows:
    """Unpickle a function, once `rebuild` has checked that it computes the same here."""
    rebuild(*arguments)
    function, examples, _ = arguments
    return OnAllRows(function, *examples)


def reads_weight(function: Frozen, side: int, layout: Layout) -> bool:
    """Say whether a function depends on a unit's weight. One of the whole sample does, through `sample.count`."""
    if isinstance(function, OnAllRows):
        return True

    def at(weight: Array) -> Array:
        return function(np.zeros(layout.size), layout.unit(side) | {"weight": weight}, {})

    try:
        jax.eval_shape(jax.vmap(at, out_axes=None), np.zeros(2))
    except ValueError:
        return True
    return False


def name_of(function: object) -> str:
    return f"The function {getattr(function, '__name__', type(function).__name__)!r}"


def frozen(
    function: PerUnit, shapes: Shapes, side: int, layout: Layout, size: int, *, whole_sample: bool
) -> tuple[Frozen, int]:
    """Return a function as it computes now for one kind of unit, and how many values it gives."""
    examples = np.zeros(layout.size), layout.unit(side), layout.sample() if whole_sample else {}
    kind = OnAllRows if whole_sample else Frozen
    try:
        found = kind(partial(_of_one_unit, function, shapes, side, layout, size), *examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise NmarError(
            f"{name_of(function)} cannot run inside jax.jit. Write it with jax.numpy, and use `if` on unit.responded "
            "alone; for any other choice use jax.numpy.where."
        ) from error
    except DataError as error:
        raise DataError(f"{name_of(function)} fails. {error}") from error
    except NmarError:
        raise
    except (TypeError, ValueError) as error:
        takes = "(params, unit, sample)" if whole_sample else "(params, unit), unless whole_sample=True"
        lengths = ", ".join(f"{name} has {width}" for name, width in layout.widths.items())
        raise DataError(
            f"{name_of(function)} fails for a {KINDS[side]}: {str(error).rstrip('.')}. It is given {takes}."
            + (f" Of the vectors, {lengths}." if lengths else "")
        ) from error
    return found, jax.eval_shape(partial(Frozen.__call__, found), *examples).size
