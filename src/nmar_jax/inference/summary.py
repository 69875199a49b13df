"""The sections of a fit's summary."""

from collections.abc import Mapping

import pandas as pd

from nmar_jax.errors import DataError, warn
from nmar_jax.inference.diagnosis.diagnostics import shown_f
from nmar_jax.inference.estimands.base import Estimands, solved_model
from nmar_jax.inference.known_totals import totals_sections
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import Diagnostics, WaldTest, as_table
from nmar_jax.inference.sections import Section
from nmar_jax.models.parts.outcome import outcome_levels


def headline(result: Estimands, of: str | None = None, level: float = 0.95) -> pd.DataFrame:
    """Return the mean of `of` or of the outcome, or a categorical outcome's proportions."""
    sample = solved_model(result).sample
    if of is None and not sample.outcome_is_numeric:
        return result.proportions(level=level)
    return as_table(result.mean(of, level=level)).set_axis([of or sample.outcome])


def headline_if_any(result: Estimands) -> pd.DataFrame | None:
    """Return the headline, or None with a warning if the data do not allow it."""
    try:
        return headline(result) if solved_model(result).prepared.estimators else None
    except DataError as error:
        warn(f"Only the parameters are given, and no estimate for {solved_model(result).sample.outcome!r}. {error}")
        return None


def estimate_sections(result: Estimands, note: str) -> list[Section]:
    """Return the sections on the headline estimate, any rows with gaps, the known totals and the parameters."""
    solved = solved_model(result)
    sections = []
    if solved.prepared.estimators:
        what = "mean" if solved.sample.outcome_is_numeric else "proportions"
        try:
            sections.append(Section(f"Population {what} ({note})", headline(result)))
        except DataError as error:
            sections.append(Section(f"Population {what}", {"Not available": error}))
    if solved.survey.gaps:
        sections.append(Section("Missing covariates", solved.survey.gaps))
    sections += totals_sections(solved)
    parameters = result.tidy()
    if len(parameters):
        sections.append(Section(f"Parameters{_counted_label(solved)}", parameters))
    return sections


def _counted_label(solved: ModelOnSurvey) -> str:
    """Say which of an outcome's two labels its model is about."""
    sample = solved.sample
    if sample.outcome_is_numeric or not any(block == "outcome" for block, _ in solved.prepared.labels):
        return ""
    levels = outcome_levels(sample).tolist()
    if len(levels) != 2:
        return ""
    return f" (the outcome model is for {sample.outcome} = {levels[1]!r}, against {levels[0]!r})"


def diagnostic_sections(diagnostics: Diagnostics, tests: Mapping[str, WaldTest], is_strong: bool) -> list[Section]:
    identification = "no sign of weakness" if is_strong else "moderate"
    if diagnostics.weakly_identified:
        identification = "WEAK"
    if diagnostics.identification_f is not None:
        identification += f" (F = {shown_f(diagnostics.identification_f)})"
    trimmed = f", {diagnostics.trimmed:,} trimmed" if diagnostics.trimmed else ""
    facts = {
        "Solver": f"{diagnostics.status} after {diagnostics.iterations} iterations",
        "Condition number": f"{diagnostics.condition_number:.3g}",
        "Identification": identification,
        "Smallest response probability": f"{diagnostics.smallest_response_probability:.3g}",
        "Largest weight": f"{diagnostics.largest_weight_ratio:.3g} times the mean{trimmed}",
        "Effective sample size": f"{diagnostics.effective_sample_size:,.0f}",
        "Design degrees of freedom": f"{diagnostics.degrees_of_freedom:,}",
    }
    if diagnostics.log_likelihood is not None:
        facts["Log-likelihood"] = f"{diagnostics.log_likelihood:.2f}"
    facts = {name: fact for name, fact in facts.items() if not fact.startswith("nan")}
    sections = [Section("Tests", tests)] if tests else []
    return [*sections, Section("Diagnostics", facts)]
