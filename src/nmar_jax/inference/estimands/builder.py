"""From what the user asks for, in column names and formulas, to templates of the statistics in `core`."""

import ast
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.augmented_statistics import Augmented
from nmar_jax.core.distributions.families import BERNOULLI
from nmar_jax.core.functionals import Functional
from nmar_jax.core.imputed_statistics import VIEWS, FinitePopulation, Imputing, Raked
from nmar_jax.core.plug_in import SIDES, MeanSummary, PlugIn, QuantileSummaries, SlopedQuantiles, Summaries
from nmar_jax.core.statistics import (
    Coefficients,
    Estimand,
    InverseProbability,
    Proportions,
    Quantiles,
    Ratio,
    SharesBelow,
    Statistic,
    Totals,
)
from nmar_jax.core.system import Correction
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, column_expression, parse_expression
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.formulas.transforms import Estimated
from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Column, as_numbers, combinations
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, listing, require_choice
from nmar_jax.inference.estimands import gaps, summaries
from nmar_jax.inference.estimands.congeniality import BeyondModelError, Shortfall, imputation_model
from nmar_jax.inference.estimands.poles import has_pole
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.outcome import back_in

By = str | Sequence[str] | None

Estimator = Literal["weighting", "imputation", "imputed_covariates", "prediction", "inverse_probability", "augmented"]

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
    """Return the survey's sampling fractions, or None for rows that are generated inside a program."""
    return FinitePopulation(rows.arrangement.multiplicity, fractions[rows.index]) if rows.xp is np else None


def _sorting(rows: Rows, values: Array, domain: Array) -> Array:
    return rows.xp.lexsort((values, domain))


