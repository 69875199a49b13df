"""The response model rho = link_inverse(terms @ gamma), which the weighting methods share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Identifiable
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.links import LINKS, Link
from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.core.solvers.descent import Local
from nmar_jax.core.sums.index_sums import Columns, index_gradient, index_sums
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.offsets import Offset, offset_columns, parse_response
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import given, terms
from nmar_jax.errors import DataError, listing, require_choice
from nmar_jax.models.abilities import Held
from nmar_jax.models.parts.holding import coefficient_scale, held_among

LOG_ODDS_SLOPES = {"logit": 1.0, "probit": 4 / math.sqrt(2 * math.pi), "cloglog": 2 * math.log(2)}
"""How fast the log-odds of responding rise with each link's index, at even odds."""


class FixedCoefficients(NamedTuple):
    """The coefficients of the last columns, which are not estimated: any held terms', then any offsets'."""

    held: Assumed | None
    offsets: Array

    def values(self, xp: ModuleType = jnp) -> Array:
        return self.offsets if self.held is None else xp.concatenate([self.held.values, self.offsets])


class ResponseBasis(NamedTuple):
    """How the standardised response coefficients relate to the user's."""

    to_user_scale: Array
    """The matrix that takes the `whole` coefficients to the user's estimated ones."""
    constant: Array
    """The coefficients that give every unit the index one, as nearly as the terms allow."""
    tilt: Array
    """A moderate dependence on the outcome, to start from when looking for other solutions."""
    in_outcome: Array
    """The matrix that takes the coefficients to those of the terms in the outcome, made orthonormal given all others.

    It has a row for every term, which is zero for a term without the outcome.
    """
    fixed: FixedCoefficients | None = None

    def whole(self, gamma: Float[Array, " q"]) -> Float[Array, " columns"]:
        """Return the coefficients of all the columns, given the estimated ones."""
        return gamma if self.fixed is None else jnp.append(gamma, self.fixed.values())

    def reported(self, gamma: Float[Array, " q"]) -> Float[Array, " q"]:
        return self.to_user_scale @ self.whole(gamma)


@dataclass(frozen=True)
class ResponseTerms:
    """A response model, read from a sample and standardised. The first four fields describe its estimated columns."""

    matrix: Matrix
    scaling: Scaling
    basis: ResponseBasis
    in_outcome: list[int]
    whole: Matrix
    """The estimated columns, followed by those whose coefficients are fixed."""
    whole_scaling: Scaling
    """The scaling of `whole`. It leaves a fixed column in its own units, less its regression on the estimated ones."""
    held: Callable[[Link], Held | None]
    """Given the link, returns the terms in the outcome, whose coefficients a sensitivity curve may fix."""
    tied: list[int]
    """Those terms' columns in `whole`, in the formula's order."""

    @property
    def labels(self) -> list[tuple[str, str]]:
        return [("response", name) for name in self.matrix.names]

    @property
    def terms(self) -> Array:
        """The template of all the columns, which go with the coefficients of `basis.whole`."""
        return terms(self.whole.coding, self.whole_scaling)

    def offset(self, rows: np.ndarray) -> np.ndarray:
        """Return what the fixed columns add to the index of some rows."""
        fixed = np.zeros(0) if self.basis.fixed is None else np.asarray(self.basis.fixed.values(np))
        coefficients = np.pad(fixed, (len(self.matrix.names), 0))
        return np.asarray(self.whole.standardised(self.whole_scaling, rows) @ coefficients)


def _with_fixed(scaling: Scaling, centre: np.ndarray, slopes: np.ndarray) -> Scaling:
    """Extend a scaling to fixed columns with these slopes on the standardised ones, so that the usual starts hold."""
    below = np.zeros((len(centre), len(slopes)))
    rotation = np.block([[scaling.rotation, -scaling.rotation @ slopes], [below, np.eye(len(centre))]])
    return Scaling(np.append(scaling.centre, centre), rotation)


