"""From what the user asks for, in column names and formulas, to templates of the statistics in `core`."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.augmented_statistics import Augmented
from nmar_jax.core.distributions.families import BERNOULLI
from nmar_jax.core.imputed_statistics import VIEWS, FinitePopulation, Imputing, Raked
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
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.formulas.transforms import Estimated
from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Column, as_numbers, combinations
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, listing, require_choice
from nmar_jax.inference.estimands import gaps
from nmar_jax.inference.estimands.congeniality import BeyondModelError, Shortfall, imputation_model
from nmar_jax.inference.estimands.poles import has_pole
from nmar_jax.inference.estimands.regressions import read_regression
from nmar_jax.inference.estimands.summaries import plugged_in
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.outcome import back_in

By = str | Sequence[str] | None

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

_LINEAR = (Estimand, Totals, Coefficients)
"""The estimands that need just the mean of each row's value."""


def _finite_population(rows: Rows, fractions: np.ndarray) -> FinitePopulation | None:
    """Only the survey's own rows have these fractions, and not those that are generated inside a program."""
    return FinitePopulation(rows.arrangement.multiplicity, fractions[rows.index]) if rows.xp is np else None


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
        asked.statistic(Estimand, asked.expression(None))
    except DataError:
        return False
    return True


class EstimandBuilder:
    """Builds the templates of statistics for one of a model's estimators, within the domains that `by` defines.

    If no estimator was named and the default imputes, a question beyond its model goes to weights instead. So use the
    builders that `within` and `complete_in` return, whose estimator may differ.
    """

    def __init__(self, sample: Sample, prepared: Prepared, by: By = None, estimator: str | None = None) -> None:
        if not prepared.estimators:
            raise NmarError("This model has parameters alone. For population quantities, give it probability=.")
        self.sample, self.prepared, self._named = sample, prepared, estimator
        estimator = estimator or prepared.estimators[0]
        require_choice("estimator", estimator, _OFFERED_BY)
        if estimator not in prepared.estimators:
            raise NmarError(
                f"This model has no estimator {estimator!r}. Choose from {listing(prepared.estimators)}, or fit "
                f"{_OFFERED_BY[estimator]}."
            )
        self._begin(estimator)
        if self.imputes and _VIEWS[self.estimator] != "respondents":
            sample.require_every_unit(f"The estimator {self.estimator!r}", "estimator='imputed_covariates'")
            self.rows, self.codes = sample.active, np.where(sample.active, 0, -1)
            assert prepared.law is not None
            imputed = self.rows & ~(sample.answered & (self.estimator == "imputation"))
            try:
                prepared.law.require_on(sample.table, imputed)
            except DataError as error:
                other = " Or pass estimator='weighting', which uses the respondents alone."
                raise DataError(f"{error}{other * ('weighting' in prepared.estimators)}") from None
        self._model = imputation_model(sample, prepared)
        self._is_drawn = prepared.posterior is not None
        """Whether the data's outcomes are drawn from the model, as in a posterior's completed copies."""
        self._steps: list[Callable[[EstimandBuilder], None]] = [lambda builder: builder._read_domains(by)]  # noqa: SLF001
        """What has been asked so far, so that it can be asked again of another estimator."""
        self._read_domains(by)

    def _begin(self, estimator: str) -> None:
        self.estimator, self.imputes = estimator, estimator in _VIEWS
        self.rows = self.sample.responding
        """Those whose covariates are used."""
        self.labels: pd.Index | None = None
        """None for the whole population."""
        self.domain, self.codes = templates.ZERO, np.where(self.rows, 0, -1)
        self.dropna: bool | None = None
        """Whether rows with gaps are left out. None if the caller has no such option."""
        self.dropped = 0
        """How many of the rows that would be used have gaps."""
        self._gap: Array | None = None
        self._gappy: list[str] = []
        self._advice: str | None = None
        """Without `dropna`, the error for a gap. It waits until the question is known to have an answer with it."""
        self._by: list[Expression] = []
        self._read: list[Expression] | None = None
        """What `complete_in` has been given."""

    def _after(self, step: Callable[["EstimandBuilder"], None]) -> Self:
        other = copy.copy(self)
        other._steps = [*self._steps, step]  # noqa: SLF001
        try:
            step(other)
        except BeyondModelError:
            if self._named is not None or not self._has_weights:
                raise
            other._ask_again("weighting")  # noqa: SLF001
        return other

    def _ask_again(self, estimator: str) -> None:
        self._begin(estimator)
        for step in self._steps:
            step(self)

    def require_drawable(self) -> None:
        """Refuse a question that outcomes drawn from the model cannot answer, whatever the estimator."""
        other = copy.copy(self)
        other._is_drawn = True  # noqa: SLF001
        try:
            other._ask_again("weighting")  # noqa: SLF001
        except BeyondModelError:
            raise DataError(
                "These replicates draw outcomes from the model, which omits a domain, term or variable of this "
                "question. Use bootstrap() without kind=, or add that to outcome=."
            ) from None

    @property
    def _has_weights(self) -> bool:
        return self.imputes and (self.prepared.has_probabilities or bool(self._model and self._model.is_ignorable))

    @property
    def rakes(self) -> bool:
        """Whether it makes weights for a model that has none."""
        return self.estimator == "weighting" and not self.prepared.has_probabilities

    @property
    def _fills_in(self) -> bool:
        """Whether some units count with an outcome that comes from the model."""
        return self.imputes or self._is_drawn

    def _beyond_model(self, cause: str, remedy: str) -> BeyondModelError:
        if self._has_weights and self.dropna is not None:
            return BeyondModelError(f"{cause} {remedy}, or leave estimator= out, so that weights answer this.")
        return BeyondModelError(f"{cause} {remedy}{', or fit a model that weights' * (self.dropna is not None)}.")

    def within(self, by: By, dropna: bool) -> Self:
        """Give a builder for the whole population some domains, and say what `complete_in` is to do about gaps."""
        if not isinstance(dropna, bool | np.bool_):
            raise NmarError(f"dropna must be True or False, not {dropna!r}.")

        def step(builder: EstimandBuilder) -> None:
            builder.dropna = bool(dropna)
            builder._read_domains(by)

        return self._after(step)

    def complete_in(
        self,
        expressions: Sequence[Expression],
        purpose: str = "the estimate",
        *,
        terms: Sequence[Term] = (),
        as_levels: bool = False,
    ) -> Self:
        """Give the builder that can answer for these expressions, and whose domains leave out their gaps.

        A regression has `terms` as well. With `as_levels`, each value of an expression is to have its share.
        """

        def step(builder: EstimandBuilder) -> None:
            factors = [factor for term in terms for factor in term.factors]
            builder._refuse_outcome(factors, "a regression's terms")
            builder._leave_out_gaps([*expressions, *factors], purpose)
            builder._read = [*(builder._read or ()), *expressions, *factors]
            for shortfall in filter(None, builder._shortfalls(expressions, terms, as_levels)):
                raise builder._beyond_model(*shortfall)

        return self._after(step)

    def _leave_out_gaps(self, expressions: Sequence[Expression], purpose: str) -> None:
        if self.dropna is None:
            return
        sample, gap = self.sample, gaps.template(expressions, self.sample.outcome, self.imputes or not self.dropna)
        lacking = gaps.on_table(gap, sample.table)
        if (lacking & self.rows).any():
            name, missing = gaps.first_gap(expressions, sample, lacking & self.rows)
            cause = f"Column {name!r} is missing in {sample.table.rows(missing)}"
            if self._fills_in and self.estimator != "imputed_covariates" and gaps.go_with_nonresponse(gap, sample):
                raise self._beyond_model(
                    f"{cause}, most often for nonrespondents, and this estimator imputes only {sample.outcome!r}. The "
                    "units that have it do not stand for the others.",
                    "Make it the outcome of a fit of its own",
                )
            self._gappy = [*self._gappy, name]
            if not self.dropna and self._advice is None:
                self._advice = (
                    f"{cause}, where {purpose} needs it. Pass dropna=True to estimate for the units that have it, or "
                    "fill in those values."
                )
        elif not (self.dropna and (lacking & sample.active).any()):
            return
        self.dropped += int(np.sum(lacking & self.rows))
        self.rows, self.codes = self.rows & ~lacking, np.where(lacking, -1, self.codes)
        self.domain = gaps.filled(self.domain, gap, self.domains)
        self._gap = gap if self._gap is None else gaps.either(self._gap, gap)
        if not self.rows.any():
            texts = listing([expression.text for expression in expressions])
            raise DataError(f"No respondent has a value of {texts}, which leaves nothing for {purpose}. Fill them in.")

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
        self._by = expressions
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
            cause = f"An estimator that imputes cannot use the outcome in {role}."
            raise self._beyond_model(cause, "Analyse the frames from impute()")

    @property
    def imputes_continuously(self) -> bool:
        return self.imputes and self._model is not None and self._model.is_continuous

    def _shortfalls(
        self, expressions: Sequence[Expression], terms: Sequence[Term], as_levels: bool
    ) -> Iterator[Shortfall | None]:
        """Check whether the answer turns on something that the imputations know nothing of."""
        model, sample, outcome = self._model, self.sample, self.sample.outcome
        is_complete = sample.lists_every_unit and not len(sample.nonrespondents) and self.imputes
        # An augmented estimator corrects its imputations by weighted residuals.
        if model is None or not self._fills_in or self.estimator == "augmented" or is_complete:
            return
        law = self.prepared.law
        # Here even a variable that stands alone is tied to response only through the model.
        if law is not None and (self.estimator == "imputed_covariates" or self._is_drawn):
            yield model.check_variables(self._expressions, also=law.variables)
        if not any(outcome in one.variables for one in self._expressions):
            return
        yield from (model.check_values(one, as_levels) for one in expressions)
        # Only a posterior's copies can have the outcome in a domain or a term.
        others = [*self._by, *(factor for term in terms for factor in term.factors)]
        joint = [*expressions, *(one for one in others if outcome in one.variables)]
        if any(outcome in one.variables for one in joint):
            yield model.check_variables(joint)
        by = [one for one in self._by if outcome not in one.variables]
        yield model.check_domains(by, self._gappy, self.codes)
        yield model.check_terms(terms, by, self.codes)

    @property
    def _expressions(self) -> list[Expression]:
        return [*self._by, *(self._read or ())]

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
        return parse_expression(self.sample.outcome if of is None else of, self.sample.table, estimates=True)

    def _checked(self, expression: Expression, purpose: str) -> Column:
        sample = self.sample
        if sample.outcome not in expression.variables:
            return expression.on(sample.table, self.rows, purpose)
        if self.dropna is None:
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
        if self._read is None:
            return self.complete_in([expression]).statistic(kind, expression, *more, values=values)
        if self._advice is not None:
            raise DataError(self._advice)
        if values is None:
            self.numbers(expression)
            values = templates.numbers(expression)
        estimand = kind(self.filled(values), self.domain, self.domains, *more)
        if self.imputes:
            statistic = self._imputing(estimand, expression, values)
        elif self.rakes:
            assert self._model is not None
            statistic = Raked(templates.on("respondents", self._moving(estimand)), self._model.raking_terms())
        else:
            weighted = self._moving(estimand)
            statistic = templates.on(
                "respondents", weighted if self.estimator == "weighting" else InverseProbability(weighted)
            )
        if not self._estimated:
            return statistic
        if self.dropna is None:
            raise NmarError(
                "This analysis cannot estimate a mean or quantile inside an expression. For "
                f"{self._estimated[0].label!r}, get the value from the fit's mean() or quantile(), and write it."
            )
        whole = EstimandBuilder(self.sample, self.prepared, None, self._named).within(None, dropna=True)
        if whole.estimator != self.estimator:
            whole._ask_again(self.estimator)  # noqa: SLF001
        is_smooth = kind in _LINEAR and not self._by and all(one.is_smooth for one in self._read)
        return plugged_in(statistic, self._estimated, whole, is_smooth)

    @property
    def _estimated(self) -> list[Estimated]:
        return [summary for expression in self._expressions for summary in expression.estimated]

    def _moving(self, estimand: Estimand) -> Estimand:
        """Let the fields that are read from the rows follow the estimates of any summaries."""
        if not self._estimated:
            return estimand
        names = ["values", "order", "terms", "offset", *["domain"] * bool(self._by or self._gap is not None)]
        fields = {name: getattr(estimand, name) for name in names if hasattr(estimand, name)}
        return replace(estimand, moving=templates.at_estimates(fields, self._expressions))

    @property
    def _population(self) -> FinitePopulation | None:
        """The correction for a model to which the design does not apply its fpc."""
        fractions, is_uncorrected = self.sample.fractions, self.prepared.problem.system.correction is Correction.NONE
        if fractions is None or not is_uncorrected or self.estimator not in ("imputation", "prediction"):
            return None
        return templates.on("everyone", templates.derive(_finite_population, fractions))

    def _imputing(self, estimand: Estimand, expression: Expression, values: Array) -> Statistic:
        outcome, view, kind, law = self.sample.outcome, self.view, type(estimand), self.prepared.law
        assert law is not None
        imputed = estimand if kind is not Quantiles else replace(estimand, order=None)  # type: ignore[call-arg]
        is_unbounded = kind in _LINEAR and not expression.is_logical
        if outcome in expression.variables:
            if is_unbounded and has_pole(expression, law, self.sample, self.rows):
                raise DataError(self.why_undefined)
            at_outcome = templates.at_outcome(values, [expression], outcome)
            imputed = replace(imputed, values=at_outcome if self._gap is None else gaps.Masked(at_outcome, self._gap))
        imputing = Imputing(
            templates.on("respondents", self._moving(estimand)),
            templates.on(view, self._moving(imputed)),
            templates.on(view, law.arrays),
            None if view == "everyone" else templates.ABSENT,
            self.estimator,
            smooth=expression.is_smooth and kind in _LINEAR,
            is_outcome=expression.text == outcome and kind in (Estimand, Totals),
            is_unbounded=is_unbounded,
            population=self._population,
        )
        return Augmented(imputing) if self.estimator == "augmented" else imputing

    @property
    def why_undefined(self) -> str:
        """Say why a statistic may come out as NaN although it has rows, and what to do."""
        if self.rakes:
            return (
                "The outcome model omits a variable of this question, and no weights can answer it, since the "
                "respondents' covariates do not cover the nonrespondents'. Add that variable to outcome=."
            )
        if not self._fills_in:
            return "The quantity is undefined at the fit's estimate of a mean or quantile in it. Ask for another."
        weighting = " Or pass estimator='weighting'." * (self.imputes and self.prepared.has_probabilities)
        return (
            "The quantity is undefined at some values that the model imputes, as a log is at a negative one, or is so "
            "large at some that it has no finite mean. Model the outcome on a scale that rules those out, or ask for "
            f"a quantile of the outcome itself.{weighting}"
        )

    def proportions(self, of: str | None) -> tuple[Statistic, pd.Index]:
        """With an entry for each level that is seen."""
        expression = self.expression(of)
        seen = self.informants if self.sample.outcome in expression.variables else self.rows
        labels = self._labels(expression, "the proportions")
        _, levels = combinations([labels[seen]])
        if expression.estimated:
            # Which levels are seen depends on the estimates.
            levels = pd.Index([0.0, 1.0]) if expression.is_logical else labels.categories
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
        """Give a regression's template, and the names of its coefficients."""
        return read_regression(self, formula).statistic(family)

    def filled(self, values: Array) -> Array:
        """Give a template zeros in the rows that are left out for a gap."""
        return gaps.filled(values, self._gap)
