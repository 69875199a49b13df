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
    """Those that did not fail, by name."""
    quantity: str
    level: float

    def _sections(self) -> list[Section]:
        notes = self.table["note"].groupby(level=0, sort=False).first()
        title = f"{self.quantity}, with {100 * self.level:g}% intervals"
        explained = {str(name): note for name, note in notes.items() if note}
        return [Section(title, self.table.drop(columns="note")), *[Section("Notes", explained)] * bool(explained)]


def compare(
    models: Mapping[str, Model] | Sequence[Model], survey: Survey, *, of: str | None = None, level: float = 0.95
) -> Comparison:
    """The outcome's mean or proportions, or the mean of `of`, under each model.

    A model that fails keeps its row, with the reason. A model's warnings go to its row too, and are not raised. So
    does an account of any rows with missing covariates, which differ between models that use different ones, and
    of the known totals that it used.
    """
    named, level = checked_models(models), require_level(level)
    if not isinstance(survey, Survey):
        raise NmarError(f"compare takes the models and then a Survey, not a {type(survey).__name__}.")
    sample = checked(survey).sample
    # A fault in the question, or a doubt about the outcome, belongs to no one model.
    parse_expression(of or sample.outcome, sample.table).on(sample.table, sample.responding, "the estimate")
    require_real_terms(sample)
    survey = sharing_totals(survey)
    by_level, fits, parts = of is None and not sample.outcome_is_numeric, {}, {}
    for name, model in named.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NmarWarning)
            try:
                result = fit(model, survey)
                part, failure = headline(result, of, level), []
                fits[name] = result
            except NmarError as error:
                part, failure = pd.DataFrame(np.nan, [""], NUMBERS), [str(error)]
        notes = list(dict.fromkeys(str(found.message) for found in caught if issubclass(found.category, NmarWarning)))
        status = "failed" if failure else "warning" if notes else "ok"
        if name in fits and (gaps := checked(fits[name].survey).gaps):
            notes += [f"{subject}: {fact}." for subject, fact in gaps.items()]
        if name in fits and (use := totals_note(solved_model(fits[name]).sample, solved_model(fits[name]).prepared)):
            notes.append(use)
        parts[name] = part.set_axis(list(part.index)).assign(status=status, note=" ".join(failure + notes))
    table = pd.concat(parts, names=["model", sample.outcome])
    quantity = f"Proportions of {sample.outcome}" if by_level else f"Mean of {of or sample.outcome}"
    return Comparison(table if by_level else table.droplevel(1), fits, quantity, level)
