"""Turning the flags that name quantities into calls on a fit, its replicates or a curve."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from nmar_jax.cli.options import expressions
from nmar_jax.cli.questions import Contrast, EstimandFlags, SubjectFlags
from nmar_jax.data.files.names import spelt
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import level_text
from nmar_jax.errors import DataError, NmarError, listing, suggestion
from nmar_jax.inference.estimands.base import Estimands
from nmar_jax.inference.estimands.catalogue import Quantity
from nmar_jax.inference.imputation.shifts import Shift
from nmar_jax.inference.results import WaldTest, as_table
from nmar_jax.report.answers import Answer

_TITLES = {"quantile": "quantiles", "regress": "regression", "lorenz": "lorenz shares"}


class Request(NamedTuple):
    """One call on a fit: the method's name, the variable or formula that it is about, and its arguments."""

    method: str
    of: str
    arguments: dict[str, Any]
    contrast: Contrast | None = None


def variable(subject: SubjectFlags, sample: Sample) -> str | None:
    """Return the one variable of a command that follows a single quantity. None is the outcome."""
    found = _spelt(subject.of, sample)
    if len(found) > 1:
        raise NmarError(f"This command follows one quantity, but --of names {listing(found)}. Run it for each.")
    return found[0] if found else None


def spelt_shift(shift: Shift, names: Sequence[str]) -> Shift:
    if isinstance(shift, Mapping):
        return {spelt(name, names): by_level for name, by_level in shift.items()}
    return spelt(shift, names) if isinstance(shift, str) else shift


def domains(subject: SubjectFlags, sample: Sample) -> list[str]:
    return _spelt(subject.domain, sample)


def _spelt(entries: list[str] | None, sample: Sample) -> list[str]:
    names = sample.table.names
    return list(dict.fromkeys(spelt(text, names) for text in expressions(entries, names)))


def _usual(of: str | None, sample: Sample) -> str:
    """Name the default estimand of a variable: its mean, or its proportions if it is categorical."""
    if of is None or of == sample.outcome:
        return "mean" if sample.outcome_is_numeric else "proportions"
    values = parse_expression(of, sample.table).evaluate(sample.table.column)
    return "proportions" if isinstance(values, pd.Categorical) else "mean"


def _poverty(flags: EstimandFlags, names: Sequence[str]) -> dict[str, object]:
    line = None if flags.poverty_line is None else spelt(flags.poverty_line, names)
    return {"line": line, "power": flags.poverty_power or 0}


def contrasted(request: Request) -> dict[str, Any]:
    """Return the arguments by which `contrast` combines a request's estimates."""
    if request.method in ("gini", "poverty"):
        return {"estimand": Quantity(request.method, **request.arguments)}
    return request.arguments | {"estimand": "total" if request.method == "total" else "mean"}


def requests(subject: SubjectFlags, flags: EstimandFlags, sample: Sample) -> list[Request]:
    """List what the flags ask for. A variable of which nothing is asked gets its mean or its proportions."""
    names = sample.table.names
    found = []
    is_plain = not (flags.quantile or flags.lorenz) and (subject.of or not (flags.ratio or flags.regress))
    for of in list[str | None](_spelt(subject.of, sample)) or [None]:
        text = of or sample.outcome
        sums = flags.sums
        if not sums and (flags.contrast or is_plain):
            sums = ["proportions" if flags.contrast and not subject.domain else _usual(of, sample)]
        arguments = {name: {"of": of} | (_poverty(flags, names) if name == "poverty" else {}) for name in sums}
        found += [Request(name, text, arguments[name]) for name in sums]
        compared = [name for name in sums if (name == "proportions") != bool(subject.domain)]
        if flags.contrast and not compared:
            raise NmarError(
                "--contrast compares an --estimand across a --domain, or without one the proportions of a variable. "
                "For one level's share across domains, give an expression, as in --of \"vote == 'yes'\"."
            )
        found += [Request(name, text, arguments[name], contrast) for name in compared for contrast in flags.contrasts]
        if flags.quantile:
            found.append(Request("quantile", text, {"q": flags.shares, "of": of}))
        if flags.lorenz:
            found.append(Request("lorenz", text, {"q": flags.lowest, "of": of}))
    for above, below in ([spelt(side, names) for side in sides] for sides in flags.ratios):
        found.append(Request("ratio", f"{above}/{below}", {"numerator": above, "denominator": below}))
    for formula in (spelt(text, names) for text in flags.regress or ()):
        found.append(Request("regress", formula, {"formula": formula, "family": flags.regress_family or "normal"}))
    return found


def coefficients(contrast: Contrast, levels: pd.Index) -> dict[Hashable, float]:
    """Match a contrast's texts to the levels, which may be numbers or tuples."""
    known = {":".join(map(level_text, level if isinstance(level, tuple) else [level])): level for level in levels}
    matched: dict[Hashable, float] = {}
    for text, value in contrast.coefficients.items():
        name = text if text in known else level_text(text)
        if name not in known:
            raise DataError(f"--contrast names {text!r}, which is no level. {suggestion(text, known)}")
        matched[known[name]] = matched.get(known[name], 0.0) + value
    return matched


def answers(
    result: Estimands,
    asked: list[Request],
    by: list[str],
    flags: EstimandFlags,
    level: float,
    interval: str | None,
    design_effects: bool = False,
) -> list[Answer]:
    """Make each call on a fit or its replicates. A contrast takes its levels from an earlier request's table."""
    rows: dict[str, Any] = {"by": by or None, "estimator": flags.estimator, "dropna": bool(flags.dropna)}
    shared: dict[str, Any] = rows | {"level": level, "interval": None if interval == "likelihood_ratio" else interval}
    found = []
    tables: dict[tuple[str, str], pd.DataFrame] = {}
    for request in asked:
        method, of, arguments, contrast = request
        if contrast is None:
            tables[method, of] = table = as_table(getattr(result, method)(**arguments, **shared))
            if design_effects:
                table["design_effect"] = result.design_effect(method, **arguments, **rows)
            has_entries = method in ("proportions", "quantile", "lorenz", "regress")
            found.append(Answer(_TITLES.get(method, method), of, by, table, has_entries))
            continue
        weights = coefficients(contrast, tables[method, of].index)
        table = as_table(result.contrast(weights, **contrasted(request), **shared))
        found.append(Answer(f"{method} contrast", of, (), table.set_axis([contrast.text]), True))
    return found


def term_tests(result: Estimands, asked: list[Request], terms: list[str], flags: EstimandFlags) -> dict[str, WaldTest]:
    """Test each of some terms of the one regression that was asked for."""
    regression: Any = next((request.arguments for request in asked if request.method == "regress"), None)
    options: dict[str, Any] = {"estimator": flags.estimator, "dropna": bool(flags.dropna)}
    return {term: result.test_terms(terms=term, **regression, **options) for term in terms}
