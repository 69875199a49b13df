"""A population regression: from its formula, through the checks on its dependent variable, to its template."""

import ast
from functools import reduce
from typing import Literal, NamedTuple, get_args

import numpy as np

from nmar_jax.core.distributions.families import BERNOULLI, FAMILIES, NORMAL
from nmar_jax.core.statistics import Coefficients, Statistic
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.matrices import Matrix, Term, build_matrix
from nmar_jax.data.formulas.offsets import split_offsets
from nmar_jax.data.formulas.parsing import parse_equation
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, require_choice
from nmar_jax.inference.estimands import gaps
from nmar_jax.inference.estimands.aliasing import aliased_in_domains, without_empty_cells
from nmar_jax.inference.estimands.builder import EstimandBuilder

FamilyName = Literal["normal", "bernoulli", "poisson", "gamma", "exponential", "gaussian", "binomial"]

_FAMILY_ALIASES = {"gaussian": "normal", "binomial": "bernoulli"}


class Regression(NamedTuple):
    """A regression's parsed formula."""

    left: Expression
    terms: list[Term]
    offset: Expression | None
    """The sum of the offsets."""
    offset_terms: list[Term]
    """What is inside each `offset()`."""


def read_regression(formula: str, table: Table) -> Regression:
    left, parsed = parse_equation(formula, table, "formula", estimates=True)
    terms, offsets = split_offsets(parsed, formula, table)
    if not terms:
        raise DataError(f"The regression {formula!r} has no coefficient to estimate. Add a term.")
    if not offsets:
        return Regression(left, terms, None, [])
    total = reduce(lambda one, other: ast.BinOp(one, ast.Add(), other), (term.factors[0].tree for term in offsets))
    offset = Expression(" + ".join(term.name for term in offsets), total)
    inside = [Expression(term.name.removeprefix("offset(")[:-1], term.factors[0].tree) for term in offsets]
    return Regression(left, terms, offset, [Term((expression,)) for expression in inside])


def checked_family(family: str) -> str:
    """Return a family's own name, which may have been given as R spells it."""
    require_choice("family", family, get_args(FamilyName))
    return _FAMILY_ALIASES.get(family, family)


def require_regressable(sample: Sample, name: str, values: np.ndarray, used: np.ndarray, family: str) -> None:
    """Check the `values` that a dependent variable has on the rows marked `used`."""
    law = FAMILIES[family]
    # Only the mean is modelled, so shares and fractional counts are allowed.
    if law == BERNOULLI:
        sample.require_support(name, family, "between 0 and 1", (values >= 0) & (values <= 1), used)
    elif family == "poisson":
        sample.require_support(name, family, "at least zero", values >= 0, used)
    else:
        sample.require_support(name, family, law.support, law.admits(values), used)
    if not len(values) or np.ptp(values) == 0:
        raise DataError(f"{name!r} is the same for every respondent, so there is nothing to regress.")


def regression_statistic(asked: EstimandBuilder, regression: Regression, family: str) -> tuple[Statistic, Matrix]:
    """Return a regression's template and model matrix, on a builder that is complete in its variables."""
    sample, left, purpose = asked.sample, regression.left, "the regression"
    family = checked_family(family)
    law = FAMILIES[family]
    dependent = asked.numbers(left, purpose)
    require_regressable(sample, left.text, dependent, asked.informants, family)
    matrix = build_matrix(regression.terms, sample.table, lambda _: asked.rows, purpose)
    matrix = without_empty_cells(matrix, np.flatnonzero(asked.rows))
    scaling = sample.scaling(matrix, np.flatnonzero(asked.rows), purpose)

    # In units of its own spread, so that the solver's tolerance means the same for any variable.
    unit = float(dependent.std()) if law == NORMAL else 1.0
    mass = sample.mass[asked.informants]
    intercept = law.link(np.average(dependent / unit, weights=mass))
    offset = None
    if regression.offset is not None:
        intercept -= np.average(asked.numbers(regression.offset, purpose) / unit, weights=mass)
        offset = gaps.filled(templates.numbers(regression.offset, unit=unit), asked.gap)
    start = intercept * (mass / mass.sum() @ matrix.standardised(scaling, np.flatnonzero(asked.informants)))

    aliased = None if asked.labels is None else aliased_in_domains(matrix, scaling.centre, asked.codes, asked.domains)
    terms = templates.terms(matrix.coding, scaling)
    terms = gaps.filled(templates.by_level(terms) if matrix.coding.pieces else terms, asked.gap)
    fields = terms, law, start, unit * scaling.matrix, offset, aliased
    statistic = asked.statistic(Coefficients, left, *fields, values=templates.numbers(left, unit=unit))
    return statistic, matrix
