"""A summary is a number that all rows share, such as `median(y)`. This module builds the trees that hold them.

In a model's terms a summary is the sample's own, as in R. In an estimand it is the population's, so it stays in the
tree as an `Estimated` node, whose value the fit and each replicate supply.
"""

import ast
import copy

import numpy as np

from nmar_jax.data.formulas.options import SUMMARIES, Options, probabilities
from nmar_jax.data.formulas.transforms import Applied, Estimated, Summary, applied

MOST_ESTIMATED_BREAKS = 101


def _node(summary: Summary) -> ast.expr:
    return applied(summary, ast.Constant(0.0))


def _summary(value: float, label: str, of: ast.expr | None, probability: float | None = None) -> ast.expr:
    if of is None or probability in (0, 1):
        return _node(Summary(float(value), label, spelt_out=f"{value:.8g}"))
    return _node(Estimated(float(value), label, of, ast.dump(of), probability))


def estimated_in(tree: ast.expr) -> list[Estimated]:
    transforms = (node.transform for node in ast.walk(tree) if isinstance(node, Applied))
    return [transform for transform in transforms if isinstance(transform, Estimated)]


def mean_tree(options: Options, label: str, estimates: bool) -> ast.expr:
    return _summary(options.observed.mean, label, options.given["x"] if estimates else None)


def spread_tree(options: Options, centre: ast.expr, at: float, label: str) -> ast.expr:
    """Give the estimated root mean square about a centre whose value in the sample is `at`, with the divisor n - 1."""
    units = options.observed.counts.sum()
    square = ast.BinOp(ast.BinOp(options.given["x"], ast.Sub(), centre), ast.Pow(), ast.Constant(2.0))
    correction = float(units / max(units - 1, 1))
    variance = _summary(options.observed.spread(at) ** 2 / correction, label, square)
    return ast.Call(ast.Name("sqrt", ast.Load()), [ast.BinOp(ast.Constant(correction), ast.Mult(), variance)], [])


def summary_trees(options: Options, label: str, estimates: bool) -> list[ast.expr]:
    """Give a tree for each number that a call of `mean`, `quantile` or their like stands for."""
    observed = options.observed
    if options.name == "mean":
        return [mean_tree(options, label, estimates)]
    if options.name == "sd" and estimates:
        return [spread_tree(options, mean_tree(options, label, estimates), observed.mean, label)]
    if options.name == "sd":
        return [_summary(observed.spread(observed.mean), label, None)]
    shares, of = probabilities(options), options.given["x"] if estimates else None
    labels = [f"{100 * share:.4g}%" if options.name in ("quantile", "range") else label for share in shares]
    return list(map(_summary, observed.quantiles(shares), labels, [of] * len(shares), shares.tolist()))


def is_summarised(node: ast.expr) -> bool:
    """Whether a tree that is not yet fixed calls a summary."""
    calls = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(isinstance(function, ast.Name) and function.id in SUMMARIES for function in calls)


class _Labelling(ast.NodeTransformer):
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


def breaks_passed(argument: ast.expr, breaks: list[ast.expr], upward: np.ndarray) -> ast.expr:
    """Give the tree that counts the breaks below a value. A value on a break counts it, unless that is `upward`."""
    passed = [
        ast.Compare(argument, [ast.Gt() if up else ast.GtE()], [at]) for at, up in zip(breaks, upward, strict=True)
    ]
    total: ast.expr = ast.Constant(0.0)
    for one in passed:
        total = ast.BinOp(total, ast.Add(), one)
    return total
