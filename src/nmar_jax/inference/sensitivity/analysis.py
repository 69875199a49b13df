"""`sensitivity`, which draws a curve from a model and a survey, whether or not the data identify the model."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.data.gaps.choosing import treating_gaps
from nmar_jax.data.survey import Survey, checked
from nmar_jax.errors import NmarError, require_level
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.builder import By, Estimator
from nmar_jax.inference.estimands.queries import Of
from nmar_jax.inference.fit import fit
from nmar_jax.inference.known_totals import require_totals_used
from nmar_jax.inference.sensitivity.curve import Sensitivity, checked_threshold, sensitivity_of
from nmar_jax.inference.sensitivity.grids import Values, read_request
from nmar_jax.inference.sensitivity.questions import Question
from nmar_jax.inference.sensitivity.solved_grid import held_parameters, solve_grid
from nmar_jax.models.base import Model
from nmar_jax.models.parts.holding import prepare_holding

MOST_BY_DEFAULT = 3
"""Up to this many terms in the outcome all vary, unless the user says otherwise."""


@in_float64
@treating_gaps
def sensitivity(
    model: Model,
    survey: Survey,
    values: Values = None,
    *,
    of: Of = None,
    by: By = None,
    parameter: str | Sequence[str] | None = None,
    odds_ratios: Values = None,
    threshold: float | None = None,
    level: float = 0.95,
    estimator: Estimator | None = None,
    dropna: bool = False,
) -> Sensitivity:
    """Estimate the mean with the dependence of response on the outcome fixed at each value of a grid.

    That dependence is then not estimated, so the model needs no instrument and no finite fit. A categorical outcome
    gets its proportions, and the result's methods give other quantities.

    Args:
        values: Of the outcome's coefficient in the response model, or of the model's own parameter, such as Heckman's
            rho. A dict by name varies several together, and may hold a single number, or None for the default grid.
            That grid spans odds ratios from 1/5 to 5 per standard deviation, or 1/10 to 10 for a binary term.
        of, by, estimator, dropna: As for `Fit.mean`.
        parameter: The term or terms to fix, if several are in the outcome. The others are estimated. By default a list
            of values is the first term's, and without values up to three terms all vary.
        odds_ratios: The grid as odds ratios of responding, in those same units, in place of `values`.
        threshold: A value of the estimate whose tipping point is shown.

    Examples:
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
        >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
        >>> curve = nj.sensitivity(model, survey, [-1.0, 0.0, 1.0])
        >>> curve.table["estimate"].round().to_dict()
        {-1.0: 4925.0, 0.0: 4279.0, 1.0: 3640.0}
    """
    if not isinstance(model, Model) or not isinstance(survey, Survey):
        raise NmarError(
            f"sensitivity takes a model and then a Survey, but got a {type(model).__name__} and a "
            f"{type(survey).__name__}. For a fit, call fit.sensitivity()."
        )
    request = read_request(values, odds_ratios, parameter)
    level = require_level(level)
    threshold = checked_threshold(threshold)
    sample = checked(survey).sample
    holding = request.holding(MOST_BY_DEFAULT)
    prepared = prepare_holding(model, sample, holding)
    require_totals_used(model, checked(survey), prepared)
    held = held_parameters(prepared)
    if prepared.posterior is not None:
        # A prior makes the posterior proper without an instrument, and the free chains set the grid's scale.
        return fit(model, survey).sensitivity(
            values,
            of=of,
            by=by,
            parameter=parameter,
            odds_ratios=odds_ratios,
            threshold=threshold,
            level=level,
            estimator=estimator,
            dropna=dropna,
        )
    is_mean = of is not None or sample.outcome_is_numeric
    build = partial(queries.mean if is_mean else queries.proportions, of=of)
    question = Question("Mean" if is_mean else "Proportions", of, build, by, estimator, dropna)
    # A bad request is refused before anything is solved.
    question.queries(sample, prepared)
    chosen = list(held.assumed) or holding.among(held.named(prepared.labels))
    axes = request.axes(prepared, chosen, np.full((len(chosen), 2), np.nan))
    return sensitivity_of(solve_grid(model, prepared, checked(survey), request, axes), question, level, threshold)
