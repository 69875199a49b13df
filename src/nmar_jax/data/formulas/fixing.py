"""Fixing a formula's knots, cuts, centres and levels on the data.

Each call of `bs`, `cut` and their like in a syntax tree is replaced by a transform that holds those constants.
"""

import ast
import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
import pandas as pd

from nmar_jax.data.formulas import summaries
from nmar_jax.data.formulas.bases import b_spline, natural_spline, polynomial
from nmar_jax.data.formulas.options import SUMMARIES, Observed, Options, vector
from nmar_jax.data.formulas.transforms import (
    Estimated,
    Intervals,
    Relabelled,
    Scaled,
    Transform,
    applied,
    transforms_in,
)
from nmar_jax.data.table import Column, as_numbers
from nmar_jax.errors import DataError, listing

Level = str | float


def _scaled(options: Options) -> list[Transform]:
    """Read a call of `scale`. Its centre and unit are each a number, TRUE to take them from the data, or FALSE."""

    def constant(name: str, neutral: float, estimate: Callable[[], float]) -> float:
        if name in options.given and not options.is_flag(name):
            return options.number(name)
        if not options.flag(name, True):
            return neutral
        options.from_data = True
        return estimate()

    centre = constant("center", 0.0, lambda: options.observed.mean)
    unit = constant("scale", 1.0, lambda: options.observed.spread(centre))
    if abs(unit) <= 1e-14 * abs(centre):
        options.refuse("its scale is zero, as when the variable has only one value")
    return [Scaled(centre, unit, spelt_out=f"center={centre:.8g}, scale={unit:.8g}" if options.from_data else None)]


def _cut(options: Options) -> list[Transform]:
    """Read a call of `cut`. As in R, a single number for the breaks is a number of equal intervals."""
    breaks = np.sort(options.numbers("breaks"))
    values = options.observed.values
    right, lowest = options.flag("right", True), options.flag("include.lowest", False)
    closed = (lowest or not right, lowest or right)
    if len(breaks) == 1:
        if len(values) == 1:
            options.refuse("its variable has only one value. Remove the term")
        breaks = np.linspace(values[0], values[-1], options.whole("breaks", 2, 2) + 1)
        options.from_data = True
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(values) / 1000
        endless = [True, True]
    elif not len(breaks) or np.any(breaks[1:] == breaks[:-1]):
        options.refuse(f"its breaks must all differ, but are {vector(breaks)}. Use fewer")
    else:
        endless = [options.from_data and closed[end] and breaks[end] == values[end] for end in (0, -1)]
    labels = _interval_labels(options, breaks, right, closed)
    stated = f"breaks={vector(breaks)}" if options.from_data else None
    edges = _clear_of(values, breaks, _strict_breaks(len(breaks), right, closed))
    # An end that only says how far these data reach must not shut out the values of a simulated data set.
    edges[[0, -1]] = np.where(endless, [-np.inf, np.inf], edges[[0, -1]])
    return [Intervals(tuple(edges.tolist()), right, closed, labels, spelt_out=stated)]


def _strict_breaks(count: int, right: bool, closed: tuple[bool, bool]) -> np.ndarray:
    """Mark each break for which a value equal to it belongs to the interval below."""
    return np.array([not closed[0], *[right] * (count - 2), closed[1]])


def _clear_of(values: np.ndarray, breaks: np.ndarray, strict: np.ndarray) -> np.ndarray:
    """Move each break slightly away from the values equal to it, unless that would take it past another value.

    JAX and NumPy may round a value such as a log differently, and both must put it in the same interval.
    """

    def count_below(edges: np.ndarray) -> np.ndarray:
        return np.where(strict, np.searchsorted(values, edges, "right"), np.searchsorted(values, edges, "left"))

    moved = breaks * (1 + np.where(strict, 1e-13, -1e-13) * np.sign(breaks))
    return np.where(count_below(moved) == count_below(breaks), moved, breaks)


def _interval_labels(
    options: Options, breaks: np.ndarray, right: bool, closed: tuple[bool, bool]
) -> tuple[str, ...] | None:
    """Return the labels that `cut` was given, or R's defaults with enough digits to tell the breaks apart."""
    if options.is_flag("labels") and not options.flag("labels", False):
        return None
    if "labels" in options.given:
        given = options.labels("labels")
        if len(given) != len(breaks) - 1:
            options.refuse(f"it has {len(breaks) - 1} intervals, and {len(given)} labels")
        return tuple(map(str, given))
    for digits in range(options.whole("dig.lab", 3, 1, 17), 18):
        ends = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    return _bracketed(ends, right, closed)


def _bracketed(ends: list[str], right: bool, closed: tuple[bool, bool]) -> tuple[str, ...]:
    """Return a label such as "(18,65]" for each interval."""
    strict = _strict_breaks(len(ends), right, closed)
    return tuple(
        f"{'(' if strict[k] else '['}{low},{high}{']' if strict[k + 1] else ')'}"
        for k, (low, high) in enumerate(pairwise(ends))
    )


