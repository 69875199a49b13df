"""The equations of `MissingInformation`, for each way of estimating the respondents' law.

A nonrespondent's law is the respondents' at its covariates, times the odds of nonresponse (Sverchkov 2008, eq. 2.4).
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasFreeWeights, Integrates
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.families import Family
from nmar_jax.core.distributions.laws import Tilted
from nmar_jax.core.solvers.descent import Local, Metric
from nmar_jax.core.solvers.fixed_point import em_step
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.solvers.regression import fit_family
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.sums.pairwise import BLOCK_CELLS, Chebyshev, over_rows
from nmar_jax.core.sums.smoothing import FLOOR, Smoother, kernel
from nmar_jax.core.sums.terms import first_columns
from nmar_jax.core.system import Correction, Multiplicity, Problem, RowUse, Solutions
from nmar_jax.core.variance.identification import first_stage_contrast
from nmar_jax.data.table import Coded
from nmar_jax.data.templates import AtOutcome
from nmar_jax.models.parts.outcome import BackTransform
from nmar_jax.models.parts.response import ResponseSystem, respondents_score
from nmar_jax.models.parts.split_response import SplitArrays

EVERY_PAIR = 2**20
"""As the number of nodes of `Tilting`, this value asks for exact sums over every pair of units."""


Weights = Array | tuple[Array, ...]
"""The atoms' weights: a matrix with a row per nonrespondent, or three matrices whose product is that."""


class Atoms(NamedTuple):
    """The atoms' weights as `weigh(by_row, shared)`, so that they can be formed for a few nonrespondents at a time."""

    weigh: Callable[[Any, Any], Weights]
    by_row: Weights | None
    shared: object


class Cells(NamedTuple):
    """The cell of each respondent and nonrespondent. A cell is a group of units with equal covariates."""

    respondents: Array
    nonrespondents: Array
    zeros: Array
    """A zero for each cell, and one more for units that are in none."""


class RespondentsModel(NamedTuple):
    """A parametric law for the respondents' outcomes."""

    terms: Columns
    values: Array
    start: Array
    missing_terms: Array
    back: BackTransform
    """The back-transformation. It and `missing_terms` are on the nonrespondents' rows."""


@pytree
class ScoreArrays(SplitArrays):
    """The data of eq. 3.2a. The last five fields serve the different ways of estimating the respondents' law."""

    family: Family = static()
    has_covariates: bool = static()
    """Without any, the response index at a donor's outcome is the same for every nonrespondent."""
    columns: Columns
    """The respondents' response terms."""
    free: Array
    """The respondents' response terms without the outcome."""
    outcome_terms: Array
    """Their response terms in the outcome."""
    instruments: Array
    missing_free: Columns
    """The nonrespondents' response terms without the outcome."""
    at_outcome: AtOutcome
    """The nonrespondents' response terms in the outcome, as a function of it."""
    absent: Array
    donors: Array | Coded | None = None
    """The respondents' outcomes."""
    cells: Cells | None = None
    smoother: Smoother | None = None
    missing_points: Array | None = None
    model: RespondentsModel | None = None


