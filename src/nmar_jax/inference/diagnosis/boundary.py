"""The warning for a solution on the boundary: which units respond for certain, and why."""

import numpy as np
import pandas as pd

from nmar_jax.core.solvers.search import CERTAIN
from nmar_jax.data.formulas.expressions import Expression, column_expression
from nmar_jax.errors import listing
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.parts.levels import Cell, covering_cells, named


def infinite_parameters(solved: SolvedModel) -> np.ndarray:
    """Return a mask of the reported parameters that are infinite at the solution."""
    if not solved.on_boundary:
        return np.zeros(len(solved.described.reported), bool)
    return np.isnan(np.diag(solved.reported_covariance()))


def _response_factors(solved: SolvedModel) -> dict[str, Expression]:
    """Return the outcome, and the covariates that the response model's terms are made of."""
    prepared = solved.prepared
    outcome = solved.sample.outcome
    terms = [f":{term}:" for block, term in prepared.labels if block == "response"]
    factors = {
        factor.text: factor
        for term in prepared.covariates
        for factor in term.factors
        if any(f":{factor.text}{end}" in name for name in terms for end in ":[")
    }
    return factors | ({outcome: column_expression(outcome)} if prepared.nonignorable else {})


def _everyone_responded(solved: SolvedModel, cell: Cell, factors: dict[str, Expression]) -> bool:
    """Whether the file lists the nonrespondents, and shows none of them to be in a cell of covariates."""
    sample = solved.sample
    if not sample.lists_every_unit or sample.outcome in cell.factors:
        return False
    alike = sample.active & ~sample.answered
    nobody = np.zeros(len(sample.table), bool)
    for name in cell.factors:
        values = pd.Series(factors[name].on(sample.table, nobody, "the response model"))
        own = values[cell.rows]
        is_factor = isinstance(values.dtype, pd.CategoricalDtype)
        inside = values.isin(own) if is_factor else values.between(own.min(), own.max())
        alike &= (inside | values.isna()).to_numpy()
    return not alike.any()


def boundary_message(solved: SolvedModel) -> str:
    sample = solved.sample
    factors = _response_factors(solved)
    certain = np.zeros(len(sample.table), bool)
    certain[sample.respondents] = solved.odds[: solved.respondents] < CERTAIN
    values = {
        name: factor.on(sample.table, sample.responding, "the response model") for name, factor in factors.items()
    }
    cells = covering_cells(values, sample.responding, certain)
    complete = [cell for cell in cells if _everyone_responded(solved, cell, factors)]
    fitted = [cell for cell in cells if not any(cell is other for other in complete)]
    rest = certain & ~np.any([cell.rows for cell in cells], axis=0)

    causes = [f"Every unit with {named(complete)} responded."] if complete else []
    if fitted:
        causes.append(
            f"The model fits best if no nonrespondent has {named(fitted)}, so units there respond for certain."
        )
    if rest.any():
        causes.append(f"The fitted probability is {'also ' if cells else ''}one in {sample.table.rows(rest)}.")
    remedy = "Merge such a level with another, or simplify the response model."
    if any(sample.outcome in cell.factors for cell in fitted):
        remedy += " If that is not believable, an auxiliary that response= leaves out may itself affect response."
    terms = [term for (_, term), off in zip(solved.prepared.labels, infinite_parameters(solved), strict=True) if off]
    return (
        f"The solution is on the boundary, where some response probabilities are one. {' '.join(causes)} To reach "
        f"that, the coefficients of {listing(terms)} are infinite, and have no standard error. Estimates use the "
        f"limiting weights, and their intervals may be too short. {remedy}"
    )
