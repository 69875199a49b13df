"""A formula's terms and model matrix. formulaic parses it and codes the categories, but evaluates nothing."""

import ast
import math
import operator
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product, starmap
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import ScopedFactor
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from nmar_jax.core.compile.pytrees import AnyArray, constant
from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.formulas.outline import outline
from nmar_jax.data.formulas.size import require_few_terms, require_short, require_small_matrix
from nmar_jax.data.formulas.syntax import MALFORMED
from nmar_jax.data.formulas.transforms import Applied
from nmar_jax.data.limits import ID_HINT, MOST_COLUMNS, MOST_LEVELS
from nmar_jax.data.table import Column, Table, as_numbers, level_codes
from nmar_jax.errors import DataError


@dataclass(frozen=True)
class Term:
    """A product of factors in a formula. The intercept has none."""

    factors: tuple[Expression, ...] = ()

    @property
    def name(self) -> str:
        return ":".join(factor.text for factor in self.factors) or "Intercept"

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return [name for factor in self.factors for name in factor.variables]

    def uses(self, column: str) -> bool:
        return column in self.variables


INTERCEPT = Term()


@constant
@dataclass(frozen=True)
class Coding:
    """The recipe for a model matrix's columns, in a form that also runs inside `jit`."""

    factors: tuple[tuple[Expression, tuple[Hashable, ...] | None], ...]
    """Each factor with its levels, or with None if it is a number."""
    columns: tuple[tuple[tuple[int, int | None], ...], ...]
    """Each column is a product of factors, given by position, or of indicators of their levels."""

    def select(self, columns: Iterable[int]) -> "Coding":
        return Coding(self.factors, tuple(self.columns[column] for column in columns))

    def evaluate(self, lookup: Callable[[str], object], xp: ModuleType, shape: tuple[int, ...]) -> Any:
        """Return the columns along a last axis. They are NaN where a factor has a level that this coding lacks."""

        @cache
        def factor(position: int) -> AnyArray:
            expression, levels = self.factors[position]
            values = expression.without_coding.evaluate(lookup, xp)
            return as_numbers(values, expression.text, xp) if levels is None else level_codes(values, levels, xp)

        def part(position: int, level: int | None) -> AnyArray:
            values = factor(position)
            return values if level is None else xp.where(values < 0, np.nan, values == level)

        ones = xp.ones(shape)
        columns = [reduce(operator.mul, starmap(part, parts), ones) for parts in self.columns]
        if not columns:
            return xp.zeros((*shape, 0))
        # NumPy is several times quicker to copy columns whole than to interleave them.
        return np.moveaxis(np.stack(columns), 0, -1) if xp is np else xp.stack(columns, axis=-1)


@dataclass(frozen=True)
class Matrix:
    """A formula's model matrix on one table, with the coding that computes it on any other."""

    values: np.ndarray
    """A row for every row of the table. Where a term is not needed, it repeats a value from a row where it is."""
    names: list[str]
    terms: list[Term]
    """The term behind each column."""
    factors: dict[str, Column]
    """The factors' values, by their text."""
    coding: Coding

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor, _ in self.coding.factors for name in factor.variables))

    def using(self, column: str) -> list[int]:
        """Return the positions of the columns that depend on a column of the data."""
        return [position for position, term in enumerate(self.terms) if term.uses(column)]


def _parse(text: str, table: Table, argument: str) -> tuple[Any, dict[str, Expression]]:
    """Return formulaic's parse of a formula's outline, and the factor that each placeholder stands for."""
    if not isinstance(text, str):
        raise DataError(f"{argument} must be a formula such as 'age + log(income)', not a {type(text).__name__}.")
    require_short(text)
    placeholders: dict[str, Expression] = {}
    try:
        outlined, placeholders = outline(text, table)
        if re.search(r"[\w`]\s*(\*\*|\^)", outlined):
            raise DataError(
                f"In {argument}={text!r}, a power of one term is that term itself. A square is I(x**2) or I(x^2)."
            )
        require_few_terms(outlined, text)
        return Formula(outlined), placeholders
    except (FormulaicError, *MALFORMED) as error:
        reason = str(error).partition("\n")[0].removesuffix(" (<unknown>, line 1)") or "it is malformed"
        # formulaic's message names the placeholders, which the user has never seen.
        reason = re.sub(
            r"#\d+", lambda name: placeholders[name[0]].text if name[0] in placeholders else name[0], reason
        )
        raise DataError(
            f"Cannot read {argument}={text!r}: {reason.rstrip('.')}. Join terms with +, and put names with spaces in "
            "`backticks`."
        ) from None