class ExpectedScore(ResponseSystem, HasFreeWeights):
    """The response model's expected score (eq. 3.2a). A subclass computes the nonrespondents' part."""

    correction = Correction.NONE
    solutions = Solutions(ranked=False)
    arrays: ScoreArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.columns, self.free = self.arrays.columns, self.arrays.free
        self.outcome_terms, self.instruments = self.arrays.outcome_terms, self.arrays.instruments
        self.share = self.responded / self.size
        self.missing_share = self.absent(self.arrays.absent) / self.size
        self.lacks_instrument = bool(self.arrays.estimated[1] and not self.instruments.shape[1])

    @abstractmethod
    def missing_score(self, params: Float[Array, " q"]) -> Float[Array, " q"]: ...

    def equations(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        own = respondents_score(self.link, self.whole(params), self.share, self.columns)
        return -own[: self.width] - self.missing_score(params)

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        """Return an EM step. The equations are no function's gradient, so there is no value to compare."""
        (index,) = linear_indices((self.whole(free),), self.columns)
        (rise,), (fall,) = (index_gradient(log, index) for log in (self.link.log_probability, self.link.log_complement))
        curvature = weighted(self.share, -rise * fall * (1 + self.link.odds(index)))
        information = cross_product(curvature, self.columns, 0, 0)[: self.width, : self.width]
        value, jacobian = value_and_jacobian(self.equations, free)
        changes = -jnp.linalg.solve(information, jnp.column_stack([value, jacobian]))
        level = jnp.where(jnp.all(jnp.isfinite(value)), 0.0, jnp.inf)
        return Local(level, 0 * free, em_step(changes[:, 0], changes[:, 1:], longest=0.5), free)

    def response_odds(self, params: Float[Array, " q"]) -> Float[Array, " r"]:
        return self.link.odds(*linear_indices((self.whole(params),), self.columns))

    def contrasts(self, params: Float[Array, " q"]) -> dict[str, Array]:
        if not (self.arrays.estimated[1] and self.instruments.shape[1]):
            return {}
        controls = first_columns(self.free, self.arrays.estimated[0])
        contrast = first_stage_contrast(self.share, controls, self.instruments, self.outcome_terms[:, 0])
        return {"identification": contrast}


class CellMeans(ExpectedScore):
    """Eq. 3.2a with the empirical law within each cell as the respondents' law."""

    def standing_for(self, params: Float[Array, " q"]) -> tuple[Float[Array, " r"], Array]:
        """Return how many nonrespondents each respondent stands for, and whether every one of those has a donor."""
        assert self.arrays.cells is not None
        own, wanted, cells = self.arrays.cells
        odds = self.response_odds(params)
        supply = cells.at[own].add(weighted(self.share, odds))
        demand = cells.at[wanted].add(self.missing_share)
        served = jnp.all((supply > 0) | (demand == 0)) & (demand[-1] == 0)
        return odds * (demand / jnp.where(supply > 0, supply, 1.0))[own], served

    def missing_score(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        (fall,) = index_gradient(self.link.log_complement, *linear_indices((self.whole(params),), self.columns))
        standing, served = self.standing_for(params)
        score = weighted(self.share, standing * fall) @ self.columns.blocks[0]
        return score[: self.width] + jnp.where(served, 0.0, jnp.nan)

    def adjustments(self, params: Float[Array, " q"]) -> Float[Array, " r"]:
        """Return factors that share out each cell's nonrespondents among its respondents, so that it keeps its size."""
        return 1 + self.standing_for(params)[0]


def _averaged(weights: Weights, parts: list[Array]) -> Float[Array, "m parts"]:
    """Return each nonrespondent's weighted sum of each part over the atoms."""
    if isinstance(weights, tuple):
        rows, at_nodes, scale = weights
        return rows @ (at_nodes @ (scale * jnp.concatenate(parts)).T)
    if all(len(part) == 1 for part in parts):
        return weights @ jnp.concatenate(parts).T
    return jnp.column_stack([jnp.sum(weights * part, axis=1) for part in parts])


class OverAtoms(ExpectedScore):
    """Eq. 3.2a with each nonrespondent's expectation as a sum over atoms: quadrature nodes, or respondents."""

    is_factored = False

    @property
    def atoms_per_row(self) -> int:
        return len(self.share) if self.problem.nodes in (0, EVERY_PAIR) else self.problem.nodes

    @abstractmethod
    def atoms(self) -> Atoms: ...

    @classmethod
    def cells(cls, problem: Problem) -> int:
        atoms = len(problem.arrays.free) if problem.nodes in (0, EVERY_PAIR) else problem.nodes
        return min(atoms * len(problem.arrays.absent), BLOCK_CELLS) // (1 if problem.arrays.has_covariates else 4)

    def outcomes(self) -> tuple[Array | Coded | None, Array | Coded | None]:
        """Return the atoms' outcomes: by nonrespondent, or else shared."""
        return None, self.arrays.donors

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.weigh, self.by_row, self.shared = self.atoms()
        if not self.is_factored and len(self.missing_share) * len(self.share) <= BLOCK_CELLS:
            # Small enough to keep between the solver's steps.
            self.weigh, self.by_row, self.shared = (lambda kept, _: kept), self.weigh(self.by_row, self.shared), None

    def missing_score(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        link = self.link
        weigh = self.weigh
        columns = self.arrays.missing_free
        at_outcome = self.arrays.at_outcome
        atoms = self.atoms_per_row
        split = self.arrays.parts(params)
        width = self.free.shape[1]

        def per_unit(indices: tuple[Array, ...], values: Any) -> tuple[Array, ...]:
            by_row, shared, (own, donors), terms_at = values

            def of_rows(rows: Any) -> Array:
                free, part, outcomes, known = rows
                outcomes = jax.tree.map(lambda leaf: leaf[None], donors) if outcomes is None else outcomes
                terms = _terms(terms_at, known, outcomes)
                index = indices[0] if free is None else free[:, None]
                index = sum((slope * term for slope, term in zip(indices[1:], terms, strict=True)), index)
                index += jnp.zeros(jax.tree.leaves(outcomes)[0].shape)
                odds = link.odds(index)
                (fall,) = index_gradient(link.log_complement, index)
                slope = odds * fall
                sums = _averaged(weigh(part, shared), [odds, slope, *(slope * term for term in terms)])
                return sums[:, 1:] / sums[:, :1]

            free = indices[0] if jnp.ndim(indices[0]) else None
            return tuple(over_rows(of_rows, (free, by_row, own, terms_at.columns), atoms).T)

        values = self.by_row, self.shared, self.outcomes(), at_outcome
        if self.arrays.has_covariates:
            sums = index_sums(per_unit, (split[:width], *split[width:]), self.missing_share, columns, values)
        else:
            sums = index_sums(per_unit, tuple(split), self.missing_share, Columns((), {}), values)
        return jnp.concatenate(sums) @ self.arrays.split


def _terms(at_outcome: AtOutcome, columns: Mapping[str, object], outcomes: object) -> list[Array]:
    """Return the response terms in the outcome, with nonrespondents along the first axis and atoms along the second."""
    columns = jax.tree.map(lambda leaf: leaf[:, None], columns)
    shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves((columns, outcomes))))
    terms = replace(at_outcome, columns=columns)(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), outcomes))
    return list(jnp.moveaxis(terms, -1, 0))


