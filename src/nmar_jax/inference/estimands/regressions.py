"""A population's regression is read here from its formula, checked, and made into the template of its coefficients."""

import ast
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nmar_jax.core.distributions.families import BERNOULLI, FAMILIES, NORMAL
from nmar_jax.core.statistics import Coefficients, Statistic
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.matrices import Term, build_matrix, parse_equation
from nmar_jax.data.formulas.offsets import split_offsets
from nmar_jax.errors import DataError, require_choice
from nmar_jax.inference.estimands.aliasing import aliased_in_domains

if TYPE_CHECKING:
    from nmar_jax.inference.estimands.builder import EstimandBuilder

_FAMILY_ALIASES = {"gaussian": "normal", "binomial": "bernoulli"}


@dataclass(frozen=True)
class Regression:
    """This is a regression's formula, with the builder that can answer it."""

    asked: "EstimandBuilder"
    left: Expression
    terms: list[Term]
    offset: Expression | None

    def _dependent(self, family: str) -> np.ndarray:
        sample, used, name = self.asked.sample, self.asked.informants, self.left.text
        values, law = self.asked.numbers(self.left, "the regression"), FAMILIES[family]
        # Only the mean is modelled, so shares and fractional counts are allowed.
        if law == BERNOULLI:
            sample.require_support(name, family, "between 0 and 1", (values >= 0) & (values <= 1), used)
        elif family == "poisson":
            sample.require_support(name, family, "at least zero", values >= 0, used)
        else:
            sample.require_support(name, family, law.support, law.admits(values), used)
        if not len(values) or np.ptp(values) == 0:
            raise DataError(f"{name!r} is the same for every respondent, so there is nothing to regress.")
        return values

    def statistic(self, family: str) -> tuple[Statistic, pd.Index]:
        require_choice("family", family, [*FAMILIES, *_FAMILY_ALIASES])
        asked, sample, family = self.asked, self.asked.sample, _FAMILY_ALIASES.get(family, family)
        law, dependent, mass = FAMILIES[family], self._dependent(family), sample.mass[asked.informants]
        matrix = build_matrix(self.terms, sample.table, lambda _: asked.rows, "the regression")
        scaling = sample.scaling(matrix, np.flatnonzero(asked.rows), "the regression")

        # In units of its own spread, so that the solver's tolerance means the same for any variable.
        unit = float(dependent.std()) if law == NORMAL else 1.0
        level, offset = law.link(np.average(dependent / unit, weights=mass)), None
        if self.offset is not None:
            level -= np.average(asked.numbers(self.offset, "the regression") / unit, weights=mass)
            offset = asked.filled(templates.numbers(self.offset, unit=unit))
        start = level * np.average(scaling.apply(matrix.values[asked.informants]), axis=0, weights=mass)

        aliased = (
            None if asked.labels is None else aliased_in_domains(matrix, scaling.centre, asked.codes, asked.domains)
        )
        more = (
            asked.filled(templates.terms(matrix.coding, scaling)),
            law,
            start,
            unit * scaling.matrix,
            offset,
            aliased,
        )
        statistic = asked.statistic(Coefficients, self.left, *more, values=templates.numbers(self.left, unit=unit))
        return statistic, pd.Index(matrix.names, name="term")


def read_regression(asked: "EstimandBuilder", formula: str) -> Regression:
    table = asked.sample.table
    left, parsed = parse_equation(formula, table, "formula", estimates=True)
    terms, offsets = split_offsets(parsed, formula, table)
    if not terms:
        raise DataError(f"The regression {formula!r} has no coefficient to estimate. Add a term.")
    offset = None
    if offsets:
        total = reduce(lambda one, other: ast.BinOp(one, ast.Add(), other), (term.factors[0].tree for term in offsets))
        offset = Expression(" + ".join(term.name for term in offsets), total)
    plain = [Term((Expression(term.name.removeprefix("offset(")[:-1], term.factors[0].tree),)) for term in offsets]
    return Regression(asked.complete_in([left], "the regression", terms=terms + plain), left, terms, offset)
