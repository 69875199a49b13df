"""Syntax trees for summaries, which are numbers that all rows share, such as `median(y)`.

In a model's terms a summary is the sample's own, as in R. In an estimand it is the population's, so it stays in the
tree as an `Estimated` node, whose value the fit and each replicate supply.
"""

import ast
import copy

import numpy as np

from nmar_jax.data.formulas.options import SUMMARIES, Options, probabilities
from nmar_jax.data.formulas.transforms import Applied, Estimated, Summary, applied

MOST_ESTIMATED_BREAKS = 101


def _summary(value: float, label: str, of: ast.expr | None, probability: float | None = None) -> ast.expr:
    """Return the node for an estimated mean or quantile of `of`. Without `of`, or at an extreme, it is a constant."""
    if of is None or probability in (0, 1):
        summary = Summary(float(value), label, spelt_out=f"{value:.8g}")
    else:
        summary = Estimated(float(value), label, of, ast.dump(of), probability)
    return applied(summary, ast.Constant(0.0))


def mean_tree(options: Options, label: str, estimates: bool) -> ast.expr:
    """Return the tree for the mean of a call's variable: the population's if `estimates`, or else the sample's."""
    return _summary(options.observed.mean, label, options.given["x"] if estimates else None)


def spread_tree(options: Options, centre: ast.expr, at: float, label: str) -> ast.expr:
    """Return the tree for the root mean square (divisor n - 1) about `centre`, whose sample value is `at`."""
    units = options.observed.counts.sum()
    square = ast.BinOp(ast.BinOp(options.given["x"], ast.Sub(), centre), ast.Pow(), ast.Constant(2.0))
    correction = float(units / max(units - 1, 1))
    variance = _summary(options.observed.spread(at) ** 2 / correction, label, square)
    return ast.Call(ast.Name("sqrt", ast.Load()), [ast.BinOp(ast.Constant(correction), ast.Mult(), variance)], [])


def summary_trees(options: Options, label: str, estimates: bool) -> list[ast.expr]:
    """Return a tree for each number that a call of `mean`, `quantile` or their like stands for."""
    observed = options.observed
    if options.name == "mean":
        return [mean_tree(options, label, estimates)]
    if options.name == "sd" and estimates:
        return [spread_tree(options, mean_tree(options, label, estimates), observed.mean, label)]
    if options.name == "sd":
        return [_summary(observed.spread(observed.mean), label, None)]
    shares = probabilities(options)
    of = options.given["x"] if estimates else None
    labels = [f"{100 * share:.4g}%" if options.name in ("quantile", "range") else label for share in shares]
    quantiles = zip(observed.quantiles(shares), labels, shares.tolist(), strict=True)
    return [_summary(value, name, of, share) for value, name, share in quantiles]


def is_summarised(node: ast.expr) -> bool:
    """Return whether a tree that is not yet fixed calls `mean`, `quantile` or their like."""
    calls = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(isinstance(function, ast.Name) and function.id in SUMMARIES for function in calls)


class _Labelling(ast.NodeTransformer):
    """Replaces each summary in a tree by its label."""

    def visit_Applied(self, node: Applied) -> ast.expr:
        assert isinstance(node.transform, Summary)
        return ast.Name(node.transform.label, ast.Load())

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return ast.Name(format(node.value, ".8g").replace("inf", "Inf"), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("sqrt"), [ast.BinOp(right=Applied(transform=Summary(label=label)) as inner)]):
                if label.startswith("sd("):
                    return self.visit_Applied(inner)
        return self.generic_visit(node)


def label_of(tree: ast.expr) -> str:
    """Write arithmetic on summaries without their values, which differ between replicates."""
    return ast.unparse(_Labelling().visit(copy.deepcopy(tree)))


def breaks_passed(argument: ast.expr, breaks: list[ast.expr], strict: np.ndarray) -> ast.expr:
    """Return the tree that counts the breaks below a value. One equal to it counts too, unless `strict` there."""
    total: ast.expr = ast.Constant(0.0)
    for at, is_strict in zip(breaks, strict, strict=True):
        passed = ast.Compare(argument, [ast.Gt() if is_strict else ast.GtE()], [at])
        total = ast.BinOp(total, ast.Add(), passed)
    return total
