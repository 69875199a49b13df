"""The missing-indicator method: a model gets a copy of a covariate with its gaps filled, and an indicator of them.

The user's own column keeps its gaps, so that no estimate of it rests on filled values. A factor's commonest level
together with an indicator spans the same columns as a level for missing.
"""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.expressions import Expression, column_expression
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Column, Table

SMALLEST_GROUP = 5
"""A group needs this many respondents, and as many units that did not respond, to have a coefficient of its own."""


def copy_name(name: str, *, as_factor: bool) -> str:
    return f"{name} (filled level)" if as_factor else f"{name} (filled)"


def indicator_name(name: str) -> str:
    return f"missing({name})"


def without_indicators(terms: list[Term], table: Table) -> list[Term]:
    """Leave out the indicators of gaps, for a formula that names instruments or random slopes."""
    treated = table.substitution.indicators if isinstance(table.substitution, Substitution) else {}
    return [term for term in terms if term.name not in map(indicator_name, treated)]


def lacking(table: Table, name: str) -> np.ndarray:
    """Mark the rows on which a column is missing."""
    return np.asarray(table.categories(name).isna() if name in table.faults else pd.isna(table.column(name)))


def with_commonest(sample: Sample, name: str, rows: np.ndarray) -> pd.Categorical:
    """Return a column as labels, with the respondents' commonest one on the rows in a mask."""
    labels = sample.table.categories(name)
    seen = sample.responding & (labels.codes >= 0)
    codes = np.where(rows, np.bincount(labels.codes[seen], sample.mass[seen]).argmax(), labels.codes)
    return pd.Categorical.from_codes(codes, labels.categories)


def with_level(sample: Sample, name: str, rows: np.ndarray, *, is_own: bool) -> pd.Categorical:
    """Return a factor in which the rows in a mask have a new level if `is_own`, and otherwise the commonest."""
    if not is_own:
        return with_commonest(sample, name, rows)
    labels = sample.table.categories(name)
    return pd.Categorical.from_codes(
        np.where(rows, len(labels.categories), labels.codes), [*labels.categories, "(missing)"]
    )


def filled_copies(sample: Sample, name: str, rows: np.ndarray) -> dict[str, Column]:
    """Return a column's indicator, and two copies that are filled on `rows`: for use as a factor, and as it is."""
    filled = sample.table.column(name)
    labels = with_commonest(sample, name, rows)
    if isinstance(filled, np.ndarray):
        seen = sample.active & np.isfinite(filled)
        filled = np.where(rows, np.average(filled[seen], weights=sample.mass[seen]), filled)
    else:
        filled = labels
    indicator = np.where(lacking(sample.table, name) & ~rows, np.nan, rows * 1.0)
    return {
        copy_name(name, as_factor=True): labels,
        copy_name(name, as_factor=False): filled,
        indicator_name(name): indicator,
    }


def shared_indicators(
    sample: Sample, groups: Mapping[str, np.ndarray], sides: Mapping[str, list[np.ndarray]]
) -> dict[str, tuple[str, ...]]:
    """Find, by column, the columns whose indicators serve it: its own, or others' with nearly the same gaps, or none.

    `sides` has the sets of rows, as masks, in each of which a group must be large enough. Two groups that differ in a
    few rows would make a group of those few, so size is what a regression on the earlier indicators leaves.
    """
    own: list[str] = []
    found: dict[str, tuple[str, ...]] = {}

    def regressed(name: str, on: list[str], rows: np.ndarray) -> tuple[np.ndarray, float]:
        """Regress one indicator on others, and return the slopes and the residual sum of squares."""
        root = np.sqrt(sample.counts[rows])
        columns = np.column_stack([root, *(root * groups[other][rows] for other in on)])
        slopes = np.linalg.lstsq(columns, root * groups[name][rows])[0]
        return slopes[1:], float(np.sum((root * groups[name][rows] - columns @ slopes) ** 2))

    def stands_out(name: str, on: list[str]) -> bool:
        return all(regressed(name, on, rows)[1] > SMALLEST_GROUP - 1 for rows in sides[name])

    for name in sorted(groups, key=lambda name: (-sample.counts[groups[name] & sample.active].sum(), name)):
        if stands_out(name, own):
            own.append(name)
            found[name] = (name,)
        elif stands_out(name, []):
            slopes, _ = regressed(name, own, sample.active)
            found[name] = tuple(other for other, slope in zip(own, slopes, strict=True) if abs(slope) > 0.5)
        else:
            found[name] = ()
    return found


@dataclass(frozen=True)
class Substitution:
    """Rewrites a model's terms to read the filled copies, and adds the indicators that those call for."""

    indicators: Mapping[str, tuple[str, ...]]
    """By column with a filled copy, as `shared_indicators` gives them."""
    common: tuple[str, ...]
    """The columns whose indicators join every formula. One that some formula left out would act as an instrument."""

    def __call__(self, terms: list[Term], table: Table) -> list[Term]:
        names = [*(name for term in terms for name in term.variables), *self.common]
        added = dict.fromkeys(group for name in names for group in self.indicators.get(name, ()))
        filled = [Term(tuple(self._filled(factor, table) for factor in term.factors)) for term in terms]
        return filled + [Term((column_expression(indicator_name(name)),)) for name in added]

    def _filled(self, factor: Expression, table: Table) -> Expression:
        if not self.indicators.keys() & set(factor.variables):
            return factor
        as_factor = isinstance(factor.on(table, np.zeros(len(table), bool), "the model"), pd.Categorical)
        tree = copy.deepcopy(factor.tree)
        functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in self.indicators and id(node) not in functions:
                node.id = copy_name(node.id, as_factor=as_factor)
        return Expression(factor.text, tree)