def has_mean(sample: Sample, prepared: Prepared) -> bool:
    """Whether the outcome's mean can be estimated. If not, `mean()` raises an error with the reason."""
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
        self.sample = sample
        self.prepared = prepared
        self._named = estimator
        """The estimator that the user asked for, if any."""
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
            self.rows = sample.active
            self.codes = np.where(sample.active, 0, -1)
            assert prepared.law is not None
            imputed = self.rows & ~(sample.answered & (self.estimator == "imputation"))
            try:
                prepared.law.require_on(sample.table, imputed)
            except DataError as error:
                remedy = " Or pass estimator='weighting', which uses the respondents alone."
                raise DataError(f"{error}{remedy if prepared.has_probabilities else ''}") from None
        self._model = imputation_model(sample, prepared)
        self._is_drawn = prepared.posterior is not None
        """Whether the data's outcomes are drawn from the model, as in a posterior's completed copies."""
        self._steps: list[Callable[[EstimandBuilder], None]] = [lambda builder: builder._read_domains(by)]  # noqa: SLF001
        """What has been asked so far, so that it can be asked again of another estimator."""
        self._read_domains(by)

    def _begin(self, estimator: str) -> None:
        """Start with the whole population, and with no question asked."""
        self.estimator = estimator
        self.imputes = estimator in _VIEWS
        self.rows = self.sample.responding
        """A mask of the rows whose covariates are used."""
        self.labels: pd.Index | None = None
        """The domains' labels, or None for the whole population."""
        self.domain = templates.ZERO
        """The template of each row's domain."""
        self.codes = np.where(self.rows, 0, -1)
        """The domain of each row of the table, or -1 if the row is not used."""
        self.dropna: bool | None = None
        """Whether rows with gaps are left out. None if the caller has no such option."""
        self.by: By = None
        """What defines the domains, as it was given."""
        self.dropped = 0
        """How many of the rows that would be used have gaps."""
        self.gap: Array | None = None
        """The template that marks the rows with gaps, if there are any."""
        self._gappy: list[str] = []
        self._gap_error: str | None = None
        """Without `dropna`, the error for a gap. It waits until the question is known to have an answer with it."""
        self._by: list[Expression] = []
        self._read: list[Expression] | None = None
        """What `complete_in` has been given."""

    def _after(self, step: Callable[["EstimandBuilder"], None]) -> Self:
        """Return a copy that has taken one more step, with weights if the imputation model cannot answer."""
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
        """Whether weights are made by raking, because the model has none."""
        return self.estimator == "weighting" and not self.prepared.has_probabilities

    @property
    def _fills_in(self) -> bool:
        """Whether some units count with an outcome that comes from the model."""
        return self.imputes or self._is_drawn

    def _beyond_model(self, cause: str, remedy: str) -> BeyondModelError:
        if self._has_weights and self.dropna is not None:
            return BeyondModelError(f"{cause} {remedy}, or leave estimator= out, so that weights answer this.")
        if self.dropna is not None:
            return BeyondModelError(f"{cause} {remedy}, or fit a model that weights.")
        return BeyondModelError(f"{cause} {remedy}.")

    def within(self, by: By, dropna: bool) -> Self:
        """Return a builder for the domains of `by`. `dropna` says what `complete_in` is to do about gaps."""
        if not isinstance(dropna, bool | np.bool_):
            raise NmarError(f"dropna must be True or False, not {dropna!r}.")

        def step(builder: EstimandBuilder) -> None:
            builder.dropna = bool(dropna)
            builder._read_domains(by)

        return self._after(step)

    def anew(self, by: By, estimator: str | None, dropna: bool | None) -> "EstimandBuilder":
        """Return a builder for another question. An estimator or a `dropna` of None is this one's."""
        # Once a posterior has completed the data, imputation is plain weighting.
        if estimator is None or (estimator == "imputation" and self.prepared.posterior is not None):
            estimator = self._named
        other = EstimandBuilder(self.sample, self.prepared, None, estimator)
        return other.within(by, bool(self.dropna) if dropna is None else dropna)

    def complete_in(
        self,
        expressions: Sequence[Expression],
        purpose: str = "the estimate",
        *,
        terms: Sequence[Term] = (),
        as_levels: bool = False,
    ) -> Self:
        """Return the builder that can answer for these expressions, and whose domains leave out their gaps.

        A regression has `terms` as well. With `as_levels`, each value of an expression is to have its share.
        """

        def step(builder: EstimandBuilder) -> None:
            factors = [factor for term in terms for factor in term.factors]
            builder._refuse_outcome(factors, "a regression's terms")
            builder._leave_out_gaps([*expressions, *factors], purpose)
            builder._read = [*(builder._read or ()), *expressions, *factors]
            for shortfall in builder._shortfalls(expressions, terms, as_levels):
                if shortfall is not None:
                    raise builder._beyond_model(*shortfall)

        return self._after(step)

    def _leave_out_gaps(self, expressions: Sequence[Expression], purpose: str) -> None:
        """Take the rows that lack a value of these expressions out of every domain."""
        if self.dropna is None:
            return
        sample = self.sample
        gap = gaps.template(expressions, sample.outcome, at_any_outcome=self.imputes or not self.dropna)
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
            if not self.dropna and self._gap_error is None:
                self._gap_error = (
                    f"{cause}, where {purpose} needs it. Pass dropna=True to estimate for the units that have it, or "
                    "fill in those values."
                )
        elif not (self.dropna and (lacking & sample.active).any()):
            return
        self.dropped += int(np.sum(lacking & self.rows))
        self.rows = self.rows & ~lacking
        self.codes = np.where(lacking, -1, self.codes)
        self.domain = gaps.filled(self.domain, gap, self.domains)
        self.gap = gap if self.gap is None else gaps.either(self.gap, gap)
        if not self.rows.any():
            texts = listing([expression.text for expression in expressions])
            raise DataError(f"No respondent has a value of {texts}, which leaves nothing for {purpose}. Fill them in.")

    def _read_domains(self, by: By) -> None:
        """Set the domains. Those without a row to estimate from are kept, so that their lack of an estimate shows."""
        names = list(by) if isinstance(by, list | tuple) else [cast(str, by)]
        if by is None or not names:
            return
        self.by = by
        law = self.prepared.law
        if len(names) == 1 and isinstance(names[0], str) and law is not None and names[0] in law.domains:
            labels, self.codes, self.domain = law.domains[names[0]]
            self.labels = labels.set_names(names)
            return
        sample = self.sample
        expressions = [self.expression(name) for name in names]
        self._by = expressions
        self._refuse_outcome(expressions, "domains")
        self._leave_out_gaps(expressions, "by=")
        columns = [self.categories(expression, "by=") for expression in expressions]
        labelled = sample.active & ~np.any([column.isna() for column in columns], axis=0)
        codes, labels = combinations([column[labelled] for column in columns])
        self.labels = labels.set_names(names)
        self.domain = templates.groups(expressions, labels)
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
        """Yield the result of each check that the answer needs nothing which the imputation model omits."""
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
        """A mask of the respondents that are used."""
        return self.sample.responding & self.rows

    @property
    def empty(self) -> np.ndarray:
        """A mask of the domains that have no row to estimate them from."""
        return np.bincount(self.codes[self.codes >= 0], minlength=self.domains) == 0

    def index(self, within: pd.Index | None) -> pd.Index | None:
        """Return the labels of a statistic that has the entries `within` in each domain."""
        if self.labels is None or within is None:
            return within if self.labels is None else self.labels
        outer = self.labels.repeat(len(within))
        inner = within[np.tile(np.arange(len(within)), self.domains)]
        return pd.MultiIndex.from_arrays([*map(outer.get_level_values, range(outer.nlevels)), inner])

    def expression(self, of: str | None) -> Expression:
        """Parse an expression, which by default is the outcome."""
        return parse_expression(self.sample.outcome if of is None else of, self.sample.table, estimates=True)

    def _checked(self, expression: Expression, purpose: str) -> Column:
        """Return an expression's values, and refuse any that are missing on the rows that are used."""
        sample = self.sample
        if sample.outcome not in expression.variables:
            return expression.on(sample.table, self.rows, purpose)
        if self.dropna is None:
            sample.require_columns(expression.variables, self.rows, purpose)
        return expression.on(sample.table, self.informants, purpose)

    def categories(self, expression: Expression, purpose: str) -> pd.Categorical:
        values = self._checked(expression, purpose)
        table = self.sample.table
        return table.categories(expression.text) if expression.text in table.names else pd.Categorical(values)

    def numbers(self, expression: Expression, purpose: str = "the estimate") -> np.ndarray:
        """Return an expression's values for the respondents that are used."""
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

    def require_no_gaps(self) -> None:
        """Refuse rows that lack a value, unless `dropna` allows them."""
        if self._gap_error is not None:
            raise DataError(self._gap_error)

    def statistic(self, kind: type[Estimand], expression: Expression, *more: Any, values: Any = None) -> Statistic:
        """Return the template of an estimand of an expression, or of `values` derived from it."""
        if self._read is None:
            return self.complete_in([expression]).statistic(kind, expression, *more, values=values)
        self.require_no_gaps()
        if values is None:
            self.numbers(expression)
            values = templates.numbers(expression)
        estimand = kind(gaps.filled(values, self.gap), self.domain, self.domains, *more)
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
        return self._with_summaries(statistic, kind) if self._estimated else statistic

    def _with_summaries(self, statistic: Statistic, kind: type[Estimand]) -> PlugIn:
        """Join a statistic to the population's means and quantiles that its expressions use."""
        if self.dropna is None:
            raise NmarError(
                "This analysis cannot estimate a mean or quantile inside an expression. For "
                f"{self._estimated[0].label!r}, get the value from the fit's mean() or quantile(), and write it."
            )
        whole = EstimandBuilder(self.sample, self.prepared, None, self._named).within(None, dropna=True)
        if whole.estimator != self.estimator:
            whole._ask_again(self.estimator)  # noqa: SLF001
        is_smooth = kind in _LINEAR and not self._by and all(one.is_smooth for one in self._expressions)
        groups = summaries.grouped(self._estimated)
        names = tuple(summary for group in groups for summary in group)
        return PlugIn(
            statistic, tuple(_summary_statistic(whole, group, is_smooth) for group in groups), names, is_smooth
        )

    @property
    def _estimated(self) -> list[Estimated]:
        """The means and quantiles inside the question's expressions."""
        return [summary for expression in self._expressions for summary in expression.estimated]

    def _moving(self, estimand: Estimand) -> Estimand:
        """Return the estimand with its rows' values recomputed whenever those means and quantiles change."""
        if not self._estimated:
            return estimand
        names = ["values", "order", "terms", "offset"]
        if self._by or self.gap is not None:
            names.append("domain")
        # Packing the rows again takes a sort, and a pass for each domain.
        if isinstance(estimand, Functional) and any(one.estimated for one in self._ordering(estimand)):
            names.append("packing")
        fields = {name: getattr(estimand, name) for name in names if hasattr(estimand, name)}
        return replace(estimand, moving=templates.at_estimates(fields, self._expressions))

    def _ordering(self, estimand: Functional) -> list[Expression]:
        """List the expressions that decide the order in which a function gets its rows."""
        return [*self._by, *(self._read or ())[: estimand.is_sorted and not self.imputes]]

    @property
    def _population(self) -> FinitePopulation | None:
        """The correction for a model to which the design does not apply its fpc."""
        fractions = self.sample.fractions
        is_uncorrected = self.prepared.problem.system.correction is Correction.NONE
        if fractions is None or not is_uncorrected or self.estimator not in ("imputation", "prediction"):
            return None
        return templates.on("everyone", templates.derive(_finite_population, fractions))

    def _imputing(self, estimand: Estimand, expression: Expression, values: Array) -> Statistic:
        """Return the template of an estimand that averages over the law which the model gives the outcome."""
        outcome = self.sample.outcome
        view = self.view
        kind = type(estimand)
        law = self.prepared.law
        assert law is not None
        imputed = estimand if kind is not Quantiles else replace(estimand, order=None)  # type: ignore[call-arg]
        is_unbounded = kind in _LINEAR and not expression.is_logical
        if outcome in expression.variables:
            if is_unbounded and has_pole(expression, law, self.sample, self.rows):
                raise DataError(self.why_undefined)
            at_outcome = templates.at_outcome(values, [expression], outcome)
            imputed = replace(imputed, values=at_outcome if self.gap is None else gaps.Masked(at_outcome, self.gap))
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
        """The message for a statistic that comes out as NaN although it has rows."""
        if self.rakes:
            return (
                "The outcome model omits a variable of this question, and no weights can answer it, since the "
                "respondents' covariates do not cover the nonrespondents'. Add that variable to outcome=."
            )
        if not self._fills_in:
            return "The quantity is undefined at the fit's estimate of a mean or quantile in it. Ask for another."
        weighting = " Or pass estimator='weighting'." if self.imputes and self.prepared.has_probabilities else ""
        return (
            "The quantity is undefined at some values that the model imputes, as a log is at a negative one, or is so "
            "large at some that it has no finite mean. Model the outcome on a scale that rules those out, or ask for "
            f"a quantile of the outcome itself.{weighting}"
        )

    def proportions(self, of: str | None) -> tuple[Statistic, pd.Index]:
        """Return the template of the shares of the levels that are seen, and those levels."""
        expression = self.expression(of)
        seen = self.informants if self.sample.outcome in expression.variables else self.rows
        labels = self.categories(expression, "the proportions")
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
        """Return the template of one total over another, with an entry for each domain."""
        return Ratio(*(self.statistic(Totals, self.expression(text), False) for text in (numerator, denominator)))

    def quantiles(self, expression: Expression, probabilities: np.ndarray) -> Statistic:
        order = templates.derive(_sorting, templates.numbers(expression), self.domain)
        by_domain = np.broadcast_to(probabilities, (self.domains, probabilities.shape[-1]))
        return self.statistic(Quantiles, expression, order, by_domain)

    def sloped_quantiles(self, expression: Expression, probabilities: np.ndarray) -> SlopedQuantiles:
        """Return the template of quantiles that have a derivative."""
        reaches = summaries.woodruff_windows(self.sample, self.informants, self.codes, self.domains, probabilities)
        ends = probabilities[:, None] + reaches[..., None] * SIDES
        below = self.statistic(SharesBelow, expression, np.zeros(reaches.shape))
        at_ends = self.quantiles(expression, ends.reshape(self.domains, -1))
        return SlopedQuantiles(self.quantiles(expression, probabilities), at_ends, below, reaches)


def _summary_statistic(whole: EstimandBuilder, group: list[Estimated], is_smooth: bool) -> Summaries:
    """Return the template of one mean or of one variable's quantiles, from a builder for the whole population."""
    tree, label = group[0].of, group[0].label
    of = column_expression(tree.id) if isinstance(tree, ast.Name) else Expression(label, tree)
    asked = whole.complete_in([of], repr(label))
    if group[0].probability is None:
        windows = summaries.mean_windows(asked.sample, asked.informants, asked.numbers(of), is_smooth)
        return MeanSummary(asked.statistic(Estimand, of), windows)
    shares = np.array([[summary.probability] for summary in group])
    windows = summaries.quantile_windows(asked.sample, asked.informants, shares)
    ends = shares[..., None] + windows[..., None] * SIDES
    below = asked.statistic(SharesBelow, of, np.zeros((1, len(group))))
    return QuantileSummaries(asked.quantiles(of, shares.ravel()), asked.quantiles(of, ends.ravel()), below, windows)
