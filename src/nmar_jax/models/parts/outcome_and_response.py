"""An outcome model and a response model together, in which the outcome can be integrated out.

The response index is split in two: the terms without the outcome give one index per row, and each term in the outcome
has a scalar slope, so that it can be evaluated again at every node of an integral.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Contrasts, Given, HasLaw, Integrates
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.families import NORMAL, Family
from nmar_jax.core.distributions.laws import Tilted
from nmar_jax.core.distributions.links import Link
from nmar_jax.core.solvers.descent import Local
from nmar_jax.core.solvers.regression import fit_family
from nmar_jax.core.sums.index_sums import Columns, index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.sums.terms import first_columns, turned
from nmar_jax.core.system import Multiplicity, Problem, RowUse, System
from nmar_jax.core.variance.identification import first_stage_contrast
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import AtOutcome, given, on
from nmar_jax.models.abilities import LawRecipe
from nmar_jax.models.base import Prepared, pose
from nmar_jax.models.parts.outcome import OutcomeBasis, OutcomeTerms, instruments
from nmar_jax.models.parts.response import ResponseSystem, ResponseTerms, covariates
from nmar_jax.models.parts.split_response import SplitArrays, SplitResponse, require_defined_at_nodes, split_response

FREE, OUTCOME = 0, 1
"""The positions of the two blocks of columns: the response terms without the outcome, and the outcome model's terms."""

Data = TypeVar("Data")
PerRow = Callable[["Indices", Data], Array]


class OutcomeMap(NamedTuple):
    """How the response terms in the outcome follow from a value on the outcome model's scale."""

    back: Any
    """A `BackTransform`, or None where the equations have a `line` and do without it."""
    terms: AtOutcome | None
    """The terms as a function of the outcome, or None if there is a `line`."""
    line: tuple[Array, Array] | None
    """If there is at most one such term, and it is the normal model's own left side: its intercept and slope."""


class Observed(NamedTuple):
    """What only respondents have: their standardised left side, and their response terms in the outcome."""

    values: Float[Array, " r"]
    terms: Float[Array, "r t"]
    outcome_map: OutcomeMap


class Covariates(NamedTuple):
    """What the two models need of some rows."""

    columns: Columns
    outcome_map: OutcomeMap


@pytree
class OutcomeResponseArrays(SplitArrays):
    """The arrays of an outcome model and a response model."""

    family: Family = static()
    outcome: OutcomeBasis
    instruments: Array
    """The combinations of the outcome model's terms that the response model lacks."""
    respondents: Covariates
    values: Array
    """The respondents' standardised left side."""
    outcome_terms: Array
    """Their response terms in the outcome."""
    nonrespondents: Covariates | None
    absent: Array | None


def _outcome_map(sample: Sample, outcome: OutcomeTerms, split: SplitResponse) -> OutcomeMap:
    factors = [split.matrix.terms[column].factors for column in split.in_outcome]
    if outcome.family == NORMAL and factors in ([], [(outcome.left,)]):
        scale = split.outcome_scaling.rotation.ravel()
        line = scale * (outcome.back.centre - split.outcome_scaling.centre), scale * outcome.back.unit
        return OutcomeMap(None, None, (given(line[0]), given(line[1])))
    require_defined_at_nodes(sample, outcome, split)
    return OutcomeMap(outcome.back, split.at_outcome(sample.outcome), None)


def prepare_outcome_and_response(
    sample: Sample,
    system: type[System],
    link: Link,
    outcome: OutcomeTerms,
    response: ResponseTerms,
    *,
    with_nonrespondents: bool = False,
    candidates: np.ndarray | None = None,
    extend: Callable[..., OutcomeResponseArrays] = OutcomeResponseArrays,
) -> Prepared:
    """Prepare a system that has both models.

    `candidates` are the combinations of the outcome model's standardised terms that may serve as instruments.
    `extend` makes the system's own record from the fields that all share.
    """
    split = split_response(sample, response)
    rows = Covariates(templates.blocks(split.free_terms, outcome.terms), _outcome_map(sample, outcome, split))
    candidates = np.eye(len(outcome.matrix.names)) if candidates is None else candidates
    terms = turned(outcome.standardised(sample.respondents), candidates)
    arrays = extend(
        link=link,
        basis=response.basis,
        family=outcome.family,
        outcome=outcome.basis,
        split=split.from_params,
        split_fixed=split.from_fixed,
        estimated=split.estimated,
        instruments=candidates @ instruments(split.free_values(sample.respondents), terms),
        respondents=on("respondents", rows),
        values=on("respondents", outcome.values),
        outcome_terms=on("respondents", split.outcome_terms),
        nonrespondents=on("nonrespondents", rows) if with_nonrespondents else None,
        absent=templates.ABSENT if with_nonrespondents else None,
    )
    blocks = templates.by_level(split.free_terms), templates.by_level(outcome.terms)
    plain = Covariates(Columns(blocks, {}), rows.outcome_map._replace(back=outcome.back))
    return Prepared(
        pose(system, arrays, nodes=outcome.family.usual_nodes, ladder=outcome.family.ladder),
        response.labels + outcome.labels,
        response.in_outcome,
        covariates=covariates(sample, response.matrix, outcome.matrix),
        law=LawRecipe(plain, sample.outcome, outcome.left, (response.whole, outcome.matrix)),
        held=response.held(link),
    )


