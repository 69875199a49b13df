"""How far a solution can be trusted, and the warnings that follow."""

import numpy as np

from nmar_jax.core.solvers.bordered import condition_number
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.variance.identification import WEAK_F
from nmar_jax.errors import BoundaryWarning, WeakIdentificationWarning, listing, warn
from nmar_jax.inference.diagnosis.boundary import boundary_message, infinite_parameters
from nmar_jax.inference.diagnosis.steps import warn_of_steps
from nmar_jax.inference.estimands.finite_population import leaves_out_fpc
from nmar_jax.inference.results import Diagnostics
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.chain.steps import Trim


def _trimmed(solved: SolvedModel) -> int:
    """Count the respondents whose weights any step capped."""
    counts = solved.sample.multiplicity.responded
    capped = np.zeros(len(counts), bool)
    for own, stage in zip(solved.prepared.steps, solved.stages[1:], strict=True):
        if isinstance(own.step, Trim):
            weights = stage.weights[: len(counts)]
            capped |= weights / np.average(weights, weights=counts) > own.step.multiple * (1 - 1e-12)
    return int(counts[capped].sum())


def diagnose(solved: SolvedModel) -> Diagnostics:
    described = solved.described
    advice = solved.prepared.advice
    strength = float(solved.identification.strength)

    counts = solved.sample.multiplicity.responded
    weights = solved.weights / counts
    ratios = weights / np.average(weights, weights=counts)
    weighting = {
        "smallest_response_probability": float(1 / (1 + solved.odds[: solved.respondents].max())),
        "effective_sample_size": float(counts.sum() ** 2 / (counts @ ratios**2)),
        "largest_weight_ratio": float(ratios.max()),
    }
    return Diagnostics(
        status=Status(int(solved.solution.status)).label,
        iterations=int(solved.solution.iterations),
        residual=float(np.abs(described.residual).max()),
        condition_number=float(condition_number(described.jacobian)),
        identification_f=None if np.isnan(strength) else strength,
        weakly_identified=bool(weak_signs(solved)),
        **(weighting if solved.prepared.has_probabilities else dict.fromkeys(weighting, np.nan)),
        trimmed=_trimmed(solved),
        degrees_of_freedom=solved.degrees_of_freedom,
        bandwidths=advice.bandwidths(solved.problem) if advice.bandwidths else None,
        log_likelihood=advice.log_likelihood(solved.solution) if advice.log_likelihood else None,
    )


def raise_warnings(solved: SolvedModel, diagnostics: Diagnostics) -> None:
    solved.prepared.advice.review(solved.reported, solved.solutions + solved.dead_ends)
    if leaves_out_fpc(solved) and solved.sample.fractions is None and solved.prepared.estimators[:1] != ("weighting",):
        warn(
            "Under Poisson sampling or in a file of respondents, this model's imputed estimates ignore fpc, so their "
            "errors are conservative."
        )
    warn_of_steps(solved, 0)
    if solved.on_boundary:
        warn(boundary_message(solved), BoundaryWarning)
    signs = weak_signs(solved)
    if signs:
        subject = "response model" if solved.prepared.has_probabilities else "model"
        warn(
            f"The {subject} is weakly identified: {'; '.join(signs)}. Estimates may be unstable and their standard "
            f"errors too small. The default intervals allow for that, and so are wide. {solved.prepared.advice.remedy}",
            WeakIdentificationWarning,
        )


def shown_f(strength: float) -> str:
    """Format an identification F to one decimal, rounded down so that one below the threshold never equals it."""
    return f"{np.floor(10 * strength) / 10:,.1f}"


def weak_signs(solved: SolvedModel) -> list[str]:
    """Return a clause for each sign of weak identification, which names the terms that it concerns."""
    prepared = solved.prepared
    found = solved.identification
    signs = []
    terms = np.array([term for _, term in prepared.labels], dtype=object)
    tied = listing(terms[prepared.nonignorable])
    if solved.rivals:
        signs.append(f"another solution fits about as well{_rival(solved)}")
    if found.lacks_instrument:
        signs.append(f"it has no instrument for {tied}, so rests on the assumed functional forms alone")
    if found.strength < WEAK_F:
        strength = shown_f(float(found.strength))
        signs.append(f"{_weak_instruments(solved)} (the identification F is {strength}, below {WEAK_F:g})")
    # A system watches each response coefficient, or else its one parameter that ties response to the outcome.
    watched = np.arange(len(found.vague)) if len(found.vague) != 1 else np.array(prepared.nonignorable or [0])
    vague = watched[found.vague]
    # An infinite coefficient has the boundary's warning, and spoils the errors of those that are combined with it.
    if len(vague) and not infinite_parameters(solved)[[*vague, *prepared.nonignorable]].any():
        signs.append(f"the standard error is very large for {listing(terms[vague])}")
    return signs


def _weak_instruments(solved: SolvedModel) -> str:
    """Return a clause on what the instruments fail to predict: the outcome if it is a response term, else response."""
    advice = solved.prepared.advice
    own = advice.weakest(solved.odds[: solved.respondents]) if advice.weakest else None
    if own:
        return own
    tied = [solved.prepared.labels[at] for at in solved.prepared.nonignorable]
    if all(block == "ancillary" for block, _ in tied):
        return "the terms that outcome= leaves out hardly predict response"
    return f"the covariates that response= leaves out hardly predict {listing([term for _, term in tied])}"


def _rival(solved: SolvedModel) -> str:
    """Return a clause on the nonignorable parameter in which the second solution differs most from the first."""
    prepared = solved.prepared
    to_reported = solved.described.to_reported
    candidates = [at for at in prepared.nonignorable if prepared.labels[at][0] == "response"]
    if not candidates:
        terms = [prepared.labels[at][1] for at in prepared.nonignorable]
        return f", with another value of {listing(terms)}" if terms else ""
    # Response coefficients are linear in the solver's parameters, so this change is exact.
    change = to_reported[candidates] @ (solved.solutions[1].params - solved.solution.params)
    most = int(np.argmax(np.abs(change) / np.linalg.norm(to_reported[candidates], axis=1)))
    value = solved.reported[candidates[most]]
    _, term = prepared.labels[candidates[most]]
    return f", with the coefficient of {term!r} at {value + change[most]:.4g} in place of {value:.4g}"
