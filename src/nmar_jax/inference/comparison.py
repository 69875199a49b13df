"""Several methods on one survey."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.survey import Survey, checked, sharing_totals
from nmar_jax.errors import NmarError, NmarWarning, require_level
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.inference.fit import Fit, fit
from nmar_jax.inference.known_totals import require_real_terms, totals_note
from nmar_jax.inference.posterior.imputed_fit import ImputedFit
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.summary import headline
from nmar_jax.models.base import Model, checked_models

NUMBERS = ["estimate", "se", "ci_low", "ci_high"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """The result of `compare`."""

    table: pd.DataFrame
    """By model, and for a categorical outcome by level. `status` is "ok", "warning" or "failed"; `note` says more."""
    fits: dict[str, Fit | ImputedFit]
    """The fits that did not fail, by name."""
    quantity: str
    level: float

    def _sections(self) -> list[Section]:
        notes = self.table["note"].groupby(level=0, sort=False).first()
        title = f"{self.quantity}, with {100 * self.level:g}% intervals"
        explained = {str(name): note for name, note in notes.items() if note}
        sections = [Section(title, self.table.drop(columns="note"))]
        if explained:
            sections.append(Section("Notes", explained))
        return sections


def compare(
    models: Mapping[str, Model] | Sequence[Model], survey: Survey, *, of: str | None = None, level: float = 0.95
) -> Comparison:
    """Estimate the outcome's mean or proportions, or the mean of `of`, under each model.

    A model that fails keeps its row, with the reason. A model's warnings go to its row too, and are not raised. So
    does an account of any rows with missing covariates, which differ between models that use different ones, and
    of the known totals that it used.

    Examples:
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
        >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
        >>> comparison = nj.compare({"naive": nj.RespondentMean(), "adjusted": model}, survey)
        >>> comparison.table["estimate"].round().to_dict()
        {'naive': 4133.0, 'adjusted': 4874.0}
    """
    named = checked_models(models)
    level = require_level(level)
    if not isinstance(survey, Survey):
        raise NmarError(f"compare takes the models and then a Survey, not a {type(survey).__name__}.")
    sample = checked(survey).sample
    # A fault in the question, or a doubt about the outcome, belongs to no one model.
    parse_expression(of or sample.outcome, sample.table).on(sample.table, sample.responding, "the estimate")
    require_real_terms(sample)
    survey = sharing_totals(survey)
    fits, rows = {}, {}
    for name, model in named.items():
        result, rows[name] = _attempt(model, survey, of, level)
        if result is not None:
            fits[name] = result
    table = pd.concat(rows, names=["model", sample.outcome])
    if of is None and not sample.outcome_is_numeric:
        return Comparison(table, fits, f"Proportions of {sample.outcome}", level)
    return Comparison(table.droplevel(1), fits, f"Mean of {of or sample.outcome}", level)


def _attempt(
    model: Model, survey: Survey, of: str | None, level: float
) -> tuple[Fit | ImputedFit | None, pd.DataFrame]:
    """Return a model's fit, or None if it fails, and its rows of the comparison."""
    result: Fit | ImputedFit | None
    notes = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NmarWarning)
        try:
            result = fit(model, survey)
            rows = headline(result, of, level)
        except NmarError as error:
            result = None
            rows = pd.DataFrame(np.nan, [""], NUMBERS)
            notes.append(str(error))
    notes += dict.fromkeys(str(found.message) for found in caught if issubclass(found.category, NmarWarning))
    status = "failed"
    if result is not None:
        status = "warning" if notes else "ok"
        notes += [f"{subject}: {fact}." for subject, fact in checked(result.survey).gaps.items()]
        totals = totals_note(solved_model(result).sample, solved_model(result).prepared)
        if totals:
            notes.append(totals)
    return result, rows.set_axis(list(rows.index)).assign(status=status, note=" ".join(notes))
