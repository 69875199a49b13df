"""Inverting the left side of an outcome model, such as log(income), to get back the outcome."""

import ast
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.transforms import Applied, Scaled
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded
from nmar_jax.data.templates import AtOutcome, Fixed, at_outcome, derive, numbers, realise
from nmar_jax.data.units import Rows, table_rows
from nmar_jax.errors import DataError

# The inverse of each function, where T stands for its result.
_LOGS = {"log": "exp(T)", "log1p": "expm1(T)", "log2": "2 ** T", "log10": "10 ** T"}
_FUNCTIONS = {"I": "T", "sqrt": "T * T", "cbrt": "T * T * T", "arcsinh": "(exp(T) - exp(-T)) / 2", **_LOGS}
# The inverse of each operator, by whether the outcome is on its left. U is the other operand.
_OPERATORS: dict[tuple[type, bool], str] = {
    (ast.Add, True): "T - U",
    (ast.Add, False): "T - U",
    (ast.Sub, True): "T + U",
    (ast.Sub, False): "U - T",
    (ast.Mult, True): "T / U",
    (ast.Mult, False): "T / U",
    (ast.Div, True): "T * U",
    (ast.Pow, True): "abs(T) ** (1 / U)",
}


class _Substitute(ast.NodeTransformer):
    def __init__(self, **parts: ast.expr) -> None:
        self.parts = parts

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.parts.get(node.id, node)


def _undone(tree: ast.expr, outcome: str, target: ast.expr) -> ast.expr | None:
    """Solve `tree = target` for the outcome. Return None if the rules above cannot."""

    def onward(inner: ast.expr, rule: str, **parts: ast.expr) -> ast.expr | None:
        return _undone(inner, outcome, _Substitute(T=target, **parts).visit(ast.parse(rule, mode="eval").body))

    match tree:
        case ast.Name():
            return target
        case ast.UnaryOp(ast.USub(), operand):
            return onward(operand, "-T")
        case ast.Call(ast.Name(name), [argument]) if name in _FUNCTIONS:
            return onward(argument, _FUNCTIONS[name])
        case Applied(transform=Scaled(centre, unit), argument=argument):
            return onward(argument, "T * U + V", U=ast.Constant(unit), V=ast.Constant(centre))
        case ast.BinOp(left, operator, right):
            on_left, on_right = (outcome in Expression("", side).variables for side in (left, right))
            rule = _OPERATORS.get((type(operator), on_left))
            if rule and on_left != on_right:
                return onward(left, rule, U=right) if on_left else onward(right, rule, U=left)
    return None


def power_of(left: Expression) -> int | None:
    """Return the power of `left` that gives back its one variable, zero for the exponential, or else None."""
    match left.tree:
        case ast.Name():
            return 1
        case ast.Call(ast.Name(name), [ast.Name()]):
            return {"log": 0, "I": 1, "sqrt": 2, "cbrt": 3}.get(name)
    return None


def _bisect(rows: Rows, left: Expression, outcome: str, typical: float, direction: float) -> Array:
    """Invert `left` by bisection over the whole line. Where it is undefined, move toward a typical outcome."""
    target = rows(outcome)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        value = left.evaluate(lambda name: jnp.sinh(middle) if name == outcome else rows(name), jnp)
        short = jnp.where(jnp.isfinite(value), direction * (value - target) < 0, jnp.sinh(middle) < typical)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    reach = jnp.full(target.shape, 300.0)
    return jnp.sinh(jax.lax.fori_loop(0, 72, halve, (-reach, reach))[1])


def _labelled(rows: Rows, outcome: str, categories: tuple[Hashable, ...], codes: Array) -> Coded:
    return Coded(jnp.asarray(codes)[rows(outcome).astype(int)], categories)


def to_labels(sample: Sample, levels: Sequence[Hashable]) -> AtOutcome:
    """Make the template that takes a position among `levels` to the categorical outcome."""
    categories = tuple(sample.table.categories(sample.outcome).categories)
    codes = np.array([categories.index(level) for level in levels])
    return at_outcome(derive(_labelled, Fixed(sample.outcome), Fixed(categories), codes), [], sample.outcome)


def inverse(sample: Sample, left: Expression, transformed: np.ndarray, rows: np.ndarray) -> AtOutcome:
    """Make the template that takes `left` to the outcome. It is checked on `rows`, where `left` is `transformed`."""
    outcome = sample.outcome
    observed = sample.table.numbers(outcome)[rows]
    tree = _undone(left.tree, outcome, ast.Name(outcome, ast.Load()))
    candidates = [] if tree is None else [numbers(Expression(left.text, tree))]
    candidates += [derive(_bisect, left, Fixed(outcome), float(np.median(observed)), sign) for sign in (1.0, -1.0)]
    for candidate in candidates:
        template = at_outcome(candidate, [left], outcome)
        back = realise(template, table_rows(sample.table, np.flatnonzero(rows)))
        if np.allclose(back(transformed, np), observed, rtol=1e-7, atol=1e-9 * observed.std()):
            return template
    raise DataError(
        f"{outcome!r} cannot be recovered from {left.text!r}, so its mean could not be either. Use a transform that "
        "only rises or only falls, or make the transformed values a column and name that as the outcome."
    )
