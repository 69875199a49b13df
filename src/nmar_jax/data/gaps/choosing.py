"""This module finds the gaps that matter to a model by trying to fit it, and chooses a treatment for each.

A model says which column it lacks, and on which rows, by the error that it raises. So no model needs code for this, and
a column is treated only if the model reads it where it is missing.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from nmar_jax.data.gaps.indicators import copy_name, indicator_name, lacking
from nmar_jax.data.gaps.treatments import Action, Treatments, mentions
from nmar_jax.data.survey import Survey, checked, with_checked
from nmar_jax.data.table import MissingValuesError
from nmar_jax.errors import DataError, IdentificationError, NmarError

SMALL_GROUP = 50
"""If a fit fails, the indicator of a group with fewer respondents or nonrespondents than this may be the cause."""

CHOICES = (
    "Or give the Survey missing_covariates='drop', which leaves those rows out and keeps the design, or 'indicator', "
    "which makes them a group of their own."
)

Model = TypeVar("Model")
Result = TypeVar("Result")
Options = ParamSpec("Options")


def treating_gaps(
    fit: Callable[Concatenate[Model, Survey, Options], Result],
) -> Callable[Concatenate[Model, Survey, Options], Result]:
    """Make a function of a model and a survey follow the survey's `missing_covariates`."""

    @wraps(fit)
    def treated_fit(model: Model, survey: Survey, *arguments: Options.args, **options: Options.kwargs) -> Result:
        if not isinstance(survey, Survey):
            return fit(model, survey, *arguments, **options)
        untreated = checked(survey).untreated or checked(survey)
        treatments = Treatments(untreated, {})
        while True:
            contents = treatments.survey
            try:
                given = survey if contents is checked(survey) else with_checked(survey, contents)
                result = fit(model, given, *arguments, **options)
            except MissingValuesError as gap:
                treatments = _for_gap(treatments, gap)
            except NmarError as error:
                if (doubtful := _doubtful_indicator(treatments, error)) is None:
                    raise
                treatments = replace(treatments, unindicated=treatments.unindicated | {doubtful})
            else:
                treatments.review()
                return result
            treatments = _without_unmatched_groups(treatments)

    return treated_fit


def _for_gap(treatments: Treatments, gap: MissingValuesError) -> Treatments:
    sample, choice = treatments.untreated.sample, treatments.untreated.arguments["missing_covariates"]
    if gap.column == sample.outcome or len(gap.rows) != len(sample.table):
        raise gap
    if choice == "error":
        raise DataError(f"{gap} {CHOICES}") from None
    copies = {
        copy: name
        for name in treatments.groups
        for copy in (copy_name(name, as_factor=False), copy_name(name, as_factor=True), indicator_name(name))
    }
    name = copies.get(gap.column, gap.column)
    missing, before = lacking(sample.table, name), treatments.actions.get(name)
    beyond_respondents, others = np.any(gap.rows & ~treatments.kept.responding), missing[sample.nonrespondents]
    if missing[sample.responding].all() or (beyond_respondents and len(others) and others.all()):
        who = "respondent" if missing[sample.responding].all() else "nonrespondent"
        raise DataError(
            f"No {who} has a value of {name!r}, so missing_covariates={choice!r} cannot help. Leave it out of the "
            "model, or for an auxiliary that only respondents have, give its total."
        ) from None
    # An item of the questionnaire is missing because the unit did not respond, so cannot define a domain or a group.
    is_item = not beyond_respondents and 2 * others.sum() >= len(others)
    known = [*sample.totals, *sample.means, *sample.sample_means]
    keeps_population = (known or is_item or not sample.lists_every_unit) if choice == "drop" else mentions(known, name)

    if before is None and keeps_population and not beyond_respondents:
        action = Action.AS_NONRESPONDENTS
    elif choice == "drop":
        action = Action.LEAVE_OUT
    elif before in (None, Action.AS_NONRESPONDENTS) or gap.column in copies:
        action = Action.FILL_RESPONDENTS if is_item else Action.FILL
    elif isinstance(sample.table.column(name), np.ndarray):
        raise DataError(
            f"{gap} An indicator can only join the terms of a formula. If those numbers are labels, make the column "
            "categorical; or use missing_covariates='drop'."
        ) from None
    else:
        action = Action.AS_LEVEL
    if action is before:
        raise gap
    return replace(treatments, actions={**treatments.actions, name: action})


def _doubtful_indicator(treatments: Treatments, error: NmarError) -> str | None:
    """Name the column whose indicator is the likeliest cause of a failure, if any may be."""
    counts = treatments.kept.counts
    sizes = {
        name: min(counts @ (treatments.groups[name] & rows) for rows in treatments.sides(name))
        for name, shared in treatments.indicators.items()
        if name in shared
    }
    named = [name for name in sizes if indicator_name(name) in str(error)]
    if isinstance(error, IdentificationError):
        return min(named or sizes, key=sizes.__getitem__, default=None)
    small = [name for name in sizes if sizes[name] < SMALL_GROUP]
    return min(named or small, key=sizes.__getitem__, default=None)


def _without_unmatched_groups(treatments: Treatments) -> Treatments:
    """Leave out any group of volunteers without an indicator, whose filled values would not match the reference's."""
    while treatments.untreated.sample.in_reference is not None:
        actions = treatments.actions
        unmatched = [
            name for name, shared in treatments.indicators.items() if not shared and actions[name] is Action.FILL
        ]
        if not unmatched:
            break
        treatments = replace(treatments, actions={**actions, **dict.fromkeys(unmatched, Action.LEAVE_OUT)})
    return treatments
