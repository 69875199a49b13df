"""How far a solution can be trusted, and the warnings that follow."""

import numpy as np

from nmar_jax.core.identification import WEAK_F
from nmar_jax.core.solution import Status
from nmar_jax.errors import BoundaryWarning, WeakIdentificationWarning, listing, warn
from nmar_jax.inference.results import Diagnostics
from nmar_jax.inference.solved import Solved


def diagnose(solved: Solved) -> Diagnostics:
    described, sample = solved.described, solved.sample
    strength = None if np.isnan(solved.identification.strength) else float(solved.identification.strength)
    signs = solved.identification._replace(vague=solved.identification.vague & (not solved.on_boundary))

    counts = sample.multiplicity.responded
    weights = described.weights[: solved.respondents] / counts
    ratios = weights / np.average(weights, weights=counts)
    cap = solved.prepared.problem.weight_cap
    weighting = {
        "smallest_response_probability": float(1 / (1 + solved.odds[: solved.respondents].max())),
        "effective_sample_size": float(counts.sum() ** 2 / (counts @ ratios**2)),
        "largest_weight_ratio": float(ratios.max()),
    }
    return Diagnostics(
        status=Status(int(solved.solution.status)).label,
        iterations=int(solved.solution.iterations),
        residual=float(np.abs(described.residual).max()),
        condition_number=float(np.linalg.cond(described.jacobian)),
        identification_f=strength,
        weakly_identified=bool(signs.is_weak or solved.rivals),
        **(weighting if solved.prepared.has_probabilities else dict.fromkeys(weighting, np.nan)),
        trimmed=0 if cap is None else int(counts[ratios > cap * (1 - 1e-12)].sum()),
        degrees_of_freedom=solved.degrees_of_freedom,
        log_likelihood=solved.prepared.log_likelihood(solved.solution) if solved.prepared.log_likelihood else None,
    )


def raise_warnings(solved: Solved, diagnostics: Diagnostics) -> None:
    solved.prepared.review(solved.described.reported, solved.solutions + solved.dead_ends)
    if solved.survey._sampling.fpc is not None and not solved.point.problem.system.allows_fpc:
        warn("This model ignores fpc, since it cannot set its nonresponse variance apart. Its errors are conservative.")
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
        elif solved.identification.lacks_instrument:
            sign = "it has no instrument, so rests on the assumed functional forms alone"
        elif diagnostics.identification_f is not None and diagnostics.identification_f < WEAK_F:
            sign = f"the identification F is {diagnostics.identification_f:.2g}, below {WEAK_F:g}"
        else:
            sign = "its coefficients have very large standard errors"
        warn(
            f"The response model is weakly identified: {sign}. Estimates may be unstable and intervals too short. "
            f"{solved.prepared.remedy}",
            WeakIdentificationWarning,
        )
