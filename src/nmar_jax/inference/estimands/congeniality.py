"""Checks that a question needs nothing which the imputation model omits: congeniality, in Meng's (1994) sense.

Imputed from a model without the region, every region's nonrespondents look alike, and so pull its mean to the overall
one. That is so even if the model is true.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import linalg

from nmar_jax.core.distributions.families import Continuous
from nmar_jax.core.sums.cross_products import gram, totals_by_level
from nmar_jax.core.sums.rows import on_rows
from nmar_jax.core.sums.terms import Block, Levels, as_terms, turned
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, column_expression, parse_expression
from nmar_jax.data.formulas.matrices import INTERCEPT, Term, build_matrix
from nmar_jax.data.formulas.parsing import written
from nmar_jax.data.formulas.span import SINGULAR, dependent_columns, orthonormal
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded
from nmar_jax.errors import DataError, listing
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.outcome import Predictors, back_in

COARSE = 0.05
"""An outcome is coarse if two respondents have the same value with at least this chance."""


class BeyondModelError(DataError):
    """An estimator that imputes cannot answer this question, though one that weights could."""


class Shortfall(NamedTuple):
    """Why a model's imputations cannot answer a question, and what would let them."""

    cause: str
    remedy: str


def _variables(expressions: Iterable[Expression]) -> set[str]:
    return {name for expression in expressions for name in expression.variables}


def _omission(what: str, terms: str) -> Shortfall:
    cause = f"The outcome model omits {what}, so imputing from it would pull the estimate toward no difference."
    return Shortfall(cause, f"Add {terms} to outcome=")


