"""What the design says about each domain's estimates: their degrees of freedom, and whether to trust their errors."""

import re

import numpy as np
import pandas as pd

from nmar_jax.data.templates import realise
from nmar_jax.data.units import table_rows
from nmar_jax.errors import listing, warn
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.on_survey import ModelOnSurvey

ROUNDING = 1e-12
"""An error below this share of its estimate is zero but for rounding."""


def domain_degrees_of_freedom(solved: ModelOnSurvey, asked: EstimandBuilder) -> np.ndarray:
    """Return each domain's. Nonrespondents count wherever their domain is known, as they do for the population."""
    sample = solved.sample
    informants = members = asked.codes[sample.order]
    law = solved.prepared.law
    if law is None or asked.labels is None or asked.labels.names[0] not in law.domains:
        codes = realise(asked.domain, table_rows(sample.table, sample.order))
        members = np.where(sample.active[sample.order] & (codes < asked.domains), codes, -1)
    return solved.design.freedom.by_domain(members, asked.domains, informants)


def may_be_known(asked: EstimandBuilder, of: str | None) -> bool:
    """Whether the survey's known totals may fix a quantity, which then rightly has no error."""
    samples = [asked.sample, *(step.margins.sample for step in asked.prepared.steps if step.margins)]
    if of is None or not any(sample.totals or sample.means or sample.population_size for sample in samples):
        return False
    terms = " ".join(str(key) for sample in samples for key in (*sample.totals, *sample.means))
    return all(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", terms) for name in asked.expression(of).variables)


def warn_of_single_units(solved: ModelOnSurvey, asked: EstimandBuilder, among: np.ndarray | None = None) -> np.ndarray:
    """Mark the domains that lie in one first-stage unit, and warn of them. `among` has the positions that matter."""
    single = solved.design.freedom.has_one_unit(asked.codes[solved.sample.order], asked.domains)
    if among is not None:
        single &= np.isin(np.arange(asked.domains), among)
    if single.any() and asked.labels is None:
        warn("All the respondents come from one first-stage unit, so there is no standard error or interval.")
    elif asked.labels is not None and single.any():
        warn(
            f"The respondents in the domain {listing(asked.labels[single])} come from one first-stage unit, "
            "so it has no standard error or interval. Merge it with another domain."
        )
    return single


def remove_errors(table: pd.DataFrame, rows: np.ndarray | bool) -> None:
    table.loc[np.broadcast_to(rows, len(table)), list(Spread._fields)] = np.nan


def warn_of_zero_errors(table: pd.DataFrame, excused: bool, is_labelled: bool) -> None:
    zero = (table["ci_high"] - table["ci_low"] <= 4 * ROUNDING * table["estimate"].abs()).to_numpy()
    if zero.any() and not excused:
        which = f" of {listing(table.index[zero])}" if is_labelled else ""
        warn(
            f"The standard error{which} is zero, so the interval shows no uncertainty. Either the values, or for a "
            "quantile those near it, do not vary between the sampled units, or the design says that every unit was "
            "taken. Check fpc, stages and single_cluster, or merge small domains and levels."
        )


def warn_of_empty_domains(asked: EstimandBuilder) -> None:
    if asked.labels is not None and asked.empty.any():
        lacking = " with the values needed" if asked.dropped else ""
        warn(f"No respondent{lacking} is in the domain {listing(asked.labels[asked.empty])}, so its estimate is NaN.")


def blank_or_warn(table: pd.DataFrame, solved: ModelOnSurvey, asked: EstimandBuilder, known: bool) -> pd.DataFrame:
    """Return the table with NaN for the domains that have no data, and warn of those and of any without errors."""
    entries = len(table) // asked.domains
    table[np.repeat(asked.empty, entries)] = np.nan
    warn_of_empty_domains(asked)
    remove_errors(table, np.repeat(warn_of_single_units(solved, asked), entries))
    warn_of_zero_errors(table, known, len(table) > 1 or asked.labels is not None)
    return table
