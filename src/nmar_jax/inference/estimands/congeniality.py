"""An imputation knows only what its model has. This module finds what an estimand needs beyond that (Meng 1994).

Imputed from a model without the region, every region's nonrespondents look alike, and so pull its mean to the overall
one. That is so even if the model is true.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy import linalg, sparse

from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.formulas.matrices import INTERCEPT, Term, build_matrix
from nmar_jax.data.formulas.standardise import standardise
from nmar_jax.data.sample import Sample
from nmar_jax.errors import DataError
from nmar_jax.inference.estimands.aliasing import independent_columns
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.outcome import Predictors


class BeyondModelError(DataError):
    """An estimator that imputes cannot answer this question, though one that weights could."""


def _variables(expressions: Sequence[Expression]) -> set[str]:
    return {name for expression in expressions for name in expression.variables}


@dataclass(frozen=True)
class ImputationModel:
    """This says which variables an outcome is imputed from."""

    sample: Sample
    terms: list[Term]
    predictors: Predictors | None
    on_left: list[str]
    """The variables of the outcome model's left side."""

    @property
    def groups(self) -> tuple[str, ...]:
        return () if self.predictors is None else self.predictors.groups

    @property
    def imputes_any(self) -> bool:
        return (
            bool(len(self.sample.nonrespondents))
            or not self.sample.lists_every_unit
            or self.sample.table.observed is not None
        )

    def hits_a_value(self, expression: Expression, as_levels: bool) -> bool:
        """Whether an expression asks for the share at single values of the outcome, where a continuous law has none."""
        outcome, keeps_zeros = self.sample.outcome, self.predictors is not None and self.predictors.keeps_zeros
        if as_levels and outcome in expression.variables and expression.is_smooth:
            return True
        return any(not (keeps_zeros and value == 0) for value in expression.equates(outcome))

    def unknown(self, expressions: Sequence[Expression]) -> list[str]:
        """List the expressions' variables that the model does not have in any form."""
        known = _variables([factor for term in self.terms for factor in term.factors])
        return sorted(_variables(expressions) - known - {*self.groups, *self.on_left})

    def _beside_groups(self, factors: Sequence[Expression]) -> set[Expression]:
        return {factor for factor in factors if not _variables([factor]) <= set(self.groups)}

    def has_term(self, factors: Sequence[Expression]) -> bool:
        """Whether the model has the product of these factors, as they are written."""
        return self._beside_groups(factors) in [self._beside_groups(term.factors) for term in self.terms]

    def has_jointly(self, factors: Sequence[Expression]) -> bool:
        """Whether one term has all these factors' variables, so that the model says what to expect in each cell."""
        wanted = _variables(factors) - set(self.groups)
        return any(wanted <= _variables(term.factors) for term in [INTERCEPT, *self.terms])

    @cached_property
    def _basis(self) -> tuple[np.ndarray, np.ndarray]:
        """The respondents who are modelled, and orthonormal columns that span the terms on them."""
        sample, rows = self.sample, self.sample.respondents
        matrix = self.predictors or sample.respondents_matrix(self.terms, "the outcome model")
        columns = matrix.coding.evaluate(lambda name: _on(sample, name, rows), np, rows.shape)
        known = np.isfinite(columns).all(axis=1)
        return rows[known], linalg.orth(columns[known] / np.maximum(np.abs(columns[known]).max(axis=0), 1e-300))

    def spans(self, codes: np.ndarray, values: np.ndarray) -> bool:
        """Whether some values, within each domain and zero outside it, are a combination of the model's columns."""
        rows, basis = self._basis
        inside = np.flatnonzero(codes[rows] >= 0)
        parts = sparse.csr_array((values[rows][inside], (codes[rows][inside], inside)), (codes.max() + 1, len(rows)))
        return bool(np.all(np.sum((parts @ basis) ** 2, axis=1) >= (1 - 1e-10) * (parts**2).sum(axis=1)))

    @property
    def is_ignorable(self) -> bool:
        return self.predictors is not None and self.predictors.is_ignorable

    def raking_terms(self) -> Array:
        """Give the template of the standardised terms and groups, on which an ignorable model's response depends."""
        sample = self.sample
        groups = tuple(parse_expression(f"C(`{name}`)", sample.table) for name in self.groups)
        terms = list(dict.fromkeys([INTERCEPT, *self.terms, *[Term(groups)] * bool(groups)]))
        matrix = build_matrix(terms, sample.table, lambda _: sample.active, "the weights")
        kept = independent_columns(matrix.values[sample.active], range(len(matrix.names)))
        names = [matrix.names[column] for column in kept]
        scaling = standardise(matrix.values[sample.active][:, kept], sample.mass[sample.active], names, "the weights")
        return templates.on("everyone", templates.terms(matrix.coding.select(kept), scaling))


def _on(sample: Sample, name: str, rows: np.ndarray) -> object:
    return jax.tree.map(lambda column: column[rows], sample.table.traceable(name))


def imputation_model(sample: Sample, prepared: Prepared) -> ImputationModel | None:
    """Describe the model that a fit imputes from, if it has one. A user's own has no outcome model, but only terms."""
    if prepared.law is None:
        is_posterior = prepared.posterior is not None and bool(prepared.covariates)
        return ImputationModel(sample, prepared.covariates, None, [sample.outcome]) if is_posterior else None
    own = next((matrix for matrix in prepared.law.matrices if isinstance(matrix, Predictors)), None)
    terms = [term for matrix in (prepared.law.matrices if own is None else [own]) for term in matrix.terms]
    return ImputationModel(sample, list(dict.fromkeys(terms)) or [INTERCEPT], own, prepared.law.left.variables)
