"""How far a solution can be trusted, and the warnings that follow."""

import numpy as np

from nmar_jax.core.solution import Status
from nmar_jax.errors import BoundaryWarning, WeakIdentificationWarning, listing, warn
from nmar_jax.inference.results import Diagnostics, wald_test
from nmar_jax.inference.solved import Solved

WEAK_F = 10.0

WEAK_SE = 1.0
"""A standardised coefficient this uncertain leaves the odds of response unknown within a factor of seven each way."""


def diagnose(solved: Solved) -> Diagnostics:
    described, sample = solved.described, solved.sample
    strength = None
    if (contrast := described.contrasts.get("identification")) is not None:
        test = wald_test(contrast, solved.covariances["identification"], solved.degrees_of_freedom)
        strength = None if test is None else test.statistic / test.df
    free = len(described.reported)
    vague = not solved.on_boundary and np.any(np.diag(solved.covariances["params"])[:free] > WEAK_SE**2)

    counts = sample.multiplicity.responded
    weights = described.weighting.weights[: solved.respondents] / counts
    ratios = weights / np.average(weights, weights=counts)
    cap = solved.prepared.problem.weight_cap
    return Diagnostics(
        status=Status(int(solved.solution.status)).label,
        iterations=int(solved.solution.iterations),
        residual=float(np.abs(described.residual).max()),
        condition_number=float(np.linalg.cond(described.jacobian)),
        identification_f=strength,
        weakly_identified=bool(vague or solved.rivals or (strength is not None and strength < WEAK_F)),
        smallest_response_probability=float(1 / (1 + solved.odds[: solved.respondents].max())),
        effective_sample_size=float(counts.sum() ** 2 / (counts @ ratios**2)),
        largest_weight_ratio=float(ratios.max()),
        trimmed=0 if cap is None else int(counts[ratios > cap * (1 - 1e-12)].sum()),
        degrees_of_freedom=solved.degrees_of_freedom,
    )


def raise_warnings(solved: Solved, diagnostics: Diagnostics) -> None:
    if solved.on_boundary:
        infinite = np.isnan(np.diag(solved.reported_covariance()))
        terms = [term for (_, term), runs_off in zip(solved.prepared.labels, infinite, strict=True) if runs_off]
        warn(
            f"The solution is on the boundary: some response probabilities are one, so the coefficients of "
            f"{listing(terms)} are infinite and have no standard error. Estimates use the limiting weights, and their "
            "intervals may be too short. Merge categories in which everyone responded, or simplify the response model.",
            BoundaryWarning,
        )
    if diagnostics.weakly_identified:
        if solved.rivals:
            sign = "another solution fits about as well"
        elif diagnostics.identification_f is not None and diagnostics.identification_f < WEAK_F:
            sign = f"the identification F is {diagnostics.identification_f:.2g}, below {WEAK_F:g}"
        else:
            sign = "its coefficients have very large standard errors"
        warn(
            f"The response model is weakly identified: {sign}. Estimates may be unstable and intervals too short. Add "
            "an auxiliary that predicts the outcome and is not in the response model, or drop a response term.",
            WeakIdentificationWarning,
        )
