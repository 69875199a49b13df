"""From what the user asks for, in column names and formulas, to templates of the statistics in `core`."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.augmented_statistics import Augmented
from nmar_jax.core.distributions.families import BERNOULLI, FAMILIES, NORMAL
from nmar_jax.core.imputed_statistics import VIEWS, Imputing
from nmar_jax.core.statistics import (
    Coefficients,
    Contrast,
    Estimand,
    InverseProbability,
    Proportions,
    Quantiles,
    Ratio,
    Statistic,
    Totals,
)
from nmar_jax.core.system import Correction
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.formulas.matrices import build_matrix, parse_equation
from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Column, as_numbers, combinations
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, listing, require_choice
from nmar_jax.inference.estimands import gaps
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.outcome import back_in

By = str | Sequence[str] | None

_FAMILY_ALIASES = {"gaussian": "normal", "binomial": "bernoulli"}

_WITHOUT_BY = " To compare domains, name their column in by=."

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


def _read_contrast(coefficients: object, levels: pd.Index, hint: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions among the levels of the coefficients that are not zero, and those coefficients."""
    given = dict(coefficients) if isinstance(coefficients, Mapping | pd.Series) else {}
    if not all(isinstance(value, Real) and math.isfinite(value) for value in given.values()) or not any(given.values()):
        raise NmarError(
            "A contrast maps levels to finite coefficients, not all zero, as in {'north': 1, 'south': -1}. "
            f"Got {coefficients!r}."
        )
    position = {level: place for place, level in enumerate(levels)}
    if unknown := [level for level in given if level not in position]:
        names = " and ".join(map(repr, levels.names))
        raise DataError(
            f"The contrast names {listing(unknown)}, which is no level of {names}. "
            f"Choose from {listing(levels, 12)}.{hint}"
        )
    used = {position[level]: float(value) for level, value in given.items() if value}
    return np.array(list(used)), np.array(list(used.values()))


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
        self.domain, self.codes = templates.ZERO, np.where(self.rows, 0, -1)
        self.dropna: bool | None = None
        """Whether rows with gaps are left out. None if the caller has no such option."""
        self.dropped = 0
        """How many of the rows that would be used have gaps."""
        self._gap: Array | None = None
        self._read_domains(by)

    def within(self, by: By, dropna: bool) -> Self:
        """Give a builder for the whole population some domains, and say what `complete_in` is to do about gaps."""
        if not isinstance(dropna, bool | np.bool_):
            raise NmarError(f"dropna must be True or False, not {dropna!r}.")
        other = copy.copy(self)
        other.dropna = bool(dropna)
        other._read_domains(by)  # noqa: SLF001
        return other

    def complete_in(self, expressions: Sequence[Expression], purpose: str = "the estimate") -> Self:
        """Give the builder whose domains leave out the rows that lack a value of these expressions, under `dropna`."""
        other = copy.copy(self)
        other._leave_out_gaps(expressions, purpose)  # noqa: SLF001
        return other

    def _leave_out_gaps(self, expressions: Sequence[Expression], purpose: str) -> None:
        if self.dropna is None:
            return
        sample, gap = self.sample, gaps.template(expressions, self.sample.outcome, self._needs_every_column)
        lacking = gaps.on_table(gap, sample.table)
        if not self.dropna:
            gaps.refuse(expressions, sample, lacking & self.rows, purpose)
        elif (lacking & sample.active).any():
            self.dropped += int(np.sum(lacking & self.rows))
            self.rows, self.codes = self.rows & ~lacking, np.where(lacking, -1, self.codes)
            self.domain = gaps.filled(self.domain, gap, self.domains)
            self._gap = gap if self._gap is None else gaps.either(self._gap, gap)
            if not self.rows.any():
                texts = listing([expression.text for expression in expressions])
                raise DataError(f"No respondent has a value of {texts}, so dropna=True leaves nothing for {purpose}.")

    @property
    def _needs_every_column(self) -> bool:
        """Whether an expression in the outcome must be computable whatever value the outcome takes."""
        return self.imputes or not self.dropna

    def _read_domains(self, by: By) -> None:
        """Domains without any row to estimate them from are kept, so that their lack of an estimate shows."""
        if not (names := list(by) if isinstance(by, list | tuple) else [] if by is None else [cast(str, by)]):
            return
        law = self.prepared.law
        if len(names) == 1 and isinstance(names[0], str) and law is not None and names[0] in law.domains:
            labels, self.codes, self.domain = law.domains[names[0]]
            self.labels = labels.set_names(names)
            return
        sample, expressions = self.sample, [self.expression(name) for name in names]
        self._refuse_outcome(expressions, "domains")
        self._leave_out_gaps(expressions, "by=")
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
    def view(self) -> str:
        """The rows on which an estimator that imputes evaluates the model's law."""
        # An fpc spares the effect of responding, which for a model without weights is the value less its imputation.
        if self.prepared.problem.system.correction is Correction.SAMPLING and not self.prepared.has_probabilities:
            return "everyone"
        return _VIEWS[self.estimator]

    @property
    def domains(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def informants(self) -> np.ndarray:
        """Mark the respondents that are used."""
        return self.sample.responding & self.rows

    @property
    def empty(self) -> np.ndarray:
        """Mark the domains that have no row to estimate them from."""
        return np.bincount(self.codes[self.codes >= 0], minlength=self.domains) == 0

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
        if self._needs_every_column:
            sample.require_columns(expression.variables, self.rows, purpose)
        return expression.on(sample.table, self.informants, purpose)

    def _labels(self, expression: Expression, purpose: str) -> pd.Categorical:
        values, table = self._checked(expression, purpose), self.sample.table
        return table.categories(expression.text) if expression.text in table.names else pd.Categorical(values)

    def numbers(self, expression: Expression, purpose: str = "the estimate") -> np.ndarray:
        """On the respondents that are used."""
        return as_numbers(self._checked(expression, purpose), expression.text)[self.informants]

    def is_indicator(self, expression: Expression) -> bool:
        """Whether an expression is 0 or 1 on every row that is used, and at every outcome that may be imputed."""
        outcome = self.sample.outcome
        if self.imputes and outcome in expression.variables and not expression.is_logical:
            assert self.prepared.law is not None
            back = back_in(self.prepared.law.arrays)
            if back is None or back.family != BERNOULLI or expression.variables != [outcome]:
                return False
        values = as_numbers(self._checked(expression, "the estimate"), expression.text)
        return bool(np.isin(values[self.informants if outcome in expression.variables else self.rows], (0, 1)).all())

    def statistic(
        self, kind: type[Estimand], expression: Expression, *more: Any, values: Array | None = None
    ) -> Statistic:
        """The template of an estimand of an expression, or of `values` derived from it."""
        if values is None:
            self.numbers(expression)
            values = templates.numbers(expression)
        estimand = kind(gaps.filled(values, self._gap), self.domain, self.domains, *more)
        if not self.imputes:
            return templates.on(
                "respondents", estimand if self.estimator == "weighting" else InverseProbability(estimand)
            )
        outcome, view = self.sample.outcome, self.view
        assert self.prepared.law is not None
        imputed = estimand if kind is not Quantiles else replace(estimand, order=None)  # type: ignore[call-arg]
        if outcome in expression.variables:
            at_outcome = templates.at_outcome(values, [expression], outcome)
            imputed = replace(imputed, values=at_outcome if self._gap is None else gaps.Masked(at_outcome, self._gap))
        imputing = Imputing(
            templates.on("respondents", estimand),
            templates.on(view, imputed),
            templates.on(view, self.prepared.law.arrays),
            None if view == "everyone" else templates.ABSENT,
            self.estimator,
            smooth=expression.is_smooth and kind in (Estimand, Totals, Coefficients),
            is_outcome=expression.text == outcome and kind in (Estimand, Totals),
        )
        return Augmented(imputing) if self.estimator == "augmented" else imputing

    def proportions(self, of: str | None) -> tuple[Statistic, pd.Index]:
        """With an entry for each level that is seen."""
        expression = self.expression(of)
        seen = self.informants if self.sample.outcome in expression.variables else self.rows
        _, levels = combinations([self._labels(expression, "the proportions")[seen]])
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"{expression.text!r} has {len(levels):,} distinct values, too many for proportions. Use quantile."
            )
        codes = templates.groups([expression], levels)
        return self.statistic(Proportions, expression, len(levels), values=codes), levels.rename(expression.text)

    def ratio(self, numerator: str, denominator: str) -> Ratio:
        """One total over another, with an entry for each domain."""
        return Ratio(*(self.statistic(Totals, self.expression(text), False) for text in (numerator, denominator)))

    def contrast(self, coefficients: Mapping[Hashable, float], of: str | None, estimand: str = "mean") -> Contrast:
        """One entry, which combines the domains' means or totals, or without domains the shares of `of`'s levels."""
        require_choice("estimand", estimand, ("mean", "total"))
        expression = self.expression(of)
        if self.labels is not None:
            kind, *more = (Estimand,) if estimand == "mean" else (Totals, False)
            statistic, levels = self.statistic(kind, expression, *more), self.labels
        elif estimand == "total" or len(self._labels(expression, "the contrast").categories) > MOST_LEVELS:
            raise NmarError("This contrast needs by=, the column whose levels it compares, as in by='region'.")
        else:
            statistic, levels = self.proportions(of)
        positions, values = _read_contrast(coefficients, levels, "" if self.labels is not None else _WITHOUT_BY)
        if self.labels is not None and (empty := positions[self.empty[positions]]).size:
            raise DataError(f"No respondent is in the domain {listing(levels[empty])}. Leave it out of the contrast.")
        return Contrast(statistic, positions, values)

    def quantiles(self, expression: Expression, probabilities: np.ndarray) -> Statistic:
        order = templates.derive(_sorting, templates.numbers(expression), self.domain)
        by_domain = np.broadcast_to(probabilities, (self.domains, probabilities.shape[-1]))
        return self.statistic(Quantiles, expression, order, by_domain)

    def coefficients(self, formula: str, family: str) -> tuple[Statistic, pd.Index]:
        require_choice("family", family, [*FAMILIES, *_FAMILY_ALIASES])
        sample, law = self.sample, FAMILIES[_FAMILY_ALIASES.get(family, family)]
        left, terms = parse_equation(formula, sample.table, "formula")
        self._refuse_outcome([factor for term in terms for factor in term.factors], "a regression's terms")
        used = self.informants
        dependent, mass = self.numbers(left, "the regression"), sample.mass[used]
        # Only the mean is modelled, so shares and fractional counts are allowed.
        if law == BERNOULLI:
            sample.require_support(left.text, family, "between 0 and 1", (dependent >= 0) & (dependent <= 1), used)
        elif family == "poisson":
            sample.require_support(left.text, family, "at least zero", dependent >= 0, used)
        else:
            sample.require_support(left.text, family, law.support, law.admits(dependent), used)
        if not len(dependent) or np.ptp(dependent) == 0:
            raise DataError(f"{left.text!r} is the same for every respondent, so there is nothing to regress.")

        matrix = build_matrix(terms, sample.table, lambda term: self.rows, "the regression")
        scaling = sample.scaling(matrix, np.flatnonzero(self.rows), "the regression")
        columns = scaling.apply(matrix.values[used])
        # In units of its own spread, so that the solver's tolerance means the same for any variable.
        unit = float(dependent.std()) if law == NORMAL else 1.0
        start = law.link(np.average(dependent / unit, weights=mass)) * np.average(columns, axis=0, weights=mass)
        more = (gaps.filled(templates.terms(matrix.coding, scaling), self._gap), law, start, unit * scaling.matrix)
        statistic = self.statistic(Coefficients, left, *more, values=templates.numbers(left, unit=unit))
        return statistic, pd.Index(matrix.names, name="term")
