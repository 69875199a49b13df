"""Finding the linear indices in a function of one unit, so that `index_sums` can take its gradient.

A user writes `unit.c * g(unit.x @ beta)`. Differentiated as it stands, that costs a pass over the units for each
coefficient and equation. So the function's trace is followed with its vectors left as symbols, and each product of a
row of terms with coefficients becomes one index. A vector that is used in any other way is written out, and each of
its coefficients is then an index of its own. The result is exact either way.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.traces import Operation, follow, trace
from nmar_jax.core.sums.index_sums import Columns, index_sums, selected

Values = Mapping[str, Any]
UnitFunction = Callable[[tuple[Array, ...], Values], Array]
"""From vectors of coefficients, and a unit's numbers and vectors by name, to one number."""


class Index(NamedTuple):
    """The product of some coefficients with entries of a named vector. Without a name, it is one coefficient."""

    argument: int
    first: int
    length: int = 1
    name: str | None = None
    entry: int = 0


class _Piece(NamedTuple):
    """`factor` times the `length` entries of `source` from `first` on, at position `at` in a vector of zeros."""

    source: int | str | Array
    """The position of a vector of coefficients, the name of a unit's vector, or an array."""
    first: int
    length: int
    at: int = 0
    factor: Any = 1.0

    def within(self, start: int, stop: int) -> "_Piece":
        """Return its part between two positions. The length is not positive if it has none."""
        start, stop = max(start, self.at), min(stop, self.at + self.length)
        return self._replace(first=self.first + start - self.at, length=stop - start, at=start)


class _Vector(NamedTuple):
    """A sum of pieces."""

    size: int
    pieces: tuple[_Piece, ...] = ()

    def scaled(self, change: Callable[[Any], Any]) -> "_Vector":
        return _Vector(self.size, tuple(piece._replace(factor=change(piece.factor)) for piece in self.pieces))

    def part(self, start: int, stop: int) -> "_Vector":
        parts = (piece.within(start, stop) for piece in self.pieces)
        return _Vector(stop - start, tuple(part._replace(at=part.at - start) for part in parts if part.length > 0))


def _is_zero(value: Any) -> bool:
    if isinstance(value, _Vector):
        return not value.pieces
    return not isinstance(value, jax.core.Tracer) and not np.any(np.asarray(value))


def _is_number(value: Any) -> bool:
    return not isinstance(value, _Vector) and jnp.ndim(value) == 0


def _is_vector(value: Any) -> bool:
    return isinstance(value, _Vector) or jnp.ndim(value) == 1


def _as_vector(value: Any) -> _Vector:
    if isinstance(value, _Vector):
        return value
    return _Vector(len(value), () if _is_zero(value) else (_Piece(jnp.asarray(value), 0, len(value)),))


def _sum(*vectors: _Vector) -> _Vector:
    return _Vector(vectors[0].size, tuple(piece for vector in vectors for piece in vector.pieces))


def _joined(*vectors: _Vector) -> _Vector:
    starts = list(accumulate((vector.size for vector in vectors), initial=0))
    pairs = zip(vectors, starts, strict=False)
    return _Vector(starts[-1], tuple(own._replace(at=own.at + at) for vector, at in pairs for own in vector.pieces))


