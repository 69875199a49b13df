"""Results as plain text."""

from collections.abc import Mapping

import pandas as pd

from nmar_jax.inference.estimands import Estimands
from nmar_jax.inference.results import Diagnostics, WaldTest


def _table(title: str, table: pd.DataFrame) -> str:
    formats = dict.fromkeys(table.columns, "{:.6g}".format) | {"se": "{:.4g}".format, "p_value": "{:.3g}".format}
    unnamed = table.rename_axis([None] * table.index.nlevels)
    return f"{title}\n{unnamed.to_string(formatters=formats, col_space=11)}"


def _facts(title: str, facts: Mapping[str, object]) -> str:
    width = max(map(len, facts))
    return "\n".join([title, *(f"{name:<{width}}  {value}" for name, value in facts.items())])


def estimate_sections(result: Estimands, note: str) -> list[str]:
    """The outcome's mean or proportions, then the parameters."""
    sample = result._solved.sample
    if sample.outcome_is_numeric:
        mean = result.mean()
        row = {"estimate": mean.estimate, "se": mean.se, "ci_low": mean.ci[0], "ci_high": mean.ci[1]}
        sections = [_table(f"Population mean ({note})", pd.DataFrame(row, index=[sample.outcome]))]
    else:
        sections = [_table(f"Population proportions ({note})", result.proportions())]
    return sections + [_table("Parameters", result.tidy())] * bool(len(result.params))


def diagnostic_sections(diagnostics: Diagnostics, tests: Mapping[str, WaldTest]) -> list[str]:
    identification = "WEAK" if diagnostics.weakly_identified else "no sign of weakness"
    if diagnostics.identification_f is not None:
        identification += f" (F = {diagnostics.identification_f:,.1f})"
    trimmed = f", {diagnostics.trimmed:,} trimmed" * bool(diagnostics.trimmed)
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
    return [*([_facts("Tests", tests)] if tests else []), _facts("Diagnostics", facts)]