def _carried(
    whole: Scaling, order: list[int], counts: tuple[int, int], reported: np.ndarray, params: np.ndarray, size: int
) -> np.ndarray:
    """Convert a fit's solution to the `size` parameters of a problem that holds some coefficients fixed.

    `order` gives each column's place in the formula, and `counts` how many are estimated here and in the fit.
    """
    here, fitted = counts
    later = params[counts[1] :]
    gamma = np.linalg.solve(whole.matrix, np.append(reported[:fitted], np.ones(len(order) - fitted))[order])[:here]
    # A total that has become surplus brings multipliers, which are zero at the fit.
    return np.concatenate([gamma, np.zeros(size - here - len(later)), later])


def _held(sample: Sample, matrix: Matrix, columns: list[int], held: Held, link: Link) -> Held | None:
    if not columns:
        return None
    rows = sample.respondents
    slope = LOG_ODDS_SLOPES.get(link.name) if LINKS.get(link.name) is link else None
    values = zip(columns, matrix.columns(columns, rows).T, strict=True)
    scales = [coefficient_scale(matrix.names[at], own, sample.mass[rows], slope) for at, own in values]
    return held._replace(scales=scales, labels=[("response", matrix.names[at]) for at in columns])


def response_terms(
    sample: Sample, given_matrix: Matrix, rows: np.ndarray, assumed: list[int] | None = None
) -> ResponseTerms:
    """Standardise a response model's columns, setting apart its offsets and any terms that are to be held.

    `assumed` gives those terms' places among the terms in the outcome, if not the sample's own request.
    """
    offsets = offset_columns(given_matrix)
    tied = [column for column in given_matrix.using(sample.outcome) if column not in offsets]
    if assumed is None:
        assumed = held_among(sample, [("response", given_matrix.names[column]) for column in tied])
    fixed = [tied[place] for place in assumed] + offsets
    estimated = [column for column in range(len(given_matrix.names)) if column not in fixed]
    if not estimated:
        raise DataError("The response model has no coefficient left to estimate. Keep its intercept.")
    matrix = given_matrix.select(estimated)
    whole = given_matrix.select(estimated + fixed)
    scaling = sample.scaling(matrix, rows, "the response model")
    values = matrix.standardised(scaling, rows)
    share = sample.mass[rows] / sample.mass[rows].sum()
    in_outcome = matrix.using(sample.outcome)
    tilt = np.zeros(len(matrix.names))
    watched = np.zeros((len(matrix.names),) * 2)
    if in_outcome:
        column = in_outcome[0]
        tilt[column] = min(1.0, 8 / np.abs(values @ np.eye(len(tilt))[column]).max())
        # The rows' products are the inverse of these terms' covariance given the others.
        own = scaling.matrix[in_outcome[::-1]]
        watched[in_outcome[::-1]] = np.linalg.qr(own.T)[0].T
    constant = share @ values
    whole_scaling = scaling
    if fixed:
        columns = given_matrix.columns(fixed, rows)
        centre = share @ columns if matrix.names[0] == "Intercept" else np.zeros(len(fixed))
        whole_scaling = _with_fixed(scaling, centre, ((share * (columns - centre).T) @ values).T)
    at_mar = Assumed(np.zeros(len(assumed))) if assumed else None
    coefficients = FixedCoefficients(at_mar, given(np.ones(len(offsets)))) if fixed else None
    parts = given(whole_scaling.matrix[: len(estimated)]), given(constant), given(tilt), given(watched)
    carried = partial(_carried, whole_scaling, estimated + fixed, (len(estimated), len(estimated) + len(assumed)))
    held = partial(_held, sample, given_matrix, tied, Held([], assumed=assumed, carried=carried))
    basis, in_whole = ResponseBasis(*parts, coefficients), list(map((estimated + fixed).index, tied))
    return ResponseTerms(matrix, scaling, basis, in_outcome, whole, whole_scaling, held, in_whole)


def as_link(link: str | Link) -> Link:
    if isinstance(link, Link):
        return link.current()
    require_choice("link", link, LINKS)
    return LINKS[link]


