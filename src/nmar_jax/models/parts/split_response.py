"""A response model in two parts, so that its terms in the outcome can be evaluated at outcomes that nobody gave."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.families import NORMAL, Continuous
from nmar_jax.core.distributions.quadrature import MOST_HERMITE, normal_rule
from nmar_jax.core.sums.terms import Block, first_columns
from nmar_jax.data import templates
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.span import positive_triangle
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import AtOutcome, realise
from nmar_jax.data.units import table_rows
from nmar_jax.errors import DataError, listing
from nmar_jax.models.parts.outcome import OutcomeTerms
from nmar_jax.models.parts.response import ResponseArrays, ResponseTerms


@dataclass(frozen=True)
class SplitResponse:
    """A response model's terms without the outcome (the `free` ones) and with it, standardised apart.

    In each part, the columns whose coefficients are fixed come last, and keep their own units.
    """

    matrix: Matrix
    free: list[int]
    in_outcome: list[int]
    free_scaling: Scaling
    outcome_scaling: Scaling
    from_params: np.ndarray
    """The matrix that takes the estimated response coefficients to those of the two parts."""
    from_fixed: np.ndarray | None
    """The same matrix for any fixed coefficients."""
    estimated: tuple[int, int]
    """How many columns of each part have an estimated coefficient."""

    @property
    def free_terms(self) -> Array:
        return templates.terms(self.matrix.coding.select(self.free), self.free_scaling)

    @property
    def outcome_terms(self) -> Array:
        return templates.terms(self.matrix.coding.select(self.in_outcome), self.outcome_scaling)

    def at_outcome(self, outcome: str) -> AtOutcome:
        factors = [factor for column in self.in_outcome for factor in self.matrix.terms[column].factors]
        return templates.at_outcome(self.outcome_terms, factors, outcome)

    def free_values(self, rows: np.ndarray) -> Block:
        """Return the standardised terms without the outcome whose coefficients are estimated."""
        return first_columns(self.matrix.select(self.free).standardised(self.free_scaling, rows), self.estimated[0])


def split_response(sample: Sample, response: ResponseTerms) -> SplitResponse:
    matrix = response.whole
    # The centred columns are the standardised ones times this.
    root = np.linalg.inv(response.scaling.rotation)
    width = len(response.matrix.names)
    in_outcome = matrix.using(sample.outcome)
    centre = response.whole_scaling.centre
    free = [column for column in range(len(matrix.names)) if column not in in_outcome]

    def scaling(columns: list[int]) -> Scaling:
        rotation = np.eye(len(columns))
        own = [column for column in columns if column < width]
        if own:
            rotation[: len(own), : len(own)] = np.linalg.inv(positive_triangle(root[:, own]))
        return Scaling(centre[columns], rotation)

    parts = (scaling(free), scaling(in_outcome))
    rotation = np.zeros((len(centre), len(centre)))
    rotation[free, : len(free)], rotation[in_outcome, len(free) :] = parts[0].rotation, parts[1].rotation
    from_params, from_fixed = np.hsplit(np.linalg.solve(rotation, response.whole_scaling.rotation), [width])
    estimated = width - len(response.in_outcome), len(response.in_outcome)
    return SplitResponse(
        matrix, free, in_outcome, *parts, from_params, from_fixed if from_fixed.size else None, estimated
    )


@pytree
class SplitArrays(ResponseArrays):
    """The matrices that take the response coefficients to those of the terms without and with the outcome."""

    split: Array
    split_fixed: Array | None
    estimated: tuple[int, int] = static()

    def parts(self, gamma: Array) -> Array:
        """Return both parts' coefficients, one after the other. A gradient by them goes back through `split`."""
        if self.basis.fixed is None:
            return self.split @ gamma
        assert self.split_fixed is not None
        return self.split @ gamma + self.split_fixed @ self.basis.fixed.values()


def require_defined_at_nodes(sample: Sample, outcome: OutcomeTerms, split: SplitResponse) -> None:
    """Raise an error if the response terms in the outcome jump, or are undefined at a quadrature node."""
    cuts = [factor.text for factor, _ in split.matrix.coding.factors if factor.cuts(sample.outcome)]
    if cuts and isinstance(outcome.family, Continuous):
        raise DataError(
            f"The response term {listing(cuts)} jumps, so cannot be integrated accurately over a continuous outcome. "
            "Use the outcome itself or ns, or fit Calibration or EmpiricalLikelihood."
        )
    if outcome.family != NORMAL:
        return
    rows = sample.respondents[:: max(1, len(sample.respondents) // 1000)]
    back, terms = realise((outcome.back, split.at_outcome(sample.outcome)), table_rows(sample.table, rows))
    index = outcome.standardised(rows) @ outcome.basis.start[:-1]
    values = back.inverse(back.centre + back.unit * (index + normal_rule(MOST_HERMITE)[0][[0, -1]]), np)
    with np.errstate(all="ignore"):
        undefined = not np.isfinite(terms(values, np)).all()
    if undefined:
        names = listing([split.matrix.names[column] for column in split.in_outcome])
        raise DataError(
            f"The response terms {names} are undefined at values that a normal {outcome.left.text!r} can take. "
            "Write the outcome on the same scale in both models, or use family='gamma'."
        )
