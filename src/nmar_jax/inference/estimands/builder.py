"""From what the user asks for, in column names and formulas, to templates of the statistics in `core`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.augmented_statistics import Augmented
from nmar_jax.core.distributions.families import BERNOULLI, FAMILIES, NORMAL
from nmar_jax.core.imputed_statistics import VIEWS, Imputing
from nmar_jax.core.statistics import (
    Coefficients,
    Estimand,
    InverseProbability,
    Proportions,
    Quantiles,
    Statistic,
    Totals,
)
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.formulas.matrices import build_matrix, parse_equation
from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Column, as_numbers, combinations
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, listing, require_choice
from nmar_jax.models.base import Prepared

By = str | Sequence[str] | None

_FAMILY_ALIASES = {"gaussian": "normal", "binomial": "bernoulli"}

_OFFERED_BY = {
    "weighting": "Calibration, EmpiricalLikelihood or RespondentsLikelihood",
    "imputation": "RespondentsLikelihood, SelectionModel or Heckman",
    "imputed_covariates": "RespondentsLikelihood",
    "prediction": "PseudoLikelihood or RespondentsLikelihood",
    "inverse_probability": "RespondentsEL",
    "augmented": "AugmentedWeighting or DoublyRobust",
}

_VIEWS = VIEWS | {"augmented": "everyone"}


def _sorting(rows: Rows, values: Array, domain: Array) -> Array:
    return rows.xp.lexsort((values, domain))


def has_mean(sample: Sample, prepared: Prepared) -> bool:
    """Whether the outcome's mean can be computed unasked. Asking for one that cannot be gives the reason."""
    if not sample.outcome_is_numeric or not prepared.estimators:
        return False
    try:
        asked = EstimandBuilder(sample, prepared)
        asked.numbers(asked.expression(None))
    except DataError:
        return False
    return True


