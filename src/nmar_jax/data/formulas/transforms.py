"""The functions `bs`, `ns`, `poly`, `cut`, `scale` and `factor`, once their knots, cuts or centre are fixed.

Each is then a function of one row's own value, and so means the same on every replicate and at any outcome.
"""

import ast
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from types import ModuleType
from typing import ClassVar, Literal

import numpy as np

from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.data.table import Coded, level_codes


@dataclass(frozen=True)
class Transform(ABC):
    """A function of one value. Expressions are compared by `repr`, so that must show all that decides its result."""

    spelt_out: str | None = field(default=None, repr=False, kw_only=True)
    """If the data chose its constants, the arguments that would state them."""
    is_smooth: ClassVar[bool] = True

    @abstractmethod
    def __call__(self, values: AnyArray, xp: ModuleType) -> AnyArray | Coded: ...


class Applied(ast.expr):
    """A node of a syntax tree that applies a transform to its argument."""

    _fields = ("transform", "argument")
    transform: Transform
    argument: ast.expr


def applied(transform: Transform, argument: ast.expr) -> Applied:
    node = Applied()
    node.transform, node.argument = transform, argument
    return node


def transforms_in(tree: ast.expr) -> list[Transform]:
    return [node.transform for node in ast.walk(tree) if isinstance(node, Applied)]


def _passed(edges: tuple[float, ...], values: AnyArray, side: Literal["left", "right"], xp: ModuleType) -> AnyArray:
    """Count the edges below each value. In JAX, comparing with all of a few edges compiles faster than a search."""
    if xp is np:
        return np.searchsorted(edges, values, side)
    return xp.searchsorted(xp.asarray(edges, dtype=float), values, side, method="compare_all")


@dataclass(frozen=True)
class Scaled(Transform):
    """`(x - centre) / unit`."""

    centre: float
    unit: float

    def __call__(self, values: AnyArray, xp: ModuleType) -> AnyArray:
        return (values - self.centre) / self.unit


@dataclass(frozen=True)
class Summary(Transform):
    """One number for all rows, such as `median(y)`. Its `value` is the sample's, without weights."""

    value: float
    label: str

    def __call__(self, values: AnyArray, xp: ModuleType) -> AnyArray:
        return xp.asarray(self.value)


@dataclass(frozen=True)
class Estimated(Summary):
    """The population's mean or quantile of the expression `of`. A fit's estimate replaces its `value`."""

    value: float = field(repr=False, compare=False)
    """Used only to find levels and check values. It is not compared, so that new data can reuse a compiled program."""
    of: ast.expr = field(repr=False, compare=False)
    meaning: str
    """The text of `of`'s tree, since trees do not compare."""
    probability: float | None
    """None for a mean."""


class BasisColumn(Transform):
    """One column of a spline or a polynomial."""


@dataclass(frozen=True)
class Power(BasisColumn):
    """A column of a raw polynomial."""

    degree: int

    def __call__(self, values: AnyArray, xp: ModuleType) -> AnyArray:
        return values**self.degree


@dataclass(frozen=True)
class Orthogonal(BasisColumn):
    """An orthonormal polynomial, by the recurrence norm[k + 1] p[k + 1] = (x - centre[k]) p[k] - norm[k] p[k - 1]."""

    centres: tuple[float, ...]
    norms: tuple[float, ...]

    def __call__(self, values: AnyArray, xp: ModuleType) -> AnyArray:
        before = xp.zeros(())
        current = xp.asarray(1 / self.norms[0])
        for centre, norm, following in zip(self.centres, self.norms, self.norms[1:], strict=False):
            before, current = current, ((values - centre) * current - norm * before) / following
        return current


@dataclass(frozen=True)
class Piecewise(BasisColumn):
    """A column of a spline, held as one polynomial below the first knot and one from each knot on."""

    knots: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]
    """By falling power of the distance from a piece's knot, and then by piece."""
    is_smooth = False

    def __call__(self, values: AnyArray, xp: ModuleType) -> AnyArray:
        piece = _passed(self.knots, values, "right", xp)
        distance = values - xp.asarray((self.knots[0], *self.knots))[piece]
        total, *lower = (xp.asarray(row)[piece] for row in self.coefficients)
        for coefficient in lower:
            total = total * distance + coefficient
        return total


@dataclass(frozen=True)
class Intervals(Transform):
    """The interval that each value lies in. It is missing outside the breaks."""

    breaks: tuple[float, ...]
    right: bool
    """Whether a value on an inner break belongs to the interval below it."""
    closed: tuple[bool, bool]
    """Whether the lowest and the highest break are inside."""
    labels: tuple[str, ...] | None
    """Equal labels make one level. Without any, the intervals are numbered from one."""
    is_smooth = False

    def __call__(self, values: AnyArray, xp: ModuleType) -> AnyArray | Coded:
        low, high = self.breaks[0], self.breaks[-1]
        above_lowest = values >= low if self.closed[0] else values > low
        below_highest = values <= high if self.closed[1] else values < high
        inside = above_lowest & below_highest
        position = _passed(self.breaks[1:], values, "left" if self.right else "right", xp)
        position = xp.minimum(position, len(self.breaks) - 2)
        if self.labels is None:
            return xp.where(inside, position + 1.0, np.nan)
        return _labelled(xp.where(inside, position, -1), self.labels, xp)


@dataclass(frozen=True)
class Relabelled(Transform):
    """A factor with a new label for each level. Equal labels make one level."""

    levels: tuple[str | float, ...]
    labels: tuple[str, ...]
    is_smooth = False

    def __call__(self, values: AnyArray | Coded, xp: ModuleType) -> Coded:
        return _labelled(level_codes(values, self.levels, xp), self.labels, xp)


def _labelled(positions: AnyArray, labels: tuple[str, ...], xp: ModuleType) -> Coded:
    distinct = tuple(dict.fromkeys(labels))
    return Coded(xp.asarray([*map(distinct.index, labels), -1])[positions], distinct)
