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
    MOST_ABSORBED,
    MOST_BRACKETS,
    MOST_CELLS,
    MOST_CHARACTERS,
    MOST_COLUMNS,
    MOST_DEPTH,
    MOST_FACTORS,
    MOST_LEVELS,
    MOST_PAIRS,
    UNITS_PER_LEVEL,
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


def require_small_matrix(terms: Sequence[Sequence[str]], levels: Mapping[str, int], purpose: str) -> None:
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
    # Only some models can absorb the largest block. The others call `require_few_columns` too.
    largest = max(blocks.values(), default=0)
    others = columns - largest
    if largest > MOST_ABSORBED or others > MOST_COLUMNS or others * columns > MOST_PAIRS:
        raise DataError(
            f"There would be {columns:,} columns in {purpose}. The limits are {MOST_ABSORBED:,} for the largest term, "
            f"{MOST_COLUMNS:,} for all the others, and {MOST_PAIRS:,} for the product of the two. {_cause(levels)}"
        )


def require_few_levels(factor: str, levels: int, units: float, purpose: str) -> None:
    """Refuse a factor with too many levels, or with so few units in each that it must be an ID."""
    limit = int(min(MOST_ABSORBED, max(MOST_LEVELS, units / UNITS_PER_LEVEL)))
    if levels > limit:
        raise DataError(
            f"{factor!r} has {levels:,} levels in {purpose}; with {units:,.0f} units the limit is {limit:,}. "
            f"{ID_HINT} If it holds numbers as text, convert it."
        )


def require_few_columns(columns: int, purpose: str, levels: Mapping[str, int]) -> None:
    if columns > MOST_COLUMNS:
        raise DataError(
            f"There would be {columns:,} columns in {purpose}; the limit here is {MOST_COLUMNS:,}. Only the "
            f"auxiliaries of Calibration and EmpiricalLikelihood may have more. {_cause(levels)}"
        )


def require_few_cells(columns: int, rows: int, purpose: str, levels: Mapping[str, int]) -> None:
    if rows * columns > MOST_CELLS:
        raise DataError(
            f"There would be {columns:,} columns of {rows:,} rows in {purpose}; the limit is {MOST_CELLS:,} cells. "
            f"{_cause(levels)}"
        )


def _cause(levels: Mapping[str, int]) -> str:
    widest = max(levels, key=levels.__getitem__, default=None)
    return "Use fewer terms." if widest is None else f"{widest!r} has {levels[widest]:,} levels. {ID_HINT}"