def covariates(sample: Sample, *matrices: Matrix) -> list[Term]:
    """Return the distinct terms that do not use the outcome."""
    every = (term for matrix in matrices for term in matrix.terms if not isinstance(term, Offset))
    return list(dict.fromkeys(term for term in every if not term.uses(sample.outcome)))


def require_nonresponse(sample: Sample) -> None:
    """Raise an error if the respondents already stand for the whole population."""
    responding = float(sample.mass[sample.responding].sum())
    if responding < sample.size * (1 - 1e-12):
        return
    if sample.lists_every_unit and sample.responding[sample.active].all():
        raise DataError(
            f"No value of {sample.outcome!r} is missing, so there is no nonresponse to model. If the file holds "
            "respondents only, give sample_size or population_size, with totals or means. If a code such as -9 marks "
            "nonresponse, make it missing. For complete data use RespondentMean, and then fit.calibrate()."
        )
    raise DataError(
        f"The respondents cannot reach the population size of {sample.size:,.8g}: their weights add up to "
        f"{responding:,.8g} already. Give design weights that have not been adjusted for nonresponse. To let "
        "weights fall to known totals, leave those to fit.calibrate()."
    )


def require_full_sample(sample: Sample, method: str) -> None:
    """Raise an error unless every sampled unit has a row, and some did not respond."""
    sample.require_every_unit(method)
    require_nonresponse(sample)


def require_levels_respond(sample: Sample, matrix: Matrix) -> None:
    for name, labels in matrix.factors.items():
        if isinstance(labels, pd.Categorical):
            empty = np.bincount(labels.codes[sample.respondents], minlength=len(labels.categories)) == 0
            if empty.any():
                raise DataError(
                    f"The respondents cannot reach the totals of {name!r}: none has the level "
                    f"{listing(labels.categories[empty])}. Merge it with another level."
                )


def full_response_terms(sample: Sample, method: str, formula: str) -> ResponseTerms:
    """Read a response model that is evaluated for nonrespondents too, at outcomes that they might have."""
    require_full_sample(sample, method)
    matrix = sample.full_matrix(parse_response(formula, sample.table), "the response model")
    sample.require_columns(matrix.variables, sample.active, "the response model")
    require_levels_respond(sample, matrix)
    return response_terms(sample, matrix, sample.respondents)


def respondents_score(link: Link, gamma: Float[Array, " q"], share: Float[Array, " r"], terms: Columns) -> Array:
    """Return the respondents' part of the response model's score: the gradient of their log rho, by every column."""
    return index_sums(lambda at, _: index_gradient(link.log_probability, *at), (gamma,), share, terms)[0]


@pytree
class ResponseArrays:
    """The arrays that every response model has."""

    link: Link = static()
    basis: ResponseBasis


class SettlesByStep(System):
    """A system whose descent stops once its parameters do, whatever the response probabilities are doing."""

    def settled(self, local: Local) -> Array:
        return jnp.max(jnp.abs(local.step)) < 1e-6


class ResponseSystem(Identifiable):
    """A system whose first parameters are the response coefficients."""

    arrays: ResponseArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.link, self.basis = self.arrays.link, self.arrays.basis
        self.width = len(self.basis.constant)
        # Another term's coefficient is poorly known where nearly everyone responds, which hardly moves a weight.
        self.watched = self.basis.in_outcome

    def starts(self) -> Float[Array, "s q"]:
        rate = jnp.clip(self.responded.sum() / self.size, 1e-6, 1 - 1e-6)
        return self.link.index_at(rate) * self.basis.constant + jnp.array([[0.0], [-1.0], [1.0]]) * self.basis.tilt

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " q"]:
        return self.basis.reported(params[: self.width])

    def whole(self, params: Float[Array, " p"]) -> Float[Array, " columns"]:
        """Return the coefficients of all the response columns, the fixed ones included."""
        return self.basis.whole(params[: self.width])
