"""Checks on the size of a formula and of its matrix, made before either is expanded or allocated."""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from itertools import accumulate, combinations

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from nmar_jax.data.limits import (
    ID_HINT,
    MOST_BRACKETS,
    MOST_CELLS,
    MOST_CHARACTERS,
    MOST_COLUMNS,
    MOST_DEPTH,
    MOST_FACTORS,
)
from nmar_jax.errors import DataError

QUOTED = r"""`[^`]+`|'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+\""""
"""Matches a name in backticks or a label in quotes, inside which no character is syntax."""

# formulaic expands (a + b + ...)**k by forming every ordered product of k terms.
_MOST_PRODUCTS = 200_000


def _abridged(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:60]}...")


def require_short(text: str) -> None:
    """Check a formula or an expression before any parser sees it."""
    if len(text) > MOST_CHARACTERS:
        raise DataError(
            f"{_abridged(text)} has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}. Use fewer terms."
        )
    brackets = re.findall(r"[(\[{}\])]", re.sub(QUOTED, "", text))
    depth = max(accumulate(1 if mark in "([{" else -1 for mark in brackets), default=0)
    if depth > MOST_BRACKETS:
        raise DataError(
            f"{_abridged(text)} nests brackets {depth:,} deep; the limit is {MOST_BRACKETS}. "
            "Compute it as a new column."
        )


def require_shallow(tree: ast.AST, text: str) -> None:
    """Refuse an expression whose syntax tree is too deep to be walked by recursion."""
    layer = [tree]
    for _ in range(MOST_DEPTH + 1):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise DataError(
            f"{_abridged(text)} is more than {MOST_DEPTH} operations deep, the limit. Compute it as a new column."
        )


def require_few_terms(outline: str, text: str) -> None:
    """Refuse a formula that expands to too many terms, where a repeated term counts each time."""
    nodes: list[object] = [DefaultFormulaParser().get_ast(outline)]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    terms: dict[int, float] = {}
    for node in reversed(nodes):
        terms[id(node)] = _terms(node, [terms[id(part)] for part in node.args]) if isinstance(node, ASTNode) else 1
        if terms[id(node)] > MOST_COLUMNS:
            raise DataError(
                f"{_abridged(text)} expands to too many terms; the limit is {MOST_COLUMNS:,}. Each * doubles them: "
                "join terms with +, and write only the interactions that you need."
            )


def _terms(node: ASTNode, parts: list[float]) -> float:
    """Return a bound on the terms that an operator makes from operands that have `parts` terms."""
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        written = [getattr(part, "token", "") for part in node.args]
        if not written[1].isdecimal():
            raise SyntaxError("a power must be a whole number.")
        power = int(written[1][:9])
        if max(parts[0], 2) ** min(power, 64) > _MOST_PRODUCTS:
            return math.inf
        return sum(math.comb(int(parts[0]), order) for order in range(1, power + 1))
    if symbol == ":":
        return math.prod(parts)
    return math.prod(parts) + sum(parts) if symbol == "*" else sum(parts)


def require_small_matrix(terms: Sequence[Sequence[str]], levels: Mapping[str, int], rows: int, purpose: str) -> None:
    """Refuse too large a matrix. `terms` lists each term's factors, and `levels` counts each one's levels."""
    # A term spans one block of contrasts for each subset of its categorical factors, and terms share blocks.
    blocks: dict[frozenset[str], int] = {}
    for term in terms:
        if len(term) > MOST_FACTORS:
            raise DataError(
                f"An interaction in {purpose} has {len(term)} factors; the limit is {MOST_FACTORS}. Use fewer."
            )
        categorical = [name for name in term if name in levels]
        for size in range(len(categorical) + 1):
            for kept in combinations(categorical, size):
                block = frozenset(term).difference(categorical).union(kept)
                blocks[block] = math.prod(levels[name] - 1 for name in kept)
    columns = sum(blocks.values())
    if columns <= MOST_COLUMNS and rows * columns <= MOST_CELLS:
        return
    widest = max(levels, key=levels.__getitem__, default=None)
    cause = "Use fewer terms." if widest is None else f"{widest!r} has {levels[widest]:,} levels. {ID_HINT}"
    raise DataError(
        f"There would be {columns:,} columns of {rows:,} rows in {purpose}; the limits are {MOST_COLUMNS:,} columns "
        f"and {MOST_CELLS:,} cells. {cause}"
    )
