"""The warnings and errors of Heckman's model."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from nmar_jax.core.solvers.solution import Solution
from nmar_jax.data.sample import Sample
from nmar_jax.errors import BoundaryWarning, IdentificationError, warn
from nmar_jax.models.abilities import Advice
from nmar_jax.models.heckman.normal import LARGEST_RHO
from nmar_jax.models.heckman.student_t import SMALLEST_DF
from nmar_jax.models.parts.outcome import OutcomeTerms
from nmar_jax.models.parts.thresholds import EXCLUSION, Thresholds

NEAR_ONE, NEAR_NORMAL = 0.95, 300.0
"""A search that failed with |rho| above NEAR_ONE, or df above NEAR_NORMAL, was on its way to the boundary."""

_AT_THE_EDGE = {
    "normal": "Check the outcome's scale, and compare method='two_step'.",
    "student_t": "Check the outcome's scale, and compare family='normal' with method='two_step'.",
    "bernoulli": "A binary outcome says little about rho: compare SelectionModel with family='bernoulli'.",
}


def _log_likelihood(sample: Sample, unit: float, solution: Solution) -> float:
    """Return the log-likelihood of the outcome model's left side, with the weights scaled to average one."""
    scale = sample.counts[sample.active].sum() / sample.mass.sum()
    return -scale * float(solution.value * sample.size + sample.mass[sample.responding].sum() * math.log(unit))


def _is_nearly_normal(family: str, solution: Solution) -> bool:
    return family == "student_t" and bool(solution.params[-2] > math.log(NEAR_NORMAL))


def _review(
    family: str, power: int, log_likelihood: Callable[[Solution], float], reported: np.ndarray, found: list[Solution]
) -> None:
    """Warn of other modes, of a higher likelihood at an edge, and of an outcome whose tails are too heavy."""

    def described(solution: Solution) -> str:
        return f"{log_likelihood(solution):.2f} (rho {math.tanh(solution.params[-1]):.2f})"

    best, *others = found
    modes = [described(other) for other in others if other.usable]
    if modes:
        law = "t" if family == "student_t" else "normal"
        warn(
            f"The likelihood has more than one mode. This fit is the highest, with log-likelihood {described(best)}; "
            f"there is also {' and '.join(modes)}. Several modes often mean that the residuals are far from {law}."
        )
    higher = [other for other in others if other.value < best.value - 1e-9]
    largest_angle = 2 if family == "bernoulli" else 3
    edges = [other for other in higher if abs(other.params[-1]) > largest_angle]
    nearly_normal = [other for other in higher if _is_nearly_normal(family, other)]
    if edges:
        warn(
            f"The log-likelihood rises to {described(edges[0])} at the edge, without a maximum there. This fit is the "
            f"highest mode inside, at {described(best)}. {_AT_THE_EDGE[family]}",
            BoundaryWarning,
        )
    elif nearly_normal:
        warn(
            f"The log-likelihood rises to {described(nearly_normal[0])} as df runs to infinity. This fit is the "
            f"highest mode with a finite df, at {described(best)}. Use family='normal'.",
            BoundaryWarning,
        )
    df = float(reported[-1])
    if family == "student_t" and df <= 2 * power:
        lacks = "mean, so imputed means are NaN" if df <= power else "variance, so intervals for its mean may mislead"
        warn(f"With df at {df:.3g}, the fitted outcome has no finite {lacks}. Use quantiles, or another scale.")


def _cause(family: str, dead_end: Solution) -> str | None:
    rho = math.tanh(dead_end.params[-1])
    if abs(rho) > NEAR_ONE:
        return (
            f"The likelihood rises as rho runs to {math.copysign(1, rho):g}, where the outcome's residual alone would "
            f"decide who responds. {EXCLUSION} {_AT_THE_EDGE[family]}"
        )
    if _is_nearly_normal(family, dead_end):
        return (
            "The likelihood rises as df runs to infinity, so the residuals' tails are no heavier than normal ones. "
            "Use family='normal', which is that limit."
        )
    if family == "student_t" and dead_end.params[-2] < math.log(SMALLEST_DF):
        return (
            "The likelihood rises as df runs to zero, as it does when many respondents have the same outcome or when "
            "a few are far out. Use another scale for the outcome, or Calibration, which needs no law for it."
        )
    return None


def _require_overlap(sample: Sample, thresholds: Thresholds, outcome: OutcomeTerms) -> None:
    thresholds.require_overlap()
    sentences = outcome.separation(sample)
    if sentences:
        raise IdentificationError(sentences)


def likelihood_advice(
    family: str, sample: Sample, thresholds: Thresholds, outcome: OutcomeTerms, is_exponential: bool
) -> Advice:
    log_likelihood = partial(_log_likelihood, sample, outcome.basis.unit)
    advice = Advice(
        f"{EXCLUSION} If rho runs to 1 or -1, try method='two_step'." if family == "normal" else EXCLUSION,
        explain_failure=partial(_require_overlap, sample, thresholds, outcome),
        review=partial(_review, family, 0 if is_exponential else outcome.back.power or 1, log_likelihood),
        log_likelihood=log_likelihood,
    )
    return advice if family == "normal" else replace(advice, cause=partial(_cause, family))


def _check_rho(reported: np.ndarray, _: list[Solution]) -> None:
    rho = float(reported[-2])
    if abs(rho) > 1:
        warn(
            f"The two-step rho is {rho:.6g}, outside [-1, 1], so the model fits badly. Imputations raise sigma until "
            f"rho is {LARGEST_RHO} in size. {EXCLUSION} Or use method='ml'.",
            BoundaryWarning,
        )


def two_step_advice(thresholds: Thresholds) -> Advice:
    return Advice(EXCLUSION, explain_failure=thresholds.require_overlap, review=_check_rho)
