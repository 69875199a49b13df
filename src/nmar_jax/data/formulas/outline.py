"""A formula's outline: its text with a placeholder for each factor, so that formulaic sees only the operators.

Given a call, formulaic rewrites it by Python's precedence and by replacing substrings. The first drops brackets that
& and | need, and the second corrupts names in backticks.
"""

import ast
import re

from nmar_jax.data.formulas.expressions import Expression, column_expression, parse_unfixed
from nmar_jax.data.formulas.size import QUOTED
from nmar_jax.data.formulas.syntax import Source
from nmar_jax.data.table import Table

# Operators and bare numbers are formulaic's. A word that touches a bracket starts a call.
_START = re.compile(
    r"(?P<within>%in%\s*+)|%\w+%|[0-9.]++(?![\w.])|(?P<name>`[^`]+`|[\w.]++)(?P<call>[(\[])?|(?P<braces>\{)"
)
_BRACKETS = re.compile(rf"{QUOTED}|(?P<opening>[(\[{{])|(?P<closing>[)\]}}])")


def outline(formula: str, table: Table) -> tuple[str, dict[str, Expression]]:
    """Return an outline such as "`#0` + `#1`", and the factor that each placeholder stands for.

    Factors that mean the same share a placeholder, and keep their first spelling.
    """
    if formula in table.names:
        return "`#0`", {"#0": column_expression(formula)}
    names: dict[Expression, str] = {}
    pieces: list[str] = []
    done = 0
    position = 0
    while True:
        match = _START.search(formula, position)
        if match is None:
            return "".join(pieces) + formula[done:], {name: factor for factor, name in names.items()}
        position = match.end()
        if match["within"]:
            # To R it is an interaction. formulaic would add the right side's own term.
            if formula.startswith("(", position):
                raise SyntaxError("%in% takes one term on its right. Write a %in% b:c.")
            pieces += [formula[done : match.start()], ":"]
            done = position
            continue
        if match["call"] or match["braces"]:
            position = _end_of_brackets(formula, position - 1)
            code = formula[match.start() : position]
            factor = _computed(code[1:-1] if match["braces"] else code, table)
        elif match["name"]:
            factor = column_expression(match["name"].strip("`"))
        else:
            continue
        placeholder = names.setdefault(factor, f"#{len(names)}")
        pieces += [formula[done : match.start()], f"`{placeholder}`"]
        done = position


def _end_of_brackets(formula: str, start: int) -> int:
    """Return the position after the bracket that closes the one at `start`."""
    depth = 0
    for match in _BRACKETS.finditer(formula, start):
        depth += bool(match["opening"]) - bool(match["closing"])
        if depth == 0:
            return match.end()
    raise SyntaxError(f"a {formula[start]!r} is never closed.")


def _computed(code: str, table: Table) -> Expression:
    """Parse a factor that is a call or stands in braces."""
    factor = parse_unfixed(code if code in table.names else Source(code).tidied(), table)
    return column_expression(factor.tree.id) if isinstance(factor.tree, ast.Name) else factor
