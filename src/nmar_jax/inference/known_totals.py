"""Which of a survey's known totals a model uses, and which targets its weights miss."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.expressions import parse_unfixed
from nmar_jax.data.formulas.span import least_weights
from nmar_jax.data.known_values import factors_of
from nmar_jax.data.margins import every_level
from nmar_jax.data.sample import Sample
from nmar_jax.data.sources import Given, entries
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.targets import POPULATION, Auxiliaries, read_auxiliaries, readings
from nmar_jax.errors import DataError, listing, suggestion, warn
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.sections import Section
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.chain.model import unchained
from nmar_jax.models.respondent_mean import RespondentMean

ARGUMENTS = (*POPULATION, "sample_means")

MET = 1e-4
"""Weights meet a total if they miss it by less than this share."""

MOST_SHOWN = 30


def _variables(given: Given) -> set[str]:
    """Return the columns that a key reads, and refuse one that is no term of the data."""
    table = given.sample.table
    names: set[str] = set()
    for factor in factors_of(given.key, table.names):
        text = factor if factor in table.names else re.sub(r"\[(T\..*|[^\[]*)\]$", "", factor)
        try:
            own = parse_unfixed(text, table).variables or [text]
        except DataError:
            own = [text]
        strange = [name for name in own if name not in table.names]
        if strange:
            raise DataError(
                f"{given.argument} has {given.key!r}, which is no column or term of the data. Correct it, or leave "
                f"it out. {suggestion(strange[0], table.names)}"
            )
        names.update(own)
    return names


def require_real_terms(sample: Sample) -> None:
    """Refuse any known total whose key is no term of the data."""
    for given in entries(sample, ARGUMENTS):
        _variables(given)


def _used_and_unused(sample: Sample, prepared: Prepared) -> tuple[list[Given], list[Given]]:
    known = entries(sample, ARGUMENTS)
    used = {key for reading in readings(prepared.problem) for key in reading.used}
    return [g for g in known if (g.argument, g.key) in used], [g for g in known if (g.argument, g.key) not in used]


def _keys(known: list[Given]) -> str:
    return listing([given.key for given in known], MOST_SHOWN)


def _refreshed(prepared: Prepared) -> list[str]:
    return list(dict.fromkeys(term.name for reading in readings(prepared.problem) for term in reading.refreshed))


def _require_refreshment_used(model: Model, sample: Sample, prepared: Prepared) -> None:
    """Refuse a model that would ignore a refreshment sample, unless it assumes MAR and takes no totals."""
    takes_totals = any(reading.arguments for reading in readings(prepared.problem))
    if sample.refreshment is None or _refreshed(prepared) or not (takes_totals or prepared.nonignorable):
        return
    model, _ = unchained(model)
    remedy = f"name {sample.outcome!r} in auxiliary="
    if not (takes_totals and prepared.has_probabilities and getattr(model, "gamma", "") != "constraints"):
        remedy = f"fit Calibration or EmpiricalLikelihood, and {remedy}"
    raise DataError(
        f"{type(model).__name__} makes no use of the refreshment sample. To have it identify the attrition, {remedy}, "
        "with no known total of that term. Or leave refreshment= out of the Survey."
    )


def require_totals_used(model: Model, survey: CheckedSurvey, prepared: Prepared) -> None:
    """Refuse a model that would ignore the known totals. It may choose among them, as from a census's tables."""
    used, unused = _used_and_unused(survey.sample, prepared)
    if not survey.shares_totals:
        _require_refreshment_used(model, survey.sample, prepared)
    if survey.shares_totals or not unused:
        return
    variables = list(map(_variables, unused))
    if isinstance(unchained(model)[0], RespondentMean):
        return
    estimated = [term for reading in readings(prepared.problem) for term in reading.estimated]
    for term in estimated:
        for given, names in zip(unused, variables, strict=True):
            if given.argument in POPULATION and all(map(term.uses, names)):
                raise DataError(
                    f"The known total or mean of {given.key!r} cannot serve {term.name!r}, whose totals would be "
                    f"estimated from the sample. Make {given.key!r} itself an auxiliary, give the totals of "
                    f"{term.name!r}, or leave {given.key!r} out of {given.argument}=."
                )
    model, _ = unchained(model)
    name = type(model).__name__
    arguments = "= and ".join(dict.fromkeys(given.argument for given in unused))
    option = "sample_auxiliary" if arguments == "sample_means" else "auxiliary"
    remedy = f"name them in {option}="
    if not hasattr(model, option):
        other = "Calibration" if option == "auxiliary" else "RespondentsEL"
        remedy = f"fit {other} and {remedy}"
    if option == "auxiliary":
        remedy += ", or give them to fit.calibrate() instead"
    facts = f"{name} makes no use of the {arguments}= of {_keys(unused)}. To meet them, {remedy}."
    if not used:
        raise DataError(f"{facts} Or leave them out of the Survey, and give population_size= if they set it.")
    if estimated:
        warn(f"{facts} Those of {listing([term.name for term in estimated])} are estimated from the sample.")


