"""From a formula's text to its terms, and back. formulaic parses it, but evaluates nothing."""

import ast
import math
import re
from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.formulas.outline import outline
from nmar_jax.data.formulas.size import (
    require_few_terms,
    require_short,
)
from nmar_jax.data.formulas.syntax import MALFORMED
from nmar_jax.data.formulas.transforms import Applied
from nmar_jax.data.limits import MOST_COLUMNS
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError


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