_TRANSFORMS = {"bs": b_spline, "ns": natural_spline, "poly": polynomial, "cut": _cut, "scale": _scaled}
_FACTORS = ("factor", "as.factor", "relevel")
FUNCTIONS = (*_TRANSFORMS, *_FACTORS, *SUMMARIES)


def _coded(argument: ast.expr, first: list[Level]) -> ast.expr:
    """Return the tree of C(argument, levels=first)."""
    levels = [ast.keyword("levels", ast.List([ast.Constant(level) for level in first], ast.Load()))]
    return ast.Call(ast.Name("C", ast.Load()), [argument], levels if first else [])


@dataclass
class Fixing(ast.NodeTransformer):
    """Fixes one expression's transforms on the data. It rewrites the tree that it is given."""

    text: str
    column: Callable[[ast.expr], Column]
    """Returns a fixed tree's value on each row of the data."""
    counts: np.ndarray
    """How many units each of those rows stands for."""
    estimates: bool = False
    """Whether means and quantiles are the population's, and so left for a fit to estimate."""

    def columns(self, tree: ast.expr) -> list[ast.expr]:
        """Return a fixed tree for each of an expression's columns. Only a spline or a polynomial has several."""
        match tree:
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                options = Options(tree, self.text, self._observed)
                if name in SUMMARIES:
                    return [self._number(options, tree)]
                argument = options.given["x"] = self.visit(options.given["x"])
                if name in _FACTORS:
                    return [self._factor(options, argument)]
                transforms = _TRANSFORMS[name](options)
                if self.estimates and options.from_data and isinstance(transforms[0], Scaled):
                    return [self._estimated_scale(options, transforms[0])]
                if self.estimates and options.from_data and isinstance(transforms[0], Intervals):
                    return [self._estimated_cut(options, transforms[0])]
                return [applied(transform, argument) for transform in transforms]
        self.generic_visit(tree)
        return [tree]

    def _numbers(self, options: Options, node: ast.expr) -> list[ast.expr]:
        """Return a tree for each number of an argument that `options` has already evaluated."""
        match node:
            case _ if not summaries.is_summarised(node):
                return [ast.Constant(value) for value in options.evaluate(node, "an argument").tolist()]
            case ast.List(items) | ast.Tuple(items):
                return [tree for item in items for tree in self._numbers(options, item)]
            case ast.BinOp(left, operator, right):
                pairs = product(self._numbers(options, left), self._numbers(options, right))
                return [ast.BinOp(one, operator, other) for one, other in pairs]
            case ast.UnaryOp(sign, operand):
                return [ast.UnaryOp(sign, tree) for tree in self._numbers(options, operand)]
            case ast.Call(ast.Name(name)) as call if name in SUMMARIES:
                label = ast.unparse(call)
                inner = Options(copy.deepcopy(call), self.text, self._observed)
                inner.given["x"] = self.visit(inner.given["x"])
                return summaries.summary_trees(inner, label, self.estimates)
            case ast.Call(ast.Name("log" | "exp" | "sqrt") as function, [argument]):
                return [ast.Call(function, [tree], []) for tree in self._numbers(options, argument)]
        options.refuse("seq cannot take an estimated number. List the numbers, as in c(0.5, 1, 1.5) * median(y)")

    def _number(self, options: Options, node: ast.expr) -> ast.expr:
        """Return the tree for an argument that must be one number."""
        trees = self._numbers(options, node)
        if len(trees) != 1:
            options.refuse(f"it has {len(trees)} numbers where one is needed. Ask for one, as in quantile(x, 0.25)")
        return trees[0]

    def _estimated_scale(self, options: Options, fixed: Scaled) -> ast.expr:
        """Return the tree for `scale(x)` with the population's mean and standard deviation."""

        def constant(name: str, neutral: float, usual: ast.expr) -> ast.expr:
            if name in options.given and not options.is_flag(name):
                return self._number(options, options.given[name])
            return usual if options.flag(name, True) else ast.Constant(neutral)

        centre = constant("center", 0.0, summaries.mean_tree(options, "the centre", estimates=True))
        unit = constant("scale", 1.0, summaries.spread_tree(options, centre, fixed.centre, "the scale"))
        return ast.BinOp(ast.BinOp(options.given["x"], ast.Sub(), centre), ast.Div(), unit)

    def _estimated_cut(self, options: Options, fixed: Intervals) -> ast.expr:
        """Return the tree for a `cut` at estimated breaks. It counts the breaks below a value, and cuts that count."""
        trees = self._numbers(options, options.given["breaks"])
        argument = options.given["x"]
        if len(trees) == 1 or not any(isinstance(part, Estimated) for tree in trees for part in transforms_in(tree)):
            return applied(fixed, argument)
        if len(trees) > summaries.MOST_ESTIMATED_BREAKS:
            options.refuse(f"at most {summaries.MOST_ESTIMATED_BREAKS} breaks can be estimated. Use fewer")
        trees = [trees[place] for place in np.argsort(options.numbers("breaks"))]
        labels = fixed.labels
        if labels is not None and "labels" not in options.given:
            labels = _bracketed(list(map(summaries.label_of, trees)), fixed.right, fixed.closed)
            # Intervals with equal labels would be merged into one level.
            if len(set(labels)) < len(labels):
                options.refuse(f"its intervals would share names, as {listing(labels)}. Name them in labels=")
        breaks = [ast.Constant(at) if np.isinf(at) else tree for at, tree in zip(fixed.breaks, trees, strict=True)]
        passed = summaries.breaks_passed(argument, breaks, _strict_breaks(len(breaks), fixed.right, fixed.closed))
        return applied(replace(fixed, breaks=tuple(0.5 + k for k in range(len(breaks))), labels=labels), passed)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        first, *others = self.columns(node)
        if others:
            raise DataError(
                f"In {self.text!r}, a spline or polynomial has {len(others) + 1} columns where one is needed. It can "
                "only be a term on a formula's right, alone or in an interaction."
            )
        return first

    def _observed(self, tree: ast.expr) -> Observed:
        values = as_numbers(self.column(self.visit(copy.deepcopy(tree))), self.text)
        known = np.isfinite(values) & (self.counts > 0)
        if not known.any():
            raise DataError(f"No row has a finite value of the variable in {self.text!r}. Check that column.")
        distinct, position = np.unique(values[known], return_inverse=True)
        return Observed(distinct, np.bincount(position, self.counts[known]))

    def _levels(self, argument: ast.expr, *, used: bool) -> list[Level]:
        labels = pd.Categorical(self.column(argument))
        return (labels[self.counts > 0].remove_unused_categories() if used else labels).categories.tolist()

    def _reference(self, options: Options, argument: ast.expr) -> Level:
        """Return the level that `relevel` is to put first.

        R takes text for a level, and a number for a position. A number that is no position can only be a level.
        """
        given = options.labels("ref")
        if len(given) != 1:
            options.refuse("ref must be one level")
        (ref,) = given
        levels = self._levels(argument, used=False)
        if isinstance(ref, bool) or not isinstance(ref, int) or not 1 <= ref <= len(levels):
            return _matched(given, levels)[0]
        if ref in levels and levels[ref - 1] != ref and isinstance(self.column(argument), np.ndarray):
            options.refuse(f"{ref} is both a level and a position. For the level, write ref='{ref}'")
        _require_one_order(options, levels, "Name the level in ref=")
        return levels[ref - 1]

    def _factor(self, options: Options, argument: ast.expr) -> ast.expr:
        """Return the tree for a call of `factor`, `as.factor` or `relevel`."""
        first = [self._reference(options, argument)] if options.name == "relevel" else []
        is_listed = bool(options.given.keys() & {"levels", "labels"})
        present = self._levels(argument, used=True) if is_listed else []
        match argument:
            case ast.Call(ast.Name("C"), [inner], [] | [ast.keyword("levels", ast.List())] as keywords):
                argument = inner
                first += [level for keyword in keywords for level in ast.literal_eval(keyword.value)]
        if not is_listed:
            return _coded(argument, first)
        levels = _matched(options.labels("levels"), present) if "levels" in options.given else present
        if len(set(levels)) < len(levels):
            options.refuse("its levels must all differ")
        unlisted = [level for level in present if level not in levels]
        if unlisted:
            options.refuse(
                f"its levels leave out {listing(unlisted)}. List them all, or to choose the reference alone, write "
                "relevel(x, ref='level')"
            )
        if "labels" not in options.given:
            return _coded(argument, [level for level in levels if level in present])
        labels = options.labels("labels")
        if len(labels) != len(levels):
            options.refuse(f"it has {len(levels)} levels, and {len(labels)} labels")
        if "levels" not in options.given:
            _require_one_order(options, [level for level in levels if level not in first], "State it in levels=")
        kept = [(level, str(label)) for level, label in zip(levels, labels, strict=True) if level in present]
        return applied(Relabelled(tuple(level for level, _ in kept), tuple(label for _, label in kept)), argument)


def _matched(given: list[Level], levels: list[Level]) -> list[Level]:
    """Find levels by their text, as R does, so that '2' names the level 2."""
    by_text = {str(level).removesuffix(".0"): level for level in levels}
    return [label if label in levels else by_text.get(str(label), label) for label in given]


def _require_one_order(options: Options, levels: list[Level], remedy: str) -> None:
    """Refuse levels whose order is unclear: R sorts text as a dictionary does, but pandas puts capitals first."""
    texts = [level for level in levels if isinstance(level, str)]
    if texts == sorted(texts) != sorted(texts, key=str.casefold):
        options.refuse(f"the order of {listing(texts)} depends on whether capitals come first. {remedy}")