def _account(sample: Sample, prepared: Prepared) -> dict[str, str]:
    parts = zip(("Used", "Not used"), _used_and_unused(sample, prepared), strict=True)
    return {label: _keys(known) for label, known in parts if known}


def totals_note(sample: Sample, prepared: Prepared) -> str:
    """Return a note on which known totals one of several models used. It is empty if there are none."""
    notes = [f"Known totals {label.lower()}: {keys}." for label, keys in _account(sample, prepared).items()]
    if sample.refreshment is not None and not _refreshed(prepared):
        notes.append("The refreshment sample is not used.")
    return " ".join(notes)


def _levels(
    sample: Sample, auxiliaries: Auxiliaries, weights: np.ndarray
) -> Iterator[tuple[str, tuple[float, float, float]]]:
    """Yield the name of each level, with its target, its weighted total, and the size by which to judge their gap."""
    names, levels = every_level(auxiliaries.matrix, auxiliaries.reading.terms, sample.respondents)
    # Any weights that meet the columns' targets give those of all the levels.
    exact = least_weights(auxiliaries.matrix, sample.respondents, sample.size * auxiliaries.means)
    targets = levels @ exact
    # A centred variable's total is near zero, and no measure of its gap.
    sizes = np.where(levels @ np.ones(len(exact)) < abs(levels).sum(axis=1), abs(levels) @ abs(weights), targets)
    return zip(names, zip(targets, levels @ weights, np.abs(sizes), strict=True), strict=True)


def _misses(solved: ModelOnSurvey) -> Iterator[tuple[str, tuple[float, float, float]]]:
    """Yield the name, the target, the weighted total and the relative gap of each level that the weights miss.

    A calibration's target replaces any earlier one of the same level.
    """
    sample = solved.sample
    found: dict[str, tuple[float, float, float]] = {}
    for reading in (reading for reading in readings(solved.prepared.problem) if reading.arguments == POPULATION):
        found.update(_levels(sample, read_auxiliaries(sample, list(reading.terms)), solved.weights))
    for margins in filter(None, (step.margins for step in solved.prepared.steps)):
        found.update(_levels(margins.sample, margins.auxiliaries, solved.weights))
    for name, (target, total, size) in found.items():
        if abs(total - target) > MET * size > 0:
            # A target of zero comes out of the solve with rounding error.
            shown = target if abs(target) > 1e-9 * size else 0.0
            yield name, (shown, total, 100 * (total - target) / size)


def _sources_of_steps(prepared: Prepared) -> dict[str, str]:
    """Say of each calibration which totals are known, and which the sample estimates."""
    facts = {}
    for number, step in enumerate(prepared.steps, 1):
        if step.margins is not None:
            reading = step.margins.auxiliaries.reading
            parts = {"known": [key for _, key in reading.used], "from the sample": [t.name for t in reading.estimated]}
            parts["from the refreshment sample"] = [term.name for term in reading.refreshed]
            told = [f"{source}: {listing(names, MOST_SHOWN)}" for source, names in parts.items() if names]
            facts[f"Step {number}"] = "; ".join(told) or "the population size"
    return facts


def totals_sections(solved: ModelOnSurvey) -> list[Section]:
    """Return a summary's sections on the known totals that were used, and on any that the weights miss."""
    account = _account(solved.sample, solved.prepared)
    sections = [Section("Known totals", account)] if account else []
    if solved.sample.refreshment is not None:
        taken = listing(_refreshed(solved.prepared), MOST_SHOWN) or "none, so it is not used"
        sections.append(Section("Refreshment sample", {"Means taken from it": taken}))
    if solved.prepared.is_calibrated:
        sections.append(Section("Totals calibrated to", _sources_of_steps(solved.prepared)))
    has_weights = solved.prepared.has_probabilities and readings(solved.prepared.problem)
    misses = dict(_misses(solved)) if has_weights else {}
    if misses:
        table = pd.DataFrame.from_dict(misses, "index", columns=["target", "weighted", "gap (%)"])
        worst = table.loc[table["gap (%)"].abs().sort_values(ascending=False).index[:MOST_SHOWN]].round({"gap (%)": 2})
        part = f" (the worst {MOST_SHOWN} of {len(table):,})" if len(table) > MOST_SHOWN else ""
        sections.append(Section(f"Totals that the weights miss{part}", worst))
    return sections
