"""The records that the command prints as JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.distributions.bounded_link import BoundedLink
from nmar_jax.data.survey import checked
from nmar_jax.data.targets import level_text
from nmar_jax.inference.estimands.base import Estimands, solved_model
from nmar_jax.inference.fit import Fit, wald_tests
from nmar_jax.inference.posterior.imputed_fit import ImputedFit
from nmar_jax.inference.replicates.goodness_of_fit import GoodnessOfFit
from nmar_jax.inference.replicates.result import Replicates
from nmar_jax.inference.results import as_table, single
from nmar_jax.inference.sensitivity.curve import Sensitivity
from nmar_jax.inference.summary import headline_if_any
from nmar_jax.models.base import Model
from nmar_jax.report.answers import Answer
from nmar_jax.report.tables import flat

FORMAT_VERSION = 1
"""Keys may be added within a version; none is removed or changes its meaning."""


def _row(row: pd.Series) -> dict[str, object]:
    return {**row.drop(["ci_low", "ci_high"]).to_dict(), "ci": [row["ci_low"], row["ci_high"]]}


def _estimates(result: Estimands, level: float, interval: Any, answers: Sequence[Answer]) -> dict[str, object]:
    numeric = solved_model(result).sample.outcome_is_numeric
    table = headline_if_any(result)
    parameters = result.tidy(level=level, interval=interval)
    kind = None if interval == "likelihood_ratio" else interval
    if table is not None and (level, kind) != (0.95, None):
        table = as_table((result.mean if numeric else result.proportions)(level=level, interval=kind))
    return {
        "mean": asdict(single(table, level)) if numeric and table is not None else None,
        "proportions": None if numeric or table is None else {str(label): _row(row) for label, row in table.iterrows()},
        "params": {"/".join(label): _row(row) for label, row in parameters.iterrows()},
        **({"estimates": [row for answer in answers for row in answer.records()]} if answers else {}),
    }


def json_ready(content: Mapping[str, object]) -> dict[str, object]:
    """Put null for a number that does not exist, and text for a value that JSON has no type for."""
    return {key: _finite(value) for key, value in content.items()}


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return json_ready(value)
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, BoundedLink):
        return f"bounded:{level_text(value.lower)},{level_text(value.upper)}"
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def rows(table: pd.DataFrame) -> list[dict[str, object]]:
    return flat(table).to_dict("records") if len(table) else []


def table_record(**tables: pd.DataFrame) -> dict[str, object]:
    return json_ready({"format_version": FORMAT_VERSION, **{name: rows(table) for name, table in tables.items()}})


def model_record(model: Model, outcome: str) -> dict[str, object]:
    """Return the keys with which the record of any one model starts."""
    described = {"name": type(model).__name__, **vars(model)}
    return json_ready({"format_version": FORMAT_VERSION, "model": described, "outcome": outcome})


def record(
    fit: Fit | ImputedFit,
    replicates: Replicates | None,
    tests: GoodnessOfFit | None,
    curve: Sensitivity | None,
    *,
    level: float = 0.95,
    interval: str | None = None,
    answers: tuple[Sequence[Answer], Sequence[Answer]] = ((), ()),
) -> dict[str, object]:
    """Describe a fit for JSON. With replicates, their errors and intervals lead, beside the linearised ones.

    `answers` are the fit's and then the replicates'.
    """
    linearised = _estimates(fit, level, interval if replicates is None else None, answers[0])
    variance = "linearised" if isinstance(fit, Fit) else "imputations"
    content = {
        **model_record(fit.model, fit.survey.outcome),
        **(linearised if replicates is None else _estimates(replicates, level, interval, answers[1])),
        "level": level,
        "interval": interval,
        "variance": variance if replicates is None else replicates.kind,
        "tests": {name: asdict(test) for name, test in wald_tests(fit).items()},
        "diagnostics": asdict(fit.diagnostics),
    }
    gaps = checked(fit.survey).gaps
    if gaps:
        content["missing_covariates"] = dict(gaps)
    if replicates is not None:
        content["replicates"] = {"count": len(replicates), "failed": replicates.failed, "seed": replicates.seed}
        content["linearised"] = linearised
    if tests is not None:
        content["goodness_of_fit"] = {"table": rows(tests.table), "failed": tests.failed, "seed": tests.seed}
    if curve is not None:
        content["sensitivity"] = {
            "parameter": "/".join(curve.parameters[0]),
            "table": rows(curve.table.rename_axis("value")),
            "mar": asdict(curve.mar),
            "tipping_point": None if curve.threshold is None else curve.tipping_point(),
        }
    return json_ready(content)


def weights_record(fit: Fit, replicates: pd.DataFrame, prefix: str) -> dict[str, object]:
    """Return what a user of replicate weights must know, which a file of rows has no room for."""
    names = {"weight": f"{prefix}weight", "replicate_weights": [f"{prefix}{name}" for name in replicates]}
    failed = {"failed": [f"{prefix}{name}" for name in replicates.attrs["failed"]]}
    return model_record(fit.model, fit.survey.outcome) | json_ready(replicates.attrs | failed | names)
