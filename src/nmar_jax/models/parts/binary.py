"""An outcome with two values gets a probit, in the models that have one, unless the user names a family."""

import numpy as np

from nmar_jax.data.formulas.matrices import parse_equation
from nmar_jax.data.sample import Sample
from nmar_jax.models.parts.outcome import outcome_levels


def formula_and_family(sample: Sample, formula: str, family: str | None) -> tuple[str, str]:
    """Give an outcome model's family, and its formula with any binary codes, such as 1 and 2, taken to 0 and 1."""
    family = family or ("bernoulli" if len(outcome_levels(sample)) == 2 else "normal")
    if family != "bernoulli" or not sample.outcome_is_numeric:
        return formula, family
    left = parse_equation(formula, sample.table, "outcome")[0]
    values = np.unique(sample.table.numbers(sample.outcome)[sample.respondents]).tolist()
    if left.text != sample.outcome or len(values) != 2 or values == [0, 1]:
        return formula, family
    written, terms = formula.split("~", 1)
    return f"I(({written.strip()} - {values[0]!r}) / {values[1] - values[0]!r}) ~{terms}", family
