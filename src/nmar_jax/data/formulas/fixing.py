"""This module replaces each call of `bs`, `cut` and their like in a syntax tree by its transform, fixed on the data."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.bases import b_spline, natural_spline, polynomial
from nmar_jax.data.formulas.options import Observed, Options, vector
from nmar_jax.data.formulas.transforms import Intervals, Relabelled, Scaled, Transform, applied
from nmar_jax.data.table import Column, as_numbers
from nmar_jax.errors import DataError, listing


def _scaled(options: Options) -> list[Transform]:
    def constant(name: str, neutral: float, estimate: Callable[[], float]) -> float:
        if name in options.given and not options.is_flag(name):
            return options.number(name)
        options.from_data |= options.flag(name, True)
        return estimate() if options.flag(name, True) else neutral

    centre = constant("center", 0.0, lambda: options.observed.mean)
    unit = constant("scale", 1.0, lambda: options.observed.spread(centre))
    if abs(unit) <= 1e-14 * abs(centre):
        options.refuse("its scale is zero, as when the variable has only one value")
    return [Scaled(centre, unit, spelt_out=f"center={centre:.8g}, scale={unit:.8g}" if options.from_data else None)]


def _cut(options: Options) -> list[Transform]:
    breaks, values = np.sort(options.numbers("breaks")), options.observed.values
    right, lowest = options.flag("right", True), options.flag("include.lowest", False)
    closed = (lowest or not right, lowest or right)
    if len(breaks) == 1:
        if len(values) == 1:
            options.refuse("its variable has only one value. Remove the term")
        breaks, options.from_data = np.linspace(values[0], values[-1], options.whole("breaks", 2, 2) + 1), True
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(values) / 1000
        endless = [True, True]
    elif not len(breaks) or np.any(breaks[1:] == breaks[:-1]):
        options.refuse(f"its breaks must all differ, but are {vector(breaks)}. Use fewer")
    else:
        endless = [options.from_data and closed[end] and breaks[end] == values[end] for end in (0, -1)]
    labels = _interval_labels(options, breaks, right, closed)
    stated = f"breaks={vector(breaks)}" if options.from_data else None
    edges = _clear_of(values, breaks, np.array([not closed[0], *[right] * (len(breaks) - 2), closed[1]]))
    # An end that only says how far these data reach must not shut out the values of a simulated data set.
    edges[[0, -1]] = np.where(endless, [-np.inf, np.inf], edges[[0, -1]])
    return [Intervals(tuple(edges.tolist()), right, closed, labels, spelt_out=stated)]


def _clear_of(values: np.ndarray, breaks: np.ndarray, upward: np.ndarray) -> np.ndarray:
    """Move breaks a hair away from the values on them, as JAX may round a log otherwise. No value changes sides."""
    moved = breaks * (1 + np.where(upward, 1e-13, -1e-13) * np.sign(breaks))
    below = [
        np.where(upward, *(np.searchsorted(values, at, side) for side in ("right", "left"))) for at in (breaks, moved)
    ]
    return np.where(below[0] == below[1], moved, breaks)


def _interval_labels(
    options: Options, breaks: np.ndarray, right: bool, closed: tuple[bool, bool]
) -> tuple[str, ...] | None:
    if options.is_flag("labels") and not options.flag("labels", False):
        return None
    if "labels" in options.given:
        if len(given := options.labels("labels")) != len(breaks) - 1:
            options.refuse(f"it has {len(breaks) - 1} intervals, and {len(given)} labels")
        return tuple(map(str, given))
    for digits in range(options.whole("dig.lab", 3, 1, 17), 18):
        ends = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    opening = ["[" if closed[0] else "(", *("(" if right else "[") * (len(ends) - 2)]
    closing = [*("]" if right else ")") * (len(ends) - 2), "]" if closed[1] else ")"]
    return tuple(f"{a}{low},{high}{b}" for a, (low, high), b in zip(opening, pairwise(ends), closing, strict=True))


_TRANSFORMS = {"bs": b_spline, "ns": natural_spline, "poly": polynomial, "cut": _cut, "scale": _scaled}
_FACTORS = ("factor", "as.factor", "relevel")
FUNCTIONS = (*_TRANSFORMS, *_FACTORS)


def _coded(argument: ast.expr, first: list[str | float]) -> ast.expr:
    """Give the tree of C(argument, levels=first)."""
    levels = [ast.keyword("levels", ast.List([ast.Constant(level) for level in first], ast.Load()))]
    return ast.Call(ast.Name("C", ast.Load()), [argument], levels * bool(first))


@dataclass
class Fixing(ast.NodeTransformer):
    """This fixes one expression's transforms. It rewrites the tree that it is given."""

    text: str
    column: Callable[[ast.expr], Column]
    """Gives a fixed tree's value on each row of the data at hand."""
    counts: np.ndarray
    """How many units each of those rows stands for."""

    def columns(self, tree: ast.expr) -> list[ast.expr]:
        """Give a fixed tree for each of an expression's columns. Only a spline or a polynomial has several."""
        match tree:
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                options = Options(tree, self.text, self._observed)
                argument = options.given["x"] = self.visit(options.given["x"])
                if name in _FACTORS:
                    return [self._factor(options, argument)]
                return [applied(transform, argument) for transform in _TRANSFORMS[name](options)]
        self.generic_visit(tree)
        return [tree]

    def visit_Call(self, node: ast.Call) -> ast.expr:
        first, *others = self.columns(node)
        if others:
            raise DataError(
                f"In {self.text!r}, a spline or polynomial has {len(others) + 1} columns where one is needed. It can "
                "only be a term on a formula's right, alone or in an interaction."
            )
        return first

    def _observed(self, tree: ast.expr) -> Observed:
        values = as_numbers(self.column(self.visit(tree)), self.text)
        if not (known := np.isfinite(values) & (self.counts > 0)).any():
            raise DataError(f"No row has a finite value of the variable in {self.text!r}. Check that column.")
        distinct, position = np.unique(values[known], return_inverse=True)
        return Observed(distinct, np.bincount(position, self.counts[known]))

    def _factor(self, options: Options, argument: ast.expr) -> ast.expr:
        first = options.labels("ref") if options.name == "relevel" else []
        if len(first) > 1:
            options.refuse("ref must be one level")
        match argument:
            case ast.Call(ast.Name("C"), [inner], [] | [ast.keyword("levels", ast.List())] as keywords):
                argument = inner
                first += [level for keyword in keywords for level in ast.literal_eval(keyword.value)]
        if not options.given.keys() & {"levels", "labels"}:
            return _coded(argument, first)
        present = pd.Categorical(self.column(argument))[self.counts > 0].remove_unused_categories().categories.tolist()
        levels = options.labels("levels") if "levels" in options.given else present
        if len(set(levels)) < len(levels):
            options.refuse("its levels must all differ")
        if unlisted := [level for level in present if level not in levels]:
            options.refuse(
                f"its levels leave out {listing(unlisted)}. List them all, or to choose the reference alone, write "
                "relevel(x, ref='level')"
            )
        if "labels" not in options.given:
            return _coded(argument, [level for level in levels if level in present])
        if len(labels := options.labels("labels")) != len(levels):
            options.refuse(f"it has {len(levels)} levels, and {len(labels)} labels")
        kept = [(level, str(label)) for level, label in zip(levels, labels, strict=True) if level in present]
        return applied(Relabelled(tuple(level for level, _ in kept), tuple(label for _, label in kept)), argument)
