"""The response model rho = link_inverse(terms @ gamma), which the weighting methods share."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Identifiable
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.links import LINKS, Link
from nmar_jax.core.solvers.descent import Local
from nmar_jax.core.sums.index_sums import Columns, index_gradient, index_sums
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.data.formulas.matrices import Matrix, Term, parse_terms
from nmar_jax.data.formulas.standardise import Scaling
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import given, terms
from nmar_jax.errors import DataError, listing, require_choice
from nmar_jax.models.abilities import Held


class ResponseBasis(NamedTuple):
    """This basis says how the standardised response coefficients relate to the user's."""

    to_user_scale: Array
    constant: Array
    """The coefficients that give every unit the index one, as nearly as the terms allow."""
    tilt: Array
    """A moderate dependence on the outcome, to start from when looking for other solutions."""
    in_outcome: Array
    """Takes the coefficients to those of the terms in the outcome, once these are made orthonormal given all others.

    It has a row for every term, which is zero for a term without the outcome.
    """


@dataclass(frozen=True)
class ResponseTerms:
    """This is a response model, read from a sample and standardised."""

    matrix: Matrix
    scaling: Scaling
    basis: ResponseBasis
    in_outcome: list[int]

    @property
    def labels(self) -> list[tuple[str, str]]:
        return [("response", name) for name in self.matrix.names]

    @property
    def held(self) -> Held | None:
        return Held(self.in_outcome) if self.in_outcome else None

    @property
    def terms(self) -> Array:
        return terms(self.matrix.coding, self.scaling)


def response_terms(sample: Sample, matrix: Matrix, rows: np.ndarray) -> ResponseTerms:
    scaling = sample.scaling(matrix, rows, "the response model")
    values = scaling.apply(matrix.values[rows])
    in_outcome = matrix.using(sample.outcome)
    tilt, watched = np.zeros(len(matrix.names)), np.zeros((len(matrix.names),) * 2)
    if in_outcome:
        column = in_outcome[0]
        tilt[column] = min(1.0, 8 / np.abs(values[:, column]).max())
        # The rows' products are the inverse of these terms' covariance given the others.
        own = scaling.matrix[in_outcome[::-1]]
        watched[in_outcome[::-1]] = np.linalg.qr(own.T)[0].T
    constant = np.average(values, axis=0, weights=sample.mass[rows])
    basis = ResponseBasis(*map(given, (scaling.matrix, constant, tilt, watched)))
    return ResponseTerms(matrix, scaling, basis, in_outcome)


def as_link(link: str | Link) -> Link:
    if isinstance(link, Link):
        return link.current()
    require_choice("link", link, LINKS)
    return LINKS[link]


def covariates(sample: Sample, *matrices: Matrix) -> list[Term]:
    """Return the distinct terms that do not use the outcome."""
    return list(dict.fromkeys(term for matrix in matrices for term in matrix.terms if not term.uses(sample.outcome)))


def require_nonresponse(sample: Sample) -> None:
    responding = float(sample.mass[sample.responding].sum())
    if responding < sample.size * (1 - 1e-12):
        return
    if sample.lists_every_unit and sample.responding[sample.active].all():
        raise DataError(
            f"No value of {sample.outcome!r} is missing, so there is no nonresponse to model. If the file holds "
            "respondents only, give sample_size or population_size, with totals or means. If a code such as -9 marks "
            "nonresponse, make it missing. For complete data use RespondentMean."
        )
    raise DataError(
        f"The respondents cannot reach the population size of {sample.size:,.8g}: their weights add up to "
        f"{responding:,.8g} already. Give design weights that have not been adjusted for nonresponse."
    )


def require_levels_respond(sample: Sample, matrix: Matrix) -> None:
    for name, labels in matrix.factors.items():
        if isinstance(labels, pd.Categorical):
            silent = np.bincount(labels.codes[sample.respondents], minlength=len(labels.categories)) == 0
            if silent.any():
                raise DataError(
                    f"The respondents cannot reach the totals of {name!r}: none has the level "
                    f"{listing(labels.categories[silent])}. Merge it with another level."
                )


def full_response_terms(sample: Sample, method: str, formula: str) -> ResponseTerms:
    """Read a response model that is evaluated for nonrespondents too, at outcomes that they might have."""
    sample.require_every_unit(method)
    require_nonresponse(sample)
    matrix = sample.full_matrix(parse_terms(formula, sample.table, "response"), "the response model")
    sample.require_columns(matrix.variables, sample.active, "the response model")
    require_levels_respond(sample, matrix)
    return response_terms(sample, matrix, sample.respondents)


def respondents_score(link: Link, gamma: Float[Array, " q"], share: Float[Array, " r"], terms: Columns) -> Array:
    """Return the respondents' part of the response model's score: the gradient of their log rho."""
    return index_sums(lambda at, _: index_gradient(link.log_probability, *at), (gamma,), share, terms)[0]


@pytree
class ResponseArrays:
    """These are the arrays that every response model has."""

    link: Link = static()
    basis: ResponseBasis


class SettlesByStep(System):
    """A descent on this system stops once its parameters do, whatever the response probabilities are doing."""

    def settled(self, local: Local) -> Array:
        return jnp.max(jnp.abs(local.step)) < 1e-6


class ResponseSystem(Identifiable):
    """This system's first parameters are the response coefficients."""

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
        return self.basis.to_user_scale @ params[: self.width]