def _terms(
    formula: object, placeholders: dict[str, Expression], table: Table, text: str, estimates: bool = False
) -> list[Term]:
    """Return the terms of one side of a parsed formula, with their knots, cuts and centres fixed on the table."""
    if not isinstance(formula, SimpleFormula):
        raise DataError(f"{text!r} must be a right-hand side alone, such as 'age + log(income)', without ~ or |.")
    terms: list[Term] = []
    columns = cache(lambda name: placeholders[name].columns(table, estimates=estimates))
    for term in formula:
        factors = []
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                factors.append(columns(factor.expr))
            elif factor.expr != "1":
                factors.append([parse_expression(factor.expr, table)])
        if len(terms) + math.prod(map(len, factors)) > MOST_COLUMNS:
            raise DataError(f"{text!r} has more than {MOST_COLUMNS:,} columns, the limit. Lower a df or a degree.")
        # A spline or polynomial makes a term of each of its columns. As in R, the first factor varies fastest.
        terms += [Term(chosen[::-1]) for chosen in product(*reversed(factors))]
    if not terms:
        raise DataError(f"The formula {text!r} has no terms. Write '1' for a constant alone.")
    for term in terms:
        for name in term.variables:
            table.series(name)  # Refuses a column that does not exist.
    return terms


def written(terms: Iterable[Term], table: Table) -> str:
    """Write the right-hand side that has these terms and an intercept."""

    def text(factor: Expression) -> str:
        if factor.text in table.names:
            return factor.text if factor.text.isidentifier() else f"`{factor.text}`"
        return factor.as_written if isinstance(factor.tree, ast.Call | Applied) else f"{{{factor.text}}}"

    return " + ".join(dict.fromkeys(":".join(map(text, term.factors)) for term in terms if term.factors)) or "1"


def parse_terms(text: str, table: Table, argument: str) -> list[Term]:
    """Parse a right-hand side, which may start with ~, into its terms."""
    parsed, placeholders = _parse(text, table, argument)
    return table.model_terms(_terms(parsed, placeholders, table, text))


def parse_equation(text: str, table: Table, argument: str, *, estimates: bool = False) -> tuple[Expression, list[Term]]:
    """Parse `left ~ terms` into its two sides. With `estimates`, a fit is to estimate their means and quantiles."""
    parsed, placeholders = _parse(text, table, argument)
    left = _terms(parsed.lhs, placeholders, table, text, estimates) if hasattr(parsed, "lhs") else []
    if len(left) != 1 or len(left[0].factors) != 1:
        raise DataError(f"{argument}={text!r} needs one variable on the left, as in 'log(income) ~ age'.")
    return left[0].factors[0], _terms(parsed.rhs, placeholders, table, text, estimates)


def _filled(factor: Expression, table: Table, needed: np.ndarray, purpose: str) -> Column:
    """Return a factor's values, with those of the first needed row in place of the rows that are not needed."""
    values = factor.on(table, needed, purpose)[np.where(needed, np.arange(len(table)), needed.argmax())]
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        if len(values.categories) > MOST_LEVELS:
            raise DataError(
                f"{factor.text!r} has {len(values.categories):,} levels in {purpose}; the limit is {MOST_LEVELS:,}. "
                f"{ID_HINT} If it holds numbers as text, convert it."
            )
    return values


def build_matrix(terms: list[Term], table: Table, needed: Callable[[Term], np.ndarray], purpose: str) -> Matrix:
    """Build the model matrix of `terms`, where `needed(term)` says on which rows a term must be known."""
    expressions = {factor.text: factor for term in terms for factor in term.factors}
    factors = {}
    for text, factor in expressions.items():
        users = [term for term in terms if text in (other.text for other in term.factors)]
        factors[text] = _filled(factor, table, np.logical_or.reduce([needed(term) for term in users]), purpose)
    levels = {text: len(values.categories) for text, values in factors.items() if isinstance(values, pd.Categorical)}
    require_small_matrix([[factor.text for factor in term.factors] for term in terms], levels, len(table), purpose)

    # formulaic takes a column called 1 for the intercept.
    keys = {text: "`1`" if text == "1" else text for text in factors}
    columns = {keys[text]: values for text, values in factors.items()}

    def as_lookups(term: Term) -> FormulaicTerm:
        lookups = [Factor(keys[factor.text], eval_method="lookup") for factor in term.factors]
        return FormulaicTerm(lookups or [Factor("1", eval_method="literal")])

    formula = SimpleFormula([as_lookups(term) for term in terms], _ordering="none")
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
    coded = formula.get_model_matrix(frame, output="numpy", context={}, na_action="ignore")
    spans = coded.model_spec.term_indices.values()
    by_column = [term for term, span in zip(terms, spans, strict=True) for _ in span]
    coding = _coding(coded.model_spec.structure, {keys[text]: factor for text, factor in expressions.items()}, columns)
    return Matrix(np.asarray(coded, dtype=float), list(coded.model_spec.column_names), by_column, factors, coding)


def _coding(
    structure: Iterable[EncodedTermStructure], expressions: dict[str, Expression], factors: dict[str, Column]
) -> Coding:
    """Read formulaic's structure, in which a reduced factor lacks its first level and the first varies fastest."""
    levels = {text: tuple(v.categories) if isinstance(v, pd.Categorical) else None for text, v in factors.items()}

    def parts(scoped: ScopedFactor) -> list[tuple[int, int | None]]:
        position = list(factors).index(scoped.factor.expr)
        known = levels[scoped.factor.expr]
        return [(position, None)] if known is None else [(position, i) for i in range(scoped.reduced, len(known))]

    pieces = (piece for term in structure for piece in term.scoped_terms)
    columns = tuple(column for piece in pieces for column in product(*map(parts, reversed(piece.factors))))
    return Coding(tuple((expressions[text], levels[text]) for text in factors), columns)