class KernelMeans(OverAtoms):
    """Eq. 3.2a with the respondents' law estimated by kernel smoothing over the covariates (eq. 3.3)."""

    row_use = RowUse.PAIRWISE

    def atoms(self) -> Atoms:
        shared = self.arrays.smoother, self.share
        return Atoms(
            lambda at, shared: kernel(at, shared[0].points, shared[0].rates) * shared[1],
            self.arrays.missing_points,
            shared,
        )


class WithFamily(OverAtoms, Integrates):
    """Eq. 3.2a with the respondents' law estimated by a parametric regression."""

    @property
    def model(self) -> RespondentsModel:
        assert self.arrays.model is not None
        return self.arrays.model

    def fitted(self) -> tuple[Array, Array, Array]:
        """Return the respondents' model: its index for them and for the nonrespondents, and its ancillary parameter."""
        terms, values, start, missing_terms, _ = self.model
        theta = fit_family(self.arrays.family, start, self.share, terms, values)
        width = terms.blocks[0].shape[1]
        (own,) = linear_indices((theta[:width],), terms)
        return own, missing_terms @ theta[:width], theta[width:].sum()


class Tilting(WithFamily):
    """Exponential tilting of the respondents' own values (Riddles, Kim and Im 2016). Replicates may interpolate."""

    row_use = RowUse.PAIRWISE

    @classmethod
    def cells(cls, problem: Problem) -> int:
        interpolated = problem.nodes * len(problem.design_weight) // 2
        return super().cells(problem) if problem.nodes == EVERY_PAIR else interpolated

    def atoms(self) -> Atoms:
        """Weigh a donor by its density at the covariates, over its density among all respondents."""
        family = self.arrays.family
        own, index, extra = self.fitted()
        values = self.model.values

        def density(values: Array, index: Array, extra: Array) -> Array:
            return jnp.exp(jnp.maximum(family.log_density(values, index, extra), FLOOR))

        if self.problem.nodes != EVERY_PAIR:
            self.is_factored = True
            grid = Chebyshev(jnp.append(own, index), self.problem.nodes)
            at_nodes = density(values, grid.nodes[:, None], extra)
            weights = grid.weights(own)
            scaled = self.share / ((self.share / weights.sum(axis=1)) @ weights @ at_nodes)
            self.error = 10 * grid.error(at_nodes) @ jnp.abs(scaled) / jnp.min(jnp.abs(at_nodes @ scaled))
            return Atoms(lambda rows, shared: (rows, *shared), grid.weights(index), (at_nodes, scaled))

        overall = over_rows(lambda rows: density(rows[:, None], own, extra) @ self.share, values, len(own))
        shared = values, extra, self.share / overall
        return Atoms(lambda at, shared: density(shared[0], at[:, None], shared[1]) * shared[2], index, shared)

    def integration_error(self, params: Float[Array, " q"]) -> Float[Array, ""]:
        return self.error if self.is_factored else jnp.zeros(())


class Parametric(WithFamily):
    """Eq. 3.2a integrated over the respondents' fitted law by quadrature."""

    def atoms(self) -> Atoms:
        law = Tilted(self.arrays.family, *self.fitted()[1:], None, self.problem.nodes)
        self.nodes, weights = law.atoms(smooth=True, at_least=0)
        return Atoms(lambda kept, _: kept, weights.T, None)

    def outcomes(self) -> tuple[Array | Coded | None, Array | Coded | None]:
        return jax.tree.map(jnp.transpose, self.model.back(self.nodes)), None

    def integration_error(self, params: Float[Array, " q"]) -> Float[Array, ""]:
        if len(self.arrays.family.ladder) == 1:
            return jnp.zeros(())
        finer = Parametric(replace(self.problem, nodes=3 * self.problem.nodes), self.multiplicity)
        return 10 * jnp.max(jnp.abs(finer.missing_score(params) - self.missing_score(params)))