def _combined(name: str, options: Values, inputs: Sequence[Any], size: int) -> _Vector | None:
    """Return the vector that an operation makes of vectors and numbers, or None if it is no sum of their pieces."""
    first, last = inputs[0], inputs[-1]
    if name in ("reshape", "broadcast_in_dim", "convert_element_type", "copy"):
        if isinstance(first, _Vector) and first.size == size:
            return first
        return _Vector(size) if _is_zero(first) else None
    if not any(isinstance(value, _Vector) for value in inputs):
        return None
    if name == "slice" and options["strides"] in (None, (1,)):
        return first.part(*options["start_indices"], *options["limit_indices"])
    if name == "concatenate":
        return _joined(*map(_as_vector, inputs))
    if name == "neg":
        return first.scaled(jnp.negative)
    if name == "mul" and (_is_number(first) or _is_number(last)):
        number, vector = (first, last) if _is_number(first) else (last, first)
        return vector.scaled(partial(jnp.multiply, number))
    if name == "div" and _is_number(last):
        return first.scaled(lambda factor: jnp.divide(factor, last))
    cases = inputs[name == "select_n" :]
    if not all(_is_vector(case) and _as_vector(case).size == size for case in cases):
        return None
    vectors = list(map(_as_vector, cases))
    if name in ("add", "sub"):
        return _sum(vectors[0], vectors[1] if name == "add" else vectors[1].scaled(jnp.negative))
    if name == "select_n" and _is_number(first):
        return _sum(*(own.scaled(partial(_if_chosen, first == case)) for case, own in enumerate(vectors)))
    return None


def _if_chosen(is_chosen: Array, factor: Any) -> Array:
    return jnp.where(is_chosen, factor, 0.0)