@dataclass(frozen=True)
class ImputationModel:
    """What an outcome is imputed from. Each `check` returns a shortfall, or None if all is well."""

    sample: Sample
    terms: list[Term]
    predictors: Predictors | None
    on_left: list[str]
    """The variables of the outcome model's left side."""
    is_continuous: bool = False

    @property
    def groups(self) -> tuple[str, ...]:
        return () if self.predictors is None else self.predictors.groups

    @property
    def is_ignorable(self) -> bool:
        return self.predictors is not None and self.predictors.is_ignorable

    def check_variables(self, expressions: Sequence[Expression], also: Iterable[str] = ()) -> Shortfall | None:
        """Check that the model has each variable of some expressions in some form, unless it is among `also`."""
        known = _variables(factor for term in self.terms for factor in term.factors)
        unknown = sorted(_variables(expressions) - known - {*self.groups, *self.on_left, *also})
        if not unknown:
            return None
        return _omission(listing(unknown), self._written(Term((column_expression(name),)) for name in unknown))

    def check_values(self, expression: Expression, as_levels: bool) -> Shortfall | None:
        """Check that an expression does not count units at single values, where a continuous law puts none."""
        outcome = self.sample.outcome
        if not self.is_continuous or outcome not in expression.variables:
            return None
        keeps_zeros = self.predictors is not None and self.predictors.keeps_zeros
        equates = any(not (keeps_zeros and value == 0) for value in expression.equates(outcome))
        if expression.is_smooth:
            counts_at_values = as_levels
        else:
            counts_at_values = equates or self._jumps_at_answers(expression, keeps_zeros)
        if not counts_at_values:
            return None
        return Shortfall(
            f"The model imputes values of {outcome!r} that no respondent has, so it cannot count the nonrespondents "
            "at a given value.",
            f"Ask for a range whose ends no respondent has, as in '{outcome} > 2.5'",
        )

    def _jumps_at_answers(self, expression: Expression, keeps_zeros: bool) -> bool:
        """Whether the outcome is coarse, and it matters if an end is counted, as between `y >= 4` and `y > 4`."""
        sample, rows = self.sample, self.sample.respondents
        answers = sample.table.numbers(sample.outcome)
        rows = rows[answers[rows] != 0] if keeps_zeros else rows
        sizes = np.bincount(np.unique(answers[rows], return_inverse=True)[1], sample.counts[rows])
        if sizes @ (sizes - 1) <= COARSE * sizes.sum() ** 2:
            return False
        if len(sizes) == 2 and self.is_ignorable:
            # A linear model of a yes or no gets its mean right, but not the share on either side of a cut.
            return True

        def nudged(step: float) -> np.ndarray:
            moved = answers[rows] + step * np.ptp(answers[rows])
            found = expression.without_coding.evaluate(
                lambda name: moved if name == sample.outcome else self._on(name, rows)
            )
            return np.nan_to_num(found.codes if isinstance(found, Coded) else found)

        below, above = nudged(-1e-10), nudged(1e-10)
        return bool(np.max(np.abs(above - below)) > 1e-4 * np.max(np.abs([below, above])))

    def check_domains(self, by: Sequence[Expression], gappy: Sequence[str], codes: np.ndarray) -> Shortfall | None:
        """Check domains, which leave out the units that lack the columns in `gappy`.

        If one term has all their variables, the model says what to expect in each, as age does for its bands.
        """
        wanted = _variables(by) - set(self.groups)
        has_all = any(wanted <= _variables(term.factors) for term in [INTERCEPT, *self.terms])
        if (has_all and not gappy) or self._spans(codes, np.ones(len(codes))):
            return None
        if not gappy:
            return _omission(f"the domains of {listing([one.text for one in by])}", self._crossed(by))
        crossed = ", crossed with by=" if by else ""
        return Shortfall(
            f"The outcome model does not tell the units that have {listing(gappy)} from the others, so imputing from "
            "it would pull their estimate toward everyone's.",
            f"Fill in those values, add to outcome= a column that marks those units{crossed}",
        )

    def check_terms(self, terms: Sequence[Term], by: Sequence[Expression], codes: np.ndarray) -> Shortfall | None:
        """Check that the model has each term of a regression, in each domain."""

        def beside_groups(factors: Sequence[Expression]) -> set[Expression]:
            return {factor for factor in factors if not _variables([factor]) <= set(self.groups)}

        own = [beside_groups(term.factors) for term in [INTERCEPT, *self.terms]]
        doubtful = [term for term in terms if term.factors and not term.uses(self.sample.outcome)]
        doubtful = [term for term in doubtful if beside_groups([*term.factors, *by]) not in own]
        if not doubtful:
            return None
        matrix = build_matrix(list(terms), self.sample.table, lambda _: codes >= 0, "the regression")
        rows = np.arange(matrix.length)

        def is_spanned(term: Term) -> bool:
            columns = (column for column, own in enumerate(matrix.terms) if own == term)
            return all(self._spans(codes, matrix.columns([column], rows)[:, 0]) for column in columns)

        lacking = [term for term in dict.fromkeys(matrix.terms) if term in doubtful and not is_spanned(term)]
        if not lacking:
            return None
        text = self._written(lacking)
        return _omission("terms of this regression", f"({text}) * {self._crossed(by)}" if by else text)

    def _written(self, terms: Iterable[Term]) -> str:
        return written(terms, self.sample.table)

    def _crossed(self, by: Sequence[Expression]) -> str:
        names = self.sample.table.names
        return " * ".join(f"factor({self._written([Term((one,))]) if one.text in names else one.text})" for one in by)

    def _on(self, name: str, rows: np.ndarray) -> object:
        return jax.tree.map(lambda column: column[rows], self.sample.table.traceable(name))

    @cached_property
    def _basis(self) -> tuple[np.ndarray, Block]:
        """The respondents who are modelled, and orthonormal columns that span the terms on them."""
        sample, rows = self.sample, self.sample.respondents
        matrix = self.predictors or sample.respondents_matrix(self.terms, "the outcome model")
        if matrix.coding.pieces:
            read = matrix.coding.reader(lambda name: self._on(name, rows), np)
            terms = matrix.coding.standardised(read, np, len(rows), orthonormal(matrix, rows, np.ones(len(rows))))
            kept = np.flatnonzero(np.isfinite(np.asarray(terms @ np.ones(terms.shape[1]))))
            terms = on_rows(terms, kept).unabsorbed()
            squares, axes = np.linalg.eigh(gram(np.ones(len(kept)), terms))
            spanned = squares > SINGULAR * len(kept)
            return rows[kept], turned(terms, axes[:, spanned] / np.sqrt(squares[spanned]))
        columns = matrix.coding.evaluate(lambda name: self._on(name, rows), np, rows.shape)
        known = np.isfinite(columns).all(axis=1)
        return rows[known], linalg.orth(columns[known] / np.maximum(np.abs(columns[known]).max(axis=0), 1e-300))

    def _spans(self, codes: np.ndarray, values: np.ndarray) -> bool:
        """Whether some values, within each domain and zero outside it, are a combination of the model's columns."""
        rows, basis = self._basis
        count = int(codes.max()) + 1
        domains = Levels(np.where(codes[rows] >= 0, codes[rows], count), None, count)
        values = np.where(codes[rows] >= 0, values[rows], 0.0)
        projected = totals_by_level(values, domains, as_terms(basis))
        return bool(np.all(np.sum(projected**2, axis=1) >= (1 - 1e-10) * domains.totals(values**2)))

    def raking_terms(self) -> Array:
        """Return the template of the standardised terms and groups, on which an ignorable model's response depends."""
        sample = self.sample
        groups = tuple(parse_expression(f"C(`{name}`)", sample.table) for name in self.groups)
        terms = list(dict.fromkeys([INTERCEPT, *self.terms, Term(groups)]))
        matrix = build_matrix(terms, sample.table, lambda _: sample.active, "the weights")
        rows, columns = np.flatnonzero(sample.active), np.arange(len(matrix.names))
        repeated = [column for column, _ in dependent_columns(matrix, rows, columns[1:].tolist())]
        matrix = matrix.select(np.setdiff1d(columns, repeated))
        scaling = sample.scaling(matrix, rows, "the weights")
        return templates.on("everyone", templates.by_level(templates.terms(matrix.coding, scaling)))


def imputation_model(sample: Sample, prepared: Prepared) -> ImputationModel | None:
    """Describe the model that a fit imputes from, if it has one. A user's own has no outcome model, but only terms."""
    law = prepared.law
    if law is None:
        is_posterior = prepared.posterior is not None and bool(prepared.covariates)
        terms = list(dict.fromkeys(prepared.covariates))
        return ImputationModel(sample, terms, None, [sample.outcome]) if is_posterior else None
    own = next((matrix for matrix in law.matrices if isinstance(matrix, Predictors)), None)
    terms = [term for matrix in (law.matrices if own is None else [own]) for term in matrix.terms]
    back = back_in(law.arrays)
    is_continuous = back is not None and isinstance(back.family, Continuous)
    return ImputationModel(sample, list(dict.fromkeys(terms)) or [INTERCEPT], own, law.left.variables, is_continuous)
