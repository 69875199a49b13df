"""The models of `nmar-jax compare`, when one set of flags describes them all."""

import inspect
from typing import Any

from nmar_jax.cli.methods import WITHOUT_OUTCOME, build_model, flag, model_class
from nmar_jax.data.files.names import spelt
from nmar_jax.data.formulas.parsing import parse_terms, written
from nmar_jax.data.sample import Sample
from nmar_jax.errors import NmarError
from nmar_jax.models.base import Model


def _covariates(sample: Sample, formulas: list[str]) -> str:
    """Join the terms of some formulas that do not use the outcome."""
    names = sample.table.names
    terms = (term for text in formulas for term in parse_terms(spelt(text, names), sample.table, "--response"))
    return written((term for term in terms if not term.uses(sample.outcome)), sample.table)


def shared_models(methods: list[str], arguments: dict[str, Any], sample: Sample) -> dict[str, Model]:
    """Build each method from the flags it has. One that cannot use the outcome in --response drops those terms."""
    models = {}
    unused = arguments.keys() - {"outcome"}
    for method in methods:
        fields = inspect.signature(model_class(method)).parameters
        own = {name: value for name, value in arguments.items() if name in fields}
        if method == "respondents-likelihood" and own.get("gamma") != "calibration":
            own.pop("auxiliary", None)
        unused -= own.keys()
        if method in WITHOUT_OUTCOME and "response" in own:
            sources = ["response"]
            if method == "mar-weighting" and "auxiliary" in arguments:
                sources.append("auxiliary")
            own["response"] = _covariates(sample, [arguments[name] for name in sources])
            unused -= set(sources)
        models[method] = build_model(method, own)
    if unused:
        raise NmarError(f"None of these methods takes {flag(min(unused))}. Leave it out.")
    return models