class Indices(NamedTuple):
    """The linear indices of both models on some rows, with the parameters that all rows share."""

    free: Array
    """The response index, without the terms in the outcome."""
    outcome: Array
    extra: Any
    slopes: tuple[Array, ...]

    def response(self, terms: Array) -> Array:
        """Return the whole response index, given the terms in the outcome along a last axis."""
        return sum((slope * terms[..., column] for column, slope in enumerate(self.slopes)), self.free)

    def response_at(self, outcome_map: OutcomeMap, values: Array) -> Array:
        if outcome_map.line is None:
            assert outcome_map.terms is not None
            return self.response(outcome_map.terms(outcome_map.back(values)))
        return self.response(outcome_map.line[0] + outcome_map.line[1] * values[..., None])

    def spread(self, outcome_map: OutcomeMap) -> Array:
        """Return the standard deviation of the response index, when that is normal."""
        assert outcome_map.line is not None
        return jnp.exp(self.extra) * (self.slopes[0] * outcome_map.line[1][0] if self.slopes else 0.0)


def named_indices(family: Family, indices: tuple[Array, ...]) -> Indices:
    if family.ancillary is None:
        return Indices(indices[0], indices[1], 0.0, indices[2:])
    return Indices(indices[0], indices[1], indices[2], indices[3:])


def tilted(
    family: Family, nodes: int, function: Callable[[Array], Array] | None, at: Indices, outcome_map: OutcomeMap
) -> Tilted:
    """Return the family's law, times a function of the response index."""
    tilt = None if function is None else lambda values: function(at.response_at(outcome_map, values))
    return Tilted(family, at.outcome, jnp.asarray(at.extra), tilt, nodes, outcome_map.back)


def averaged(family: Family, nodes: int, link: Link, responds: bool, at: Indices, outcome_map: OutcomeMap) -> Array:
    """Return the chance of responding, or of not responding, given the covariates alone."""
    if outcome_map.line is None:
        return tilted(family, nodes, link.chance(responds), at, outcome_map).mass()
    return link.mean_chance(responds, nodes, at.response_at(outcome_map, at.outcome), at.spread(outcome_map))


