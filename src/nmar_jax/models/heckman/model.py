"""Heckman's (1979) selection model: a unit responds if w'gamma + v > 0, where v is correlated with its residual."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.data.units import table_rows
from nmar_jax.errors import NmarError
from nmar_jax.models.abilities import Held, LawRecipe
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.heckman.advice import likelihood_advice, two_step_advice
from nmar_jax.models.heckman.bernoulli import BernoulliLikelihood
from nmar_jax.models.heckman.normal import NormalLikelihood, TwoStep
from nmar_jax.models.heckman.student_t import StudentLikelihood
from nmar_jax.models.heckman.system import HeckmanArrays, ImputedRows, MaximumLikelihood
from nmar_jax.models.parts.outcome import OutcomeTerms, formula_and_family, outcome_terms
from nmar_jax.models.parts.response import require_full_sample
from nmar_jax.models.parts.thresholds import read_thresholds, threshold_arrays

LIKELIHOODS: dict[str, type[MaximumLikelihood]] = {
    "normal": NormalLikelihood,
    "bernoulli": BernoulliLikelihood,
    "student_t": StudentLikelihood,
}
RHO = ("ancillary", "rho")


@dataclass(frozen=True, kw_only=True)
class Heckman(Model):
    """Join a regression of the outcome to a threshold model of response, by correlating their residuals.

    This is Heckman's (1979) selection model.

    Args:
        outcome: The model under full response, as in "log(wage) ~ exper + educ".
        response: The terms of response, without the outcome. At least one should be absent from the outcome model.
        family: "normal" residuals; "student_t" ones, whose `df` is estimated; or a "bernoulli" outcome, by a probit.
            By default an outcome with two values is "bernoulli", and any other "normal".
        method: "ml" for the highest mode of the likelihood, or for the normal family "two_step".
        errors: For the parameters: "design", or the "classical" ones that take the model to be true and the sample
            to be a simple random one.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.Heckman(outcome="log(income) ~ age + earners", response="age + members", method="two_step")
    """

    outcome: str
    response: str
    family: Literal["normal", "bernoulli", "student_t"] | None = None
    method: Literal["ml", "two_step"] = "ml"
    errors: Literal["design", "classical"] = "design"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family is not None:
            self._require_suitable_method(self.family)

    def _require_suitable_method(self, family: str) -> None:
        if self.method == "two_step" and family != "normal":
            raise NmarError(
                "The two-step method corrects a linear model by the normal law's inverse Mills ratio, which is wrong "
                f"for {'an outcome with two values' if family == 'bernoulli' else 't residuals'}. Use method='ml'."
            )

    def _prepare(self, sample: Sample) -> Prepared:
        require_full_sample(sample, "Heckman")
        formula, family = formula_and_family(sample, self.outcome, self.family)
        self._require_suitable_method(family)
        is_student = family == "student_t"
        by_likelihood = self.method == "ml"
        outcome = outcome_terms(sample, formula, "normal" if is_student else family, sample.responding)
        passed = np.where(sample.active, sample.answered, -1)
        thresholds = read_thresholds(sample, "Heckman", self.response, passed, [None])
        response = thresholds.response
        is_exponential = is_student and _grows_exponentially(sample, outcome)
        arrays = HeckmanArrays(
            **vars(threshold_arrays(thresholds, outcome)),
            columns=templates.on("respondents", templates.blocks(response.terms, outcome.terms)),
            values=templates.on("respondents", outcome.values),
            classical=self.errors == "classical",
        )
        labels = [*response.labels, *outcome.labels, RHO]
        if is_student:
            labels.append(("ancillary", "df"))
        if by_likelihood:
            advice = likelihood_advice(family, sample, thresholds, outcome, is_exponential)
        else:
            labels.append(("ancillary", "inverse_mills"))
            advice = two_step_advice(thresholds)
        imputed = ImputedRows(
            templates.by_level(response.terms), templates.by_level(outcome.terms), outcome.back, is_exponential
        )
        # The exponential of a t variable has no mean, so there is no expectation to impute by default.
        estimators = ("weighting", "imputation", "prediction")
        return Prepared(
            pose(LIKELIHOODS[family] if by_likelihood else TwoStep, arrays),
            labels,
            [labels.index(RHO) if by_likelihood else len(labels) - 1],
            estimators=estimators if is_exponential else ("imputation", "prediction", "weighting"),
            advice=advice,
            law=LawRecipe(imputed, sample.outcome, outcome.left, (response.whole, outcome.matrix)),
            bootstraps=("unconditional",),
            held=Held([labels.index(RHO)], is_correlation=True),
        )


def _grows_exponentially(sample: Sample, outcome: OutcomeTerms) -> bool:
    """Return whether the outcome outgrows every power of its model's left side, as it does if that is a log."""
    if outcome.back.power is not None:
        return outcome.back.power == 0
    inverse = templates.realise(outcome.back.inverse, table_rows(sample.table, sample.respondents[:1]))
    with np.errstate(all="ignore"):
        far = inverse(outcome.back.centre + outcome.back.unit * np.array([[-1e8], [1e8]]), np)
    return bool(np.any(np.abs(far) > 1e100))
