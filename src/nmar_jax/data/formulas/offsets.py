"""Offsets: terms whose coefficient is one, as in `age + offset(-0.5 * log(income))`."""

import ast
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError

_EXAMPLE = "as in 'age + offset(-0.5 * log(income))'"


@dataclass(frozen=True)
class Offset(Term):
    """A term whose one factor is named as the user wrote it, and computes what stands inside `offset(...)`."""


def _argument(factor: Expression) -> ast.expr | None:
    """Return what stands inside `offset(...)`, or None for any other factor."""
    match factor.tree:
        case ast.Call(ast.Name("offset"), [argument], []):
            return argument
        case ast.Call(ast.Name("offset")):
            raise DataError(f"Cannot read {factor.text!r}. An offset takes one expression, {_EXAMPLE}.")
    return None


def parse_response(formula: str, table: Table) -> list[Term]:
    """Return the terms of a response formula, with any offsets last."""
    terms, offsets = split_offsets(parse_terms(formula, table, "response"), formula, table)
    return terms + offsets


def split_offsets(parsed: list[Term], formula: str, table: Table) -> tuple[list[Term], list[Term]]:
    """Return a formula's ordinary terms, and its offsets."""
    terms: list[Term] = []
    offsets: list[Term] = []
    for term in parsed:
        arguments = [argument for argument in map(_argument, term.factors) if argument is not None]
        if not arguments:
            terms.append(term)
            continue
        if len(term.factors) > 1:
            raise DataError(f"An offset cannot be part of the interaction {term.name!r}. Multiply inside its brackets.")
        factor = Expression(term.name, arguments[0])
        if isinstance(factor.on(table, np.zeros(len(table), bool), "the offset"), pd.Categorical):
            raise DataError(f"{term.name!r} must be a number. For a category write offset(0.5 * (region == 'north')).")
        offsets.append(Offset((factor,)))
    # A formula's minus sign removes a term, so this offset would be lost without a word.
    if re.search(r"-\s*offset\s*\(", formula):
        raise DataError(f"In {formula!r}, put the minus sign inside the offset, {_EXAMPLE}.")
    return terms, offsets


def offset_columns(matrix: Matrix) -> list[int]:
    return [column for column, term in enumerate(matrix.terms) if isinstance(term, Offset)]
