"""This module says where known totals cannot serve a term, because it has several columns or rests on the sample."""

import ast
from collections.abc import Callable

from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.transforms import Applied, Transform
from nmar_jax.errors import DataError


def _transforms(term: Term) -> list[Transform]:
    return [node.transform for factor in term.factors for node in ast.walk(factor.tree) if isinstance(node, Applied)]


def _whole(term: Term) -> str:
    return ":".join(factor.as_written for factor in term.factors)


def require_servable(matrix: Matrix, column: int, is_given: Callable[[str], object], is_needed: bool) -> None:
    """Check a column against the names that have a total. If `is_needed`, the sample cannot estimate one."""
    term, name = matrix.terms[column], matrix.names[column]
    whole, stated = _whole(term), [transform.spelt_out for transform in _transforms(term) if transform.spelt_out]
    if stated and (is_needed or any(map(is_given, (whole, term.name, name)))):
        raise DataError(
            f"Known totals cannot serve {whole!r}, since it is defined by this sample's own values. Use the plain "
            f"variable; or state its constants, as in {stated[0]}, and give the population's totals of that term."
        )
    if whole != term.name and is_given(whole):
        raise DataError(f"{whole!r} has several columns, so give a total or mean for each, such as {name!r}.")
