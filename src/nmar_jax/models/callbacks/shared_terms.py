"""Which covariates of `Callbacks` have coefficients for each phase, and which have one for all."""

import numpy as np

from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.sample import Sample
from nmar_jax.errors import NmarError, listing


def _factors(term: Term) -> frozenset[str]:
    return frozenset(factor.text for factor in term.factors)


def varying_terms(sample: Sample, covariates: Matrix, shared: str | None) -> list[Term]:
    """Return the covariates' terms that `shared` does not name."""
    terms = list(dict.fromkeys(covariates.terms))
    named = [] if shared is None else [term for term in parse_terms(shared, sample.table, "shared") if term.factors]
    varying = [term for term in terms if _factors(term) not in map(_factors, named)]
    for term in named:
        if _factors(term) not in map(_factors, terms):
            raise NmarError(
                f"shared= names {term.name!r}, which is not among the covariates of response=: "
                f"{listing([own.name for own in terms])}. Terms in the outcome are always shared."
            )
        wider = [own.name for own in varying if _factors(term) < _factors(own)]
        if wider:
            raise NmarError(f"shared= names {term.name!r}, so it must name {listing(wider)} too.")
    return varying


def columns_of(matrix: Matrix, terms: list[Term]) -> Matrix:
    return matrix.select([at for at, term in enumerate(matrix.terms) if _factors(term) in map(_factors, terms)])


def varying_first(sample: Sample, covariates: Matrix, varying: list[Term]) -> Scaling:
    """Standardise the covariates so that their first columns span the terms that vary."""
    scaling = sample.scaling(covariates, sample.respondents, "the response model")
    is_varying = np.array([term in varying for term in covariates.terms])
    if is_varying.all():
        return scaling
    spanned = np.linalg.inv(scaling.matrix)[:, is_varying]
    return scaling.turned(np.linalg.qr(spanned, "complete")[0])