class OutcomeResponseSystem(ResponseSystem, HasLaw, Integrates):
    """A system whose parameters begin with the response model's, gamma, and end with the outcome model's, theta."""

    row_use = RowUse.MERGEABLE
    arrays: OutcomeResponseArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.family, self.outcome, self.respondents = self.arrays.family, self.arrays.outcome, self.arrays.respondents
        self.values, self.outcome_terms = self.arrays.values, self.arrays.outcome_terms
        self.share = self.responded / self.size
        self.seen = Observed(self.values, self.outcome_terms, self.respondents.outcome_map)
        self.lacks_instrument = bool(self.arrays.estimated[1] and not self.arrays.instruments.shape[1])

    @classmethod
    def cells(cls, problem: Problem) -> int:
        arrays: OutcomeResponseArrays = problem.arrays
        rows = [part for part in (arrays.respondents, arrays.nonrespondents) if part is not None]
        per_row = max(1, problem.nodes // (2 if rows[0].outcome_map.line else 1))
        return per_row * sum(len(part.columns.blocks[0]) for part in rows)

    @classmethod
    def work(cls, problem: Problem) -> int:
        # Without a `line`, each derivative needs its own pass over the nodes.
        return super().work(problem) * (1 if problem.arrays.respondents.outcome_map.line else 3)

    def theta(self, params: Float[Array, " p"]) -> Float[Array, " t"]:
        return params[-len(self.outcome.start) :]

    def coefficients(self, gamma: Array, theta: Array) -> tuple[Array, ...]:
        """Order the coefficients for `index_sums`: both blocks', any ancillary parameter, and the slopes."""
        split = self.arrays.parts(gamma)
        width = len(self.outcome.shift)
        free = len(split) - self.outcome_terms.shape[1]
        return split[:free], theta[:width], *theta[width:], *split[free:]

    def indices(self, params: Float[Array, " p"], rows: Covariates) -> Indices:
        coefficients = self.coefficients(params[: self.width], self.theta(params))
        return named_indices(self.family, linear_indices(coefficients, rows.columns))

    def total(self, function: PerRow[Data], params: Array, weight: Array, rows: Covariates, values: Data) -> Array:
        """Return the weighted sum of a function of the rows' indices."""
        return weighted(weight, function(self.indices(params, rows), values)).sum()

    def gradient(
        self,
        function: PerRow[Data],
        params: Array,
        weight: Array,
        rows: Covariates,
        values: Data,
        by: Literal["gamma", "theta", "both"] = "both",
    ) -> tuple[Array, Array]:
        """Return the derivatives of `total` by gamma and by theta. One that is not asked for is empty."""
        family = self.family
        of_theta = (1, 2) if family.ancillary else (1,)

        def per_unit(indices: tuple[Array, ...], values: Data) -> tuple[Array | None, ...]:
            slopes = index_gradient(lambda *at: function(named_indices(family, at), values), *indices)
            owners = ["theta" if i in of_theta else "gamma" for i in range(len(slopes))]
            return tuple(slope if by in ("both", own) else None for slope, own in zip(slopes, owners, strict=True))

        coefficients = self.coefficients(params[: self.width], self.theta(params))
        sums = index_sums(per_unit, coefficients, weight, rows.columns, values, is_gradient=True)
        if by == "theta":
            return jnp.zeros(0), jnp.concatenate(sums)
        end = 1 + len(of_theta)
        theta, rest = (sums[1:end], sums[end:]) if by == "both" else ([jnp.zeros(0)], sums[1:])
        return jnp.concatenate([sums[0], *rest]) @ self.arrays.split, jnp.concatenate(theta)

    def observed_log_likelihood(self) -> Callable[[Indices, Observed], Array]:
        """Return the log-likelihood of a respondent's outcome and of its responding, as a function."""
        link = self.link
        family = self.family
        return lambda at, seen: (
            link.log_probability(at.response(seen.terms)) + family.log_density(seen.values, at.outcome, at.extra)
        )

    def chance(self, responds: bool) -> Callable[[Indices, OutcomeMap], Array]:
        return partial(averaged, self.family, self.problem.nodes, self.link, responds)

    def ignorable_theta(self) -> Float[Array, " t"]:
        """Return the outcome model's parameters as fitted to the respondents, ignoring nonresponse."""
        terms = Columns((self.respondents.columns.blocks[OUTCOME],), {})
        return fit_family(self.family, self.outcome.start, self.responded, terms, self.values)

    def starts(self) -> Float[Array, "s p"]:
        gamma = super().starts()
        theta = self.ignorable_theta()
        return jnp.hstack([gamma, jnp.tile(jnp.where(jnp.isnan(theta), self.outcome.start, theta), (len(gamma), 1))])

    def settled(self, local: Local) -> Array:
        return super().settled(local) & jnp.all(jnp.abs(local.step[self.width :]) < 1e-6)

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        split = self.arrays.parts(params[: self.width])
        free = self.respondents.columns.blocks[FREE]
        return self.link.odds(free @ split[: free.shape[1]] + self.outcome_terms @ split[free.shape[1] :])

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate([super().reported(params), self.outcome.reported(self.theta(params))])

    def tilt(self, given: Given) -> Callable[[Array], Array] | None:
        return {"sampled": None, "responded": self.link.probability, "missing": self.link.complement}[given]

    def law(self, params: Float[Array, " p"], rows: Covariates, given: Given) -> Tilted:
        return tilted(self.family, self.problem.nodes, self.tilt(given), self.indices(params, rows), rows.outcome_map)

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        errors = []
        sides: dict[Given, Covariates | None] = {"responded": self.respondents, "missing": self.arrays.nonrespondents}
        for side, rows in sides.items():
            if rows is None:
                continue
            if rows.outcome_map.line is None:
                errors.append(jnp.max(self.law(params, rows, side).error()))
                continue
            at = self.indices(params, rows)
            nodes = self.problem.nodes
            centres = at.response_at(rows.outcome_map, at.outcome)
            centres = jnp.linspace(centres.min(), centres.max(), 16)
            few, many = (
                self.link.mean_chance(side == "responded", count, centres, at.spread(rows.outcome_map))
                for count in (nodes, 3 * nodes)
            )
            errors.append(jnp.max(jnp.abs(few - many) / (many + 1e-300)))
        return jnp.max(jnp.array(errors))

    def first_stage_share(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return the respondents' weights in the regression that shows how strong the instruments are."""
        return self.share

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        if not (self.arrays.estimated[1] and self.arrays.instruments.shape[1]):
            return {}
        free, terms = self.respondents.columns.blocks
        controls = first_columns(free, self.arrays.estimated[0])
        excluded = turned(terms, self.arrays.instruments)
        return {"identification": first_stage_contrast(self.first_stage_share(params), controls, excluded, self.values)}