class _Reader(NamedTuple):
    """The rules for following a trace, given how to get the value of an index and of a named vector."""

    index: Callable[[Index], Array]
    named: Callable[[str], Array]

    def entries(self, piece: _Piece) -> Array:
        places = range(piece.first, piece.first + piece.length)
        if isinstance(piece.source, int):
            return jnp.stack([self.index(Index(piece.source, place)) for place in places])
        whole = self.named(piece.source) if isinstance(piece.source, str) else piece.source
        return whole[places.start : places.stop]

    def written_out(self, value: Any) -> Any:
        if not isinstance(value, _Vector):
            return value
        parts = [
            jnp.pad(own.factor * self.entries(own), (own.at, value.size - own.at - own.length)) for own in value.pieces
        ]
        return sum(parts[1:], parts[0]) if parts else jnp.zeros(value.size)

    def inner(self, left: _Vector, right: _Vector) -> Array:
        terms = []
        for one, other in product(left.pieces, right.pieces):
            pair = one.within(other.at, other.at + other.length), other.within(one.at, one.at + one.length)
            row, own = reversed(pair) if isinstance(one.source, int) else pair
            if row.length <= 0:
                continue
            if isinstance(row.source, str) and isinstance(own.source, int):
                value = self.index(Index(own.source, own.first, row.length, row.source, row.first))
            else:
                value = (self.entries(row) * self.entries(own)).sum()
            terms.append(row.factor * own.factor * value)
        return sum(terms[1:], terms[0]) if terms else jnp.zeros(())

    def __call__(self, operation: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
        if inputs and [result.dtype for result in operation.results] == [np.float64]:
            shape = operation.results[0].shape
            if operation.name == "dot_general" and not shape and all(map(_is_vector, inputs)):
                return [self.inner(*map(_as_vector, inputs))]
            found = _combined(operation.name, operation.options, inputs, *shape) if len(shape) == 1 else None
            if found is not None:
                return [found]
        return operation.run(*map(self.written_out, inputs))


class IndexForm:
    """A function of one unit, as a function of its indices. `unit` gives the names and shapes of what a unit has."""

    def __init__(self, function: UnitFunction, lengths: Sequence[int], unit: Mapping[str, tuple[int, ...]]) -> None:
        self._lengths, self._unit = lengths, unit
        examples = tuple(map(np.zeros, lengths)), {name: np.zeros(shape) for name, shape in unit.items()}
        self._trace = trace(function, *examples)
        self.indices: list[Index] = []
        self.written_out: list[str] = []
        """The unit's vectors that are used other than in an index."""

        def noted(found: list[Any], key: Index | str, value: Array) -> Array:
            if key not in found:
                found.append(key)
            return value

        def note(number: Array, values: Values) -> Array:
            reader = _Reader(
                lambda index: noted(self.indices, index, number),
                lambda name: noted(self.written_out, name, values[name]),
            )
            return self._follow(reader, values)

        jax.eval_shape(note, np.zeros(()), examples[1])

    def _follow(self, reader: _Reader, values: Values) -> Array:
        arguments = [_Vector(length, (_Piece(at, 0, length),)) for at, length in enumerate(self._lengths)]
        for name, shape in sorted(self._unit.items()):
            arguments.append(_Vector(*shape, (_Piece(name, 0, *shape),)) if shape else values[name])
        return follow(self._trace, reader, arguments)[0]

    def __call__(self, indices: Mapping[Index, Array], values: Values) -> Float[Array, ""]:
        return self._follow(_Reader(indices.__getitem__, values.__getitem__), values)


class UnitRows(NamedTuple):
    """Some rows, each with a share, and the values that they all have in common."""

    share: Float[Array, " n"]
    rows: Values
    shared: Values
    columns: Columns
    """The rows' vectors again, in the order of their names."""

    @property
    def vectors(self) -> list[str]:
        return sorted(name for name, values in self.rows.items() if len(values.shape) == 2)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        own = {name: values.shape[1:] for name, values in self.rows.items()}
        return own | {name: jnp.shape(value) for name, value in self.shared.items()}


def summed_gradients(
    function: UnitFunction, arguments: Sequence[Array], by: Sequence[int], units: UnitRows
) -> list[Array]:
    """Return the gradients of a function's weighted sum over units, by the arguments at some positions.

    Their Jacobian is cheap, as that of `index_sums` is. An array that is given twice has its indices only once.
    """
    form, vectors = IndexForm(function, list(map(len, arguments)), units.shapes), units.vectors
    same = [next(at for at, other in enumerate(arguments) if other is own) for own in arguments]
    common = {index: index._replace(argument=same[index.argument]) for index in form.indices}
    wanted = {common[index]: index for index in form.indices if index.argument in by}
    # Those of the rows' vectors come first, in the order of their blocks.
    distinct = sorted(dict.fromkeys(common.values()), key=lambda index: (*vectors, index.name).index(index.name))

    def coefficients(index: Index, argument: Array) -> Array:
        own = argument[index.first : index.first + index.length]
        if index.name is None:
            return own[0]
        placed = jnp.pad(own, (index.entry, units.shapes[index.name][0] - index.entry - index.length))
        return placed if index.name in vectors else placed @ units.shared[index.name]

    def factors(indices: tuple[Array, ...], rows: Values, shared: Values) -> tuple[Array | None, ...]:
        values = {index: indices[distinct.index(common[index])] for index in form.indices}
        moving = [values[index] for index in wanted.values()]

        def moved(at: list[Array]) -> Array:
            return form(values | dict(zip(wanted.values(), at, strict=True)), {**rows, **shared})

        slopes = dict(zip(wanted, jax.grad(moved)(moving), strict=True))
        return tuple(map(slopes.get, distinct))

    def per_unit(indices: tuple[Array, ...], values: tuple[Values, Values]) -> tuple[Array | None, ...]:
        axes = tuple(0 if jnp.ndim(index) else None for index in indices)
        return jax.vmap(factors, (axes, 0, None))(indices, *values)

    gradients = {at: jnp.zeros_like(arguments[at]) for at in by}
    if not wanted:
        return list(gradients.values())
    rows = {name: own for name, own in units.rows.items() if name not in vectors or name in form.written_out}
    shared = {name: own for name, own in units.shared.items() if not jnp.ndim(own) or name in form.written_out}
    sums = index_sums(
        per_unit,
        tuple(coefficients(index, arguments[index.argument]) for index in distinct),
        units.share,
        selected(units.columns, [vectors.index(index.name) for index in distinct if index.name in vectors]),
        (rows, shared),
        is_gradient=len(distinct) == len(form.indices),
    )
    for key, total in zip((key for key in distinct if key in wanted), sums, strict=True):
        at = wanted[key].argument
        value, pull_back = jax.vjp(partial(coefficients, key), arguments[at])
        gradients[at] += pull_back(total.reshape(value.shape))[0]
    return list(gradients.values())
