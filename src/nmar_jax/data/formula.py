"""Formulas to matrices. formulaic parses them and codes the categories; it is never asked to evaluate anything."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from nmar_jax.data.expressions import Expression, column_expression, parse_expression
from nmar_jax.data.table import Column, Table
from nmar_jax.errors import DataError

MOST_LEVELS = 1000


@dataclass(frozen=True)
class Term:
    """A product of factors. The intercept has none."""

    factors: tuple[Expression, ...] = ()

    @property
    def name(self) -> str:
        return ":".join(factor.text for factor in self.factors) or "Intercept"

    def uses(self, column: str) -> bool:
        return any(column in factor.variables for factor in self.factors)


INTERCEPT = Term()


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray
    """A row for every row of the table. Where a term is not needed, it repeats a value from a row where it is."""
    names: list[str]
    terms: list[Term]
    """The term behind each column."""
    factors: dict[str, Column]
    """The factors' values, by their text."""


def _parse(text: str, table: Table, argument: str) -> Any:
    if not isinstance(text, str):
        raise DataError(f"{argument} must be a formula such as 'age + log(income)', not a {type(text).__name__}.")
    outside_calls = re.sub(r"`[^`]*`|\{[^}]*\}", "x", text)
    while (simpler := re.sub(r"(?<=\w)\([^()]*\)|\([^()]*\)(?=[^()]*\))", "", outside_calls)) != outside_calls:
        outside_calls = simpler
    if re.search(r"\w\s*(\*\*|\^)", outside_calls):
        raise DataError(f"In {argument}={text!r}, a power of one term is that term itself. For a square write I(x**2).")
    try:
        return Formula(f"`{text}`" if text in table.names else text)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0] if str(error) else "it is malformed."
        raise DataError(
            f"Cannot read {argument}={text!r}: {reason} Join terms with +, and put names with spaces in `backticks`."
        ) from None


def _terms(formula: Any, table: Table, text: str) -> list[Term]:
    if not isinstance(formula, SimpleFormula):
        raise DataError(f"{text!r} must be a right-hand side alone, such as 'age + log(income)', without ~ or |.")
    terms = []
    for term in formula:
        factors = []
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                factors.append(column_expression(factor.expr))
            elif factor.expr != "1":
                factors.append(parse_expression(factor.expr, table))
        terms.append(Term(tuple(factors)))
    if not terms:
        raise DataError(f"The formula {text!r} has no terms. Write '1' for a constant alone.")
    for name in (name for term in terms for factor in term.factors for name in factor.variables):
        table.series(name)
    return terms


def parse_terms(text: str, table: Table, argument: str) -> list[Term]:
    """The terms of a right-hand side, which may start with ~."""
    parsed = _parse(text, table, argument)
    return _terms(parsed, table, text)


def parse_equation(text: str, table: Table, argument: str) -> tuple[Expression, list[Term]]:
    """The two sides of `left ~ terms`."""
    parsed = _parse(text, table, argument)
    left = _terms(parsed.lhs, table, text) if hasattr(parsed, "lhs") else []
    if len(left) != 1 or len(left[0].factors) != 1:
        raise DataError(f"{argument}={text!r} needs one variable on the left, as in 'log(income) ~ age'.")
    return left[0].factors[0], _terms(parsed.rhs, table, text)


def _filled(factor: Expression, table: Table, needed: np.ndarray, purpose: str) -> Column:
    values = factor.on(table, needed, purpose)[np.where(needed, np.arange(len(table)), needed.argmax())]
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        if len(values.categories) > MOST_LEVELS:
            raise DataError(
                f"{factor.text!r} has {len(values.categories):,} levels in {purpose}; the limit is {MOST_LEVELS:,}. "
                "If it holds numbers as text, convert it. If it identifies units, leave it out."
            )
    return values


def build_matrix(terms: list[Term], table: Table, needed: Callable[[Term], np.ndarray], purpose: str) -> Matrix:
    """The columns of `terms`, where `needed(term)` says on which rows a term must be known."""
    expressions = {factor.text: factor for term in terms for factor in term.factors}
    factors = {}
    for text, factor in expressions.items():
        users = [term for term in terms if text in (other.text for other in term.factors)]
        factors[text] = _filled(factor, table, np.logical_or.reduce([needed(term) for term in users]), purpose)

    def as_lookups(term: Term) -> FormulaicTerm:
        lookups = [Factor(factor.text, eval_method="lookup") for factor in term.factors]
        return FormulaicTerm(lookups or [Factor("1", eval_method="literal")])

    formula = SimpleFormula([as_lookups(term) for term in terms], _ordering="none")
    frame = pd.DataFrame(factors, index=pd.RangeIndex(len(table)))
    coded: Any = formula.get_model_matrix(frame, output="numpy", context={}, na_action="ignore")
    spans = coded.model_spec.term_indices.values()
    by_column = [term for term, span in zip(terms, spans, strict=True) for _ in span]
    return Matrix(np.asarray(coded, dtype=float), list(coded.model_spec.column_names), by_column, factors)
