"""Whether a fit's answer depends on a default of its model that the data cannot check."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.errors import NmarError, warn
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.abilities import Alternative
from nmar_jax.models.base import Model, prepare
from nmar_jax.models.chain.model import steps_of, with_steps

MATERIAL = 0.5
"""A bias of this many standard errors leaves a 95% interval covering 92%."""


class Compared(NamedTuple):
    """What an alternative gives for the outcome's mean, or for the proportion that it moves most."""

    alternative: Alternative
    finding: str
    is_material: bool


def _headline(solved: SolvedModel) -> queries.Query:
    asked = EstimandBuilder(solved.sample, solved.prepared, None, None)
    return (queries.mean if solved.sample.outcome_is_numeric else queries.proportions)(asked).parts[0]


@in_float64
def compared(model: Model, solved: SolvedModel) -> Compared | None:
    """Fit the model's alternative, if it has one, with the same steps after it."""
    alternative, sample = solved.prepared.advice.alternative, solved.sample
    if alternative is None:
        return None
    other = replace(model, **alternative.options)  # type: ignore[type-var]
    try:
        prepared = with_steps(other, prepare(other, sample), sample, steps_of(solved.prepared))
        refitted = SolvedModel(prepared, solved.survey, None, describing=False)
    except NmarError as error:
        return Compared(alternative, f"there is no fit to compare ({str(error).split('. ')[0]})", is_material=True)
    query = _headline(solved)
    own, theirs = solved.evaluate(query.statistic), refitted.evaluate(_headline(refitted).statistic)
    with np.errstate(divide="ignore", invalid="ignore"):
        apart = np.nan_to_num(np.abs(theirs - own) / np.sqrt(solved.variances(query.statistic, len(own))))
    most = int(apart.argmax())
    what = "mean" if query.index is None else f"proportion of {query.index[most]!r}"
    finding = f"the {what} is {theirs[most]:.6g} in place of {own[most]:.6g}, {apart[most]:.1f} standard errors away"
    return Compared(alternative, finding, bool(apart[most] > MATERIAL))


def warn_if_material(found: Compared | None) -> None:
    if found is not None and found.is_material:
        warn(f"With {found.alternative.label}, {found.finding}. {found.alternative.choice}")
