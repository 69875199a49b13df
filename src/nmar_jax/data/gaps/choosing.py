"""Finding the gaps that matter to a model by trying to fit it, and choosing a treatment for each.

A model that lacks a value raises a `MissingValuesError`, whose fields name the column and the rows. So no model needs
code for gaps, and a column is treated only if the model reads it where it is missing.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

import numpy as np

from nmar_jax.data.gaps.indicators import copy_name, indicator_name, lacking
from nmar_jax.data.gaps.treatments import Action, Treatments, keys_using
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import CheckedSurvey, Survey, checked, with_checked
from nmar_jax.data.table import MissingValuesError
from nmar_jax.errors import DataError, IdentificationError, NmarError, listing

Choice = Literal["drop", "indicator"]

EFFECTS: dict[Choice, str] = {
    "drop": "leaves those rows out and keeps the design",
    "indicator": "makes them a group of their own",
}

Model = TypeVar("Model")
Result = TypeVar("Result")
Options = ParamSpec("Options")


def treating_gaps(
    fit: Callable[Concatenate[Model, Survey, Options], Result],
) -> Callable[Concatenate[Model, Survey, Options], Result]:
    """Make a function of a model and a survey follow the survey's `missing_covariates`."""

    @wraps(fit)
    def treated_fit(model: Model, survey: Survey, *arguments: Options.args, **options: Options.kwargs) -> Result:
        if not isinstance(survey, Survey) or not hasattr(model, "_prepare"):
            return fit(model, survey, *arguments, **options)
        untreated = checked(survey).untreated or checked(survey)
        choice: Any = untreated.arguments["missing_covariates"]

        def attempt(contents: CheckedSurvey) -> Result:
            if choice != "error":
                # An unidentified model may still allow a sensitivity analysis. Otherwise `fit` raises this again.
                with suppress(IdentificationError):
                    _read(model, contents)
            given = survey if contents is checked(survey) else with_checked(survey, contents)
            return fit(model, given, *arguments, **options)

        if choice != "error":
            result, treatments = _treated(untreated, choice, attempt)
            treatments.warn_if_much_left_out()
            return result
        try:
            return attempt(untreated)
        except MissingValuesError as gap:
            if not _is_treatable(untreated.sample, gap):
                raise
            raise DataError(f"{gap} {_advice(model, untreated)}".strip()) from None

    return treated_fit


def _read(model: Any, survey: CheckedSurvey) -> None:
    """Have a model read a survey without solving anything, and ask for the covariates that it imputes from."""
    sample = survey.sample
    prepared = model._prepare(sample)  # noqa: SLF001
    if prepared.law is not None and prepared.estimators[:1] in (("imputation",), ("prediction",)):
        silent = sample.active & ~sample.answered
        # A covariate that no nonrespondent has still allows the parameters.
        names = [name for name in prepared.law.variables if not lacking(sample.table, name)[silent].all()]
        sample.require_columns(names, silent, "imputation")


def _treated(
    untreated: CheckedSurvey, choice: Choice, attempt: Callable[[CheckedSurvey], Result]
) -> tuple[Result, Treatments]:
    """Treat one more column each time that the attempt fails for its gaps."""
    treatments = Treatments(untreated, {})
    while True:
        contents = treatments.survey  # Outside the `try`, since no further treatment can mend its errors.
        try:
            return attempt(contents), treatments
        except MissingValuesError as gap:
            treatments = _with_gap_treated(treatments, gap, choice)
        except NmarError as error:
            treatments = _without_an_indicator(treatments, error)
        treatments = _without_unmatched_groups(treatments)
        treatments.require_sound_groups()


def _advice(model: object, untreated: CheckedSurvey) -> str:
    """Return a sentence that offers the values of `missing_covariates` with which the model can read the survey."""
    offers = []
    for choice, effect in EFFECTS.items():
        try:
            _treated(untreated, choice, partial(_read, model))
        except NmarError as error:
            # Dropping rows adds no term, so this error lies in the model, and a sensitivity analysis may not meet it.
            if not (choice == "drop" and isinstance(error, IdentificationError)):
                continue
        offers.append(f"missing_covariates={choice!r}, which {effect}")
    return f"Or give the Survey {', or '.join(offers)}." if offers else ""


def _is_treatable(sample: Sample, gap: MissingValuesError) -> bool:
    """Return whether the gap is in one of this sample's covariates."""
    return gap.column != sample.outcome and len(gap.rows) == len(sample.table)


def _with_gap_treated(treatments: Treatments, gap: MissingValuesError, choice: Choice) -> Treatments:
    """Return the treatments with an action for the column that the model lacks, or raise if none can help."""
    sample = treatments.untreated.sample
    if not _is_treatable(sample, gap):
        raise gap
    copies = {
        copy: name
        for name in treatments.groups
        for copy in (copy_name(name, as_factor=False), copy_name(name, as_factor=True), indicator_name(name))
    }
    name = copies.get(gap.column, gap.column)
    missing = lacking(sample.table, name)
    before = treatments.actions.get(name)
    beyond_respondents = np.any(gap.rows & ~treatments.kept.responding)
    others = missing[sample.nonrespondents]
    if missing[sample.responding].all() or (beyond_respondents and len(others) and others.all()):
        who = "respondent" if missing[sample.responding].all() else "nonrespondent"
        raise DataError(
            f"No {who} has a value of {name!r}, so missing_covariates={choice!r} cannot help. Leave it out of the "
            "model, or for an auxiliary that only respondents have, give its total."
        ) from None
    # An item of the questionnaire is missing because the unit did not respond, so cannot define a domain or a group.
    is_item = not beyond_respondents and 2 * others.sum() >= len(others)
    # Known totals describe the whole population, so respondents with gaps must stay in it, as nonrespondents.
    if choice == "drop":
        has_known_values = bool(sample.totals or sample.means or sample.sample_means or sample.refreshment)
        keeps_population = has_known_values or is_item or not sample.lists_every_unit
    else:
        keeps_population = bool(keys_using(sample, name))

    if before is None and keeps_population and not beyond_respondents:
        action = Action.AS_NONRESPONDENTS
    elif choice == "drop" and sample.refreshment is not None:
        raise DataError(
            f"Leaving out the units that lack {name!r} would leave a panel of another population than its refreshment "
            "sample's. Use missing_covariates='indicator', or leave that column out of the model."
        ) from None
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


def _without_an_indicator(treatments: Treatments, error: NmarError) -> Treatments:
    """After a failure, give up the indicator of the smallest group, if that is too small to matter."""
    indicated = [name for name, shared in treatments.indicators.items() if name in shared]
    small = [name for name in indicated if treatments.is_negligible(name)]
    if small:
        return replace(treatments, unindicated=treatments.unindicated | {min(small, key=treatments.share)})
    if indicated and isinstance(error, IdentificationError):
        raise IdentificationError(
            f"{error} The model includes {listing(list(map(indicator_name, indicated)))} for the gaps, which "
            "missing_covariates='drop' does without."
        ) from None
    raise error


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
