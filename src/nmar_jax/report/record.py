"""This module turns results into the records that the command prints as JSON."""

import math
from collections.abc import Mapping
from dataclasses import asdict

import pandas as pd

from nmar_jax.inference.estimands.base import Estimands, solved_model
from nmar_jax.inference.fit import Fit, wald_tests
from nmar_jax.inference.posterior.imputed_fit import ImputedFit
from nmar_jax.inference.replicates.goodness_of_fit import GoodnessOfFit
from nmar_jax.inference.replicates.result import Replicates
from nmar_jax.inference.results import single
from nmar_jax.inference.sensitivity.curve import Sensitivity
from nmar_jax.inference.summary import headline_if_any

FORMAT_VERSION = 1
"""Keys may be added within a version; none is removed or changes its meaning."""


def _row(row: pd.Series) -> dict[str, object]:
    return {**row.drop(["ci_low", "ci_high"]).to_dict(), "ci": [row["ci_low"], row["ci_high"]]}


def _estimates(result: Estimands) -> dict[str, object]:
    numeric = solved_model(result).sample.outcome_is_numeric
    table = headline_if_any(result)
    return {
        "mean": asdict(single(table, 0.95)) if numeric and table is not None else None,
        "proportions": None if numeric or table is None else {str(label): _row(row) for label, row in table.iterrows()},
        "params": {"/".join(label): _row(row) for label, row in result.tidy().iterrows()},
    }


def _without_nan(content: Mapping[str, object]) -> dict[str, object]:
    return {key: _finite(value) for key, value in content.items()}


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return _without_nan(value)
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(table: pd.DataFrame) -> list[dict[str, object]]:
    return table.reset_index().to_dict("records") if len(table) else []


def table_record(**tables: pd.DataFrame) -> dict[str, object]:
    return _without_nan({"format_version": FORMAT_VERSION, **{name: _rows(table) for name, table in tables.items()}})


def record(
    fit: Fit | ImputedFit, replicates: Replicates | None, tests: GoodnessOfFit | None, curve: Sensitivity | None
) -> dict[str, object]:
    """Describe a fit for JSON. With replicates, their errors and intervals lead, beside the linearised ones."""
    linearised, variance = _estimates(fit), "linearised" if isinstance(fit, Fit) else "imputations"
    content = {
        "format_version": FORMAT_VERSION,
        "model": {"name": type(fit.model).__name__, **vars(fit.model)},
        "outcome": fit.survey.outcome,
        **(linearised if replicates is None else _estimates(replicates)),
        "variance": variance if replicates is None else replicates.kind,
        "tests": {name: asdict(test) for name, test in wald_tests(fit).items()},
        "diagnostics": asdict(fit.diagnostics),
    }
    if replicates is not None:
        content["replicates"] = {"count": len(replicates), "failed": replicates.failed, "seed": replicates.seed}
        content["linearised"] = linearised
    if tests is not None:
        content["goodness_of_fit"] = {"table": _rows(tests.table), "failed": tests.failed, "seed": tests.seed}
    if curve is not None:
        content["sensitivity"] = {
            "parameter": "/".join(curve.parameter),
            "table": _rows(curve.table.rename_axis("value")),
            "mar": asdict(curve.mar),
            "tipping_point": None if curve.threshold is None else curve.tipping_point(),
        }
    return _without_nan(content)
