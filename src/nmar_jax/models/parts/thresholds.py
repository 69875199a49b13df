"""The probit stage of a selection model: a unit responds if latent normals stay below thresholds, one per cause."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasLaw, Identifiable
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions import normal
from nmar_jax.core.sums.index_sums import Columns, index_sums, weighted
from nmar_jax.core.sums.terms import first_columns, joined, stacked, turned
from nmar_jax.core.system import Correction, Multiplicity, Problem
from nmar_jax.core.variance.identification import first_stage_contrast
from nmar_jax.data import templates
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import on
from nmar_jax.errors import DataError, IdentificationError, listing
from nmar_jax.models.parts.holding import HeldSample, without_instrument
from nmar_jax.models.parts.levels import named
from nmar_jax.models.parts.outcome import OutcomeBasis, OutcomeTerms, instruments, names_in_outcome
from nmar_jax.models.parts.response import ResponseBasis, ResponseTerms, SettlesByStep, response_terms
from nmar_jax.models.parts.separation import cells_without, separating_terms

EXCLUSION = "Add a variable to response= that affects response and is not in outcome=."


@dataclass(frozen=True)
class Thresholds:
    """The probits' terms, and how many causes each row got past (-1 if it is not in the model)."""

    response: ResponseTerms
    passed: np.ndarray
    causes: Sequence[object]
    """The causes' labels, in order. A single, unnamed cause is None."""

    def require_overlap(self) -> None:
        """Raise an error if any probit is separated."""
        for position, cause in enumerate(self.causes):
            at_risk, passed = self.passed >= position, self.passed > position
            which = "response" if cause is None else f"the cause {cause!r}"
            for event, fact in ((passed, "no unit"), (~passed, "every unit")):
                cells = cells_without(self.response.matrix, at_risk, event)
                if cells:
                    raise IdentificationError(
                        f"The probit for {which} is separated: {fact} with {named(cells)} "
                        f"{'responded' if cause is None else 'that was at risk of it escaped it'}, so a coefficient is "
                        "infinite. Merge that level with another, or remove its term from response=."
                    )
            names = separating_terms(self.response.matrix, at_risk, passed[at_risk])
            if names:
                raise IdentificationError(
                    f"The probit for {which} is separated: {listing(names)} predicts it perfectly for some units, so "
                    "a coefficient is infinite. Merge categories, or coarsen or remove that term."
                )


def read_thresholds(
    sample: Sample, method: str, formula: str, passed: np.ndarray, causes: Sequence[object]
) -> Thresholds:
    """Read the probits. Their system multiplies the response terms by `basis.whole(gamma)`."""
    terms = parse_response(formula, sample.table)
    in_outcome = names_in_outcome(sample, terms)
    if in_outcome:
        raise DataError(
            f"In {method}, response depends on the outcome through the correlation of their residuals. Remove "
            f"{listing(in_outcome)} from response=, or fit SelectionModel."
        )
    matrix = build_matrix(terms, sample.table, lambda term: passed >= 0, "the response model")
    if not any(term.factors for term in terms) and not isinstance(sample, HeldSample):
        raise IdentificationError(
            f"With a constant threshold, {method} cannot tell selection from the intercept. {EXCLUSION} Or fit "
            f"RegressionImputation, to which it then reduces. {without_instrument(sample)}"
        )
    return Thresholds(response_terms(sample, matrix, np.flatnonzero(passed >= 0)), passed, causes)


@pytree
class ThresholdArrays:
    """The arrays of the probit stage. The `missing` columns are the nonrespondents' response terms."""

    basis: ResponseBasis
    outcome: OutcomeBasis
    missing: Columns
    cause: Array
    """The position of each nonrespondent's cause."""
    absent: Array
    controls: Array
    """The combinations of the standardised response terms that the outcome model has. `instruments` are the rest."""
    instruments: Array
    lacks_instrument: bool = static()


def threshold_arrays(thresholds: Thresholds, outcome: OutcomeTerms, cause: Array = templates.ZERO) -> ThresholdArrays:
    response = thresholds.response
    rows = np.flatnonzero(thresholds.passed == len(thresholds.causes))
    predictors, terms = (part.matrix.standardised(part.scaling, rows) for part in (outcome, response))
    excluded = instruments(predictors, terms)
    controls = np.linalg.qr(excluded, "complete")[0][:, excluded.shape[1] :]
    return ThresholdArrays(
        basis=response.basis,
        outcome=outcome.basis,
        missing=on("nonrespondents", templates.blocks(response.terms)),
        cause=on("nonrespondents", cause),
        absent=templates.ABSENT,
        controls=templates.given(controls),
        instruments=templates.given(excluded),
        lacks_instrument=not instruments(predictors, joined(terms, response.offset(rows)[:, None])).size,
    )


class ThresholdSystem(Identifiable, HasLaw, SettlesByStep):
    """A system whose parameters begin with the probits'. A subclass sets the respondents' `columns` and `share`."""

    correction = Correction.NONE
    strong_f = 100.0
    arrays: ThresholdArrays
    columns: Columns
    share: Array

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        arrays = self.arrays
        self.basis, self.outcome = arrays.basis, arrays.outcome
        self.missing, self.cause = arrays.missing, arrays.cause
        self.width = len(self.basis.constant)
        self.lacks_instrument = arrays.lacks_instrument
        self.missing_share = self.absent(arrays.absent) / self.size

    def contrasts(self, params: Float[Array, " p"]) -> dict[str, Array]:
        """Return the instruments' contrast. Here they predict response, so the first stage is a regression of that."""
        if not self.arrays.instruments.shape[1]:
            return {}
        terms = first_columns(stacked(self.columns.blocks[0], self.missing.blocks[0]), self.width)
        share = jnp.append(self.share, self.missing_share)
        responded = jnp.append(jnp.ones_like(self.share), jnp.zeros_like(self.missing_share))
        controls, excluded = turned(terms, self.arrays.controls), turned(terms, self.arrays.instruments)
        return {"identification": first_stage_contrast(share, controls, excluded, responded)}

    def _sides(self, cause: int) -> list[tuple[Array, Columns, Array | float]]:
        """Return the weights, columns and signs of nonrespondents who were still at risk, and of respondents."""
        at_risk = jnp.where(self.cause >= cause, self.missing_share, 0.0)
        return [(at_risk, self.missing, jnp.where(self.cause > cause, 1.0, -1.0)), (self.share, self.columns, 1.0)]

    def probit_loss(self, gamma: Float[Array, " q"], cause: int = 0, sides: int = 2) -> Float[Array, ""]:
        total = jnp.zeros(())
        for share, terms, sign in self._sides(cause)[:sides]:
            total += weighted(share, normal.log_cdf(sign * (terms.blocks[0] @ self.basis.whole(gamma)))).sum()
        return -total

    def probit_equations(self, gamma: Float[Array, " q"], cause: int = 0, sides: int = 2) -> Float[Array, " q"]:
        """Return minus the score of a cause's probit. With `sides` one, it is the nonrespondents' part alone."""
        total = jnp.zeros(len(gamma))
        whole = self.basis.whole(gamma)
        for side in self._sides(cause)[:sides]:
            (score,) = index_sums(lambda index, sign: (sign * normal.mills(sign * index[0]),), (whole,), *side)
            total += score[: len(gamma)]
        return -total