class EstimandBuilder:
    """Builds the templates of statistics for one of a model's estimators, within the domains that `by` defines."""

    def __init__(self, sample: Sample, prepared: Prepared, by: By = None, estimator: str | None = None) -> None:
        if not prepared.estimators:
            raise NmarError("This model has parameters alone. For population quantities, give it probability=.")
        self.sample, self.prepared, self.estimator = sample, prepared, estimator or prepared.estimators[0]
        require_choice("estimator", self.estimator, _OFFERED_BY)
        if self.estimator not in prepared.estimators:
            raise NmarError(
                f"This model has no estimator {self.estimator!r}. Choose from {listing(prepared.estimators)}, or fit "
                f"{_OFFERED_BY[self.estimator]}."
            )
        self.imputes = self.estimator in _VIEWS
        self.rows = sample.responding
        """Those whose covariates are used."""
        if self.imputes and _VIEWS[self.estimator] != "respondents":
            sample.require_every_unit(f"The estimator {self.estimator!r}", "estimator='imputed_covariates'")
            self.rows = sample.active
            assert prepared.law is not None
            imputed = self.rows & ~(sample.answered & (self.estimator == "imputation"))
            try:
                prepared.law.require_on(sample.table, imputed)
            except DataError as error:
                other = " Or pass estimator='weighting', which uses the respondents alone."
                raise DataError(f"{error}{other * ('weighting' in prepared.estimators)}") from None
        self.labels: pd.Index | None = None
        """None for the whole population."""
        self.domain = templates.ZERO
        if names := list(by) if isinstance(by, list | tuple) else [] if by is None else [cast(str, by)]:
            self._read_domains(names)

    def _read_domains(self, names: list[str]) -> None:
        """Domains without any row to estimate them from are kept, so that their lack of an estimate shows."""
        law = self.prepared.law
        if len(names) == 1 and isinstance(names[0], str) and law is not None and names[0] in law.domains:
            labels, self.codes, self.domain = law.domains[names[0]]
            self.labels = labels.set_names(names)
            return
        sample, expressions = self.sample, [self.expression(name) for name in names]
        self._refuse_outcome(expressions, "domains")
        columns = [self._labels(expression, "by=") for expression in expressions]
        labelled = sample.active & ~np.any([column.isna() for column in columns], axis=0)
        codes, labels = combinations([column[labelled] for column in columns])
        self.labels, self.domain = labels.set_names(names), templates.groups(expressions, labels)
        self.codes = np.full(len(labelled), -1)
        self.codes[self.rows] = codes[self.rows[labelled]]

    def _refuse_outcome(self, expressions: list[Expression], role: str) -> None:
        if self.imputes and any(self.sample.outcome in expression.variables for expression in expressions):
            raise NmarError(
                f"An estimator that imputes cannot use the outcome in {role}. Analyse the frames from impute(), or "
                "use a weighting model such as Calibration."
            )

    @property
    def domains(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def index(self, within: pd.Index | None) -> pd.Index | None:
        """Labels for a statistic that has the entries `within` in each domain."""
        if self.labels is None or within is None:
            return within if self.labels is None else self.labels
        outer = self.labels.repeat(len(within))
        inner = within[np.tile(np.arange(len(within)), self.domains)]
        return pd.MultiIndex.from_arrays([*map(outer.get_level_values, range(outer.nlevels)), inner])

    def expression(self, of: str | None) -> Expression:
        return parse_expression(self.sample.outcome if of is None else of, self.sample.table)

    def _checked(self, expression: Expression, purpose: str) -> Column:
        sample = self.sample
        if sample.outcome not in expression.variables:
            return expression.on(sample.table, self.rows, purpose)
        sample.require_columns(expression.variables, self.rows, purpose)
        return expression.on(sample.table, sample.responding, purpose)

    def _labels(self, expression: Expression, purpose: str) -> pd.Categorical:
        values, table = self._checked(expression, purpose), self.sample.table
        return table.categories(expression.text) if expression.text in table.names else pd.Categorical(values)

    def numbers(self, expression: Expression, purpose: str = "the estimate") -> np.ndarray:
        """On the respondents."""
        return as_numbers(self._checked(expression, purpose), expression.text)[self.sample.respondents]

    def statistic(
        self, kind: type[Estimand], expression: Expression, *more: Any, values: Array | None = None
    ) -> Statistic:
        """The template of an estimand of an expression, or of `values` derived from it."""
        if values is None:
            self.numbers(expression)
            values = templates.numbers(expression)
        estimand = kind(values, self.domain, self.domains, *more)
        if not self.imputes:
            return templates.on(
                "respondents", estimand if self.estimator == "weighting" else InverseProbability(estimand)
            )
        outcome, view = self.sample.outcome, _VIEWS[self.estimator]
        assert self.prepared.law is not None
        imputed = estimand if kind is not Quantiles else replace(estimand, order=None)  # type: ignore[call-arg]
        if outcome in expression.variables:
            imputed = replace(imputed, values=templates.at_outcome(values, [expression], outcome))
        imputing = Imputing(
            templates.on("respondents", estimand),
            templates.on(view, imputed),
            templates.on(view, self.prepared.law.arrays),
            templates.ABSENT,
            self.estimator,
            smooth=expression.is_smooth and kind in (Estimand, Totals, Coefficients),
            is_outcome=expression.text == outcome and kind in (Estimand, Totals),
        )
        return Augmented(imputing) if self.estimator == "augmented" else imputing

    def proportions(self, of: str | None) -> tuple[Statistic, pd.Index]:
        """With an entry for each level that is seen."""
        expression = self.expression(of)
        seen = self.sample.responding if self.sample.outcome in expression.variables else self.rows
        _, levels = combinations([self._labels(expression, "the proportions")[seen]])
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"{expression.text!r} has {len(levels):,} distinct values, too many for proportions. Use quantile."
            )
        codes = templates.groups([expression], levels)
        return self.statistic(Proportions, expression, len(levels), values=codes), levels.rename(expression.text)

    def quantiles(self, expression: Expression, probabilities: np.ndarray) -> Statistic:
        order = templates.derive(_sorting, templates.numbers(expression), self.domain)
        by_domain = np.broadcast_to(probabilities, (self.domains, probabilities.shape[-1]))
        return self.statistic(Quantiles, expression, order, by_domain)

    def coefficients(self, formula: str, family: str) -> tuple[Statistic, pd.Index]:
        require_choice("family", family, [*FAMILIES, *_FAMILY_ALIASES])
        sample, law = self.sample, FAMILIES[_FAMILY_ALIASES.get(family, family)]
        left, terms = parse_equation(formula, sample.table, "formula")
        self._refuse_outcome([factor for term in terms for factor in term.factors], "a regression's terms")
        dependent, mass = self.numbers(left, "the regression"), sample.mass[sample.respondents]
        # Only the mean is modelled, so shares and fractional counts are allowed.
        if law == BERNOULLI:
            sample.require_support(left.text, family, "between 0 and 1", (dependent >= 0) & (dependent <= 1))
        elif family == "poisson":
            sample.require_support(left.text, family, "at least zero", dependent >= 0)
        else:
            sample.require_support(left.text, family, law.support, law.admits(dependent))
        if np.ptp(dependent) == 0:
            raise DataError(f"{left.text!r} is the same for every respondent, so there is nothing to regress.")

        matrix = build_matrix(terms, sample.table, lambda term: self.rows, "the regression")
        scaling = sample.scaling(matrix, np.flatnonzero(self.rows), "the regression")
        columns = scaling.apply(matrix.values[sample.respondents])
        # In units of its own spread, so that the solver's tolerance means the same for any variable.
        unit = float(dependent.std()) if law == NORMAL else 1.0
        start = law.link(np.average(dependent / unit, weights=mass)) * np.average(columns, axis=0, weights=mass)
        more = (templates.terms(matrix.coding, scaling), law, start, unit * scaling.matrix)
        statistic = self.statistic(Coefficients, left, *more, values=templates.numbers(left, unit=unit))
        return statistic, pd.Index(matrix.names, name="term")
