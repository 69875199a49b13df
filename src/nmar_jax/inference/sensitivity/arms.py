"""A trial's treatment effect, with a delta for the dropouts of each arm: the two-way tipping-point analysis."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from nmar_jax.data.known_values import level_text
from nmar_jax.errors import DataError, NmarError, listing, require_choice, suggestion
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.adjusting import default_interval, p_values
from nmar_jax.inference.estimands.combining import contrast_of
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import Query, RegressionQuery, as_frame
from nmar_jax.inference.estimands.regressions import FamilyName, read_regression
from nmar_jax.inference.sections import Section
from nmar_jax.inference.sensitivity.delta import (
    STEPS,
    DeltaAdjustment,
    adjusted_answer,
    read_grid,
    require_some_defined,
    shifted_variable,
)
from nmar_jax.inference.sensitivity.shifters import Shifter
from nmar_jax.inference.sensitivity.tipping import COLUMNS, Column

Effect = Literal["difference", "log_odds_ratio", "log_ratio"]
Arm = Literal["treated", "control"]

_FAMILIES: dict[Effect, FamilyName] = {"difference": "normal", "log_odds_ratio": "bernoulli", "log_ratio": "poisson"}
"""Each effect is the arm's coefficient in a regression of this family."""

_IN_WORDS = {
    "difference": "Difference in the mean",
    "log_odds_ratio": "Log odds ratio",
    "log_ratio": "Log ratio of the mean",
}

ARM_STEPS = 2 * STEPS[::2]
"""Each arm's default grid, in units of the shifter's reach."""


class Arms(NamedTuple):
    """The column of a trial's arms, and the two levels that are compared."""

    column: str
    control: Hashable
    treated: Hashable


@dataclass(frozen=True, eq=False, repr=False)
class DeltaByArm(DeltaAdjustment):
    """The result of `Fit.delta_by_arm`.

    Its `table` is indexed by control_delta and treated_delta, and has a `p_value` for no effect too.
    """

    arms: Arms

    def tipping_point(
        self, threshold: float | None = None, column: Column = "estimate", *, arm: Arm = "treated"
    ) -> pd.Series:
        """For each delta of the other arm, return this arm's nearest zero at which a column equals the threshold.

        With `column="ci_low"` or `"ci_high"`, that is where a significant effect stops being so. It is NaN if the grid
        does not reach it.
        """
        require_choice("arm", arm, get_args(Arm))
        table = self.table if arm == "treated" else self.table.swaplevel().sort_index()
        found = DeltaAdjustment.tipping_point(replace(self, table=table), threshold, column)
        assert isinstance(found, pd.Series)
        return found.rename(f"{arm}_delta")

    def _sections(self) -> list[Section]:
        title = f"{self.quantity}, with each arm's delta added to its nonrespondents' {self.shifted}"
        sizes = self.table.index.levshape
        arm: Arm = "treated" if sizes[1] > 1 else "control"
        reached = pd.DataFrame({column: self.tipping_point(column=column, arm=arm) for column in COLUMNS})
        other = self.arms.control if arm == "treated" else self.arms.treated
        tipping = Section(
            f"The delta of {getattr(self.arms, arm)} at which each reaches {self.threshold:g}, by that of {other}",
            reached,
            4,
        )
        if min(sizes) == 1:
            return [Section(title, self.table), tipping]
        nearest = self.table.iloc[[np.abs(self.table.index.to_frame().to_numpy()).sum(axis=1).argmin()]]
        tested = self.table["p_value"].unstack().rename(index="{:g}".format, columns="{:g}".format)
        tested = tested.rename_axis(columns=None)
        axes = f"the delta of {self.arms.control} down, and that of {self.arms.treated} across"
        return [Section(title, nearest), Section(f"P-values, with {axes}", tested, 2), tipping]


def _level(given: Hashable, levels: pd.Index, argument: str, column: str) -> Hashable:
    by_text = {level_text(level): level for level in levels}
    if level_text(given) not in by_text:
        raise DataError(f"{argument}={given!r} is no level of {column!r}. {suggestion(level_text(given), by_text)}")
    return by_text[level_text(given)]


def _read_arms(shifter: Shifter, column: str, control: Hashable, treated: Hashable | None) -> tuple[Arms, pd.Index]:
    """Return the arms that are compared, and all the levels that the survey has."""
    sample = shifter.sample
    if not isinstance(column, str) or column == sample.outcome:
        raise NmarError(f"arm names the column of the trial's arms, which cannot be {column!r}.")
    labels = sample.table.categories(column)
    missing = labels.isna() & sample.active
    if missing.any():
        raise DataError(f"The arm {column!r} is missing in {sample.table.rows(missing)}. Every unit needs one.")
    levels = labels[sample.active].remove_unused_categories().categories
    control = _level(control, levels, "control", column)
    others = levels.drop([control])
    if treated is None and len(others) != 1:
        remedy = f"Name the treated one, from {listing(others)}." if len(others) else "A trial needs two."
        raise DataError(f"{column!r} has {len(levels)} arm{'s' * bool(len(others))}. {remedy}")
    treated = others[0] if treated is None else _level(treated, levels, "treated", column)
    if treated == control:
        raise DataError(f"treated and control are both {control!r}. Name two different arms.")
    return Arms(column, control, treated), levels


def _effect_query(
    shifter: Shifter, arms: Arms, levels: pd.Index, of: str, adjust_for: str | None, effect: Effect
) -> Query:
    """Return the difference between the two arms' coefficients in a regression on the arm and any covariates."""
    asked = shifter.builder(None)
    table = asked.sample.table
    left = f"`{of}`" if of in table.names else f"I({of})"
    formula = f"{left} ~ C(`{arms.column}`)"
    if effect == "log_odds_ratio" and not asked.is_indicator(asked.expression(of)):
        raise DataError(f"An odds ratio needs an outcome of 0 or 1, which {of!r} is not. Give of= a condition on it.")
    if adjust_for is not None:
        beside = read_regression(f"{left} ~ {adjust_for}", table).terms
        read = {name for term in beside for factor in term.factors for name in factor.variables}
        if read & {arms.column, asked.sample.outcome} or all(term.factors for term in beside):
            raise DataError(
                f"adjust_for={adjust_for!r} must add covariates and no more, as in 'baseline + centre'. The effect is "
                f"the coefficient of {arms.column!r}, so leave out that column, the outcome, and any 0 or -1."
            )
        formula += f" + {adjust_for}"
    (regression,) = queries.regress(asked, formula, _FAMILIES[effect]).parts
    assert isinstance(regression, RegressionQuery)
    assert regression.entries is not None
    # The intercept comes first, and then each level but the first.
    coefficients = dict(zip(levels[1:], regression.entries[1:], strict=False))
    signs = {
        coefficients[level]: sign for level, sign in ((arms.treated, 1), (arms.control, -1)) if level in coefficients
    }
    return contrast_of(asked, regression, signs)


def delta_by_arm(
    shifter: Shifter,
    named: Arms,
    values: tuple[Sequence[float] | None, Sequence[float] | None],
    of: str | None,
    adjust_for: str | None,
    effect: Effect,
    threshold: float,
    level: float,
) -> DeltaByArm:
    """Estimate the effect at every pair of the control's and the treated's `values`."""
    require_choice("effect", effect, get_args(Effect))
    arms, levels = _read_arms(shifter, *named)
    variable = shifted_variable(shifter.builder(None), of)
    query = _effect_query(shifter, arms, levels, variable, adjust_for, effect)
    query.estimate(shifter.solved)
    patterns = np.array([shifter.read({arms.column: {arm: 1}}, "arm") for arm in arms[1:]])
    has_dropouts = patterns[:, shifter.rows].any(axis=1)
    if not has_dropouts.any():
        raise DataError(f"Nobody in {listing(arms[1:])} lacks the outcome, so there is nothing to shift.")
    # The delta of an arm without dropouts changes nothing.
    given = [[0] if own is None and not has else own for own, has in zip(values, has_dropouts, strict=True)]
    grids = [read_grid(own, shifter.reach, np.ones(1), ARM_STEPS) for own in given]
    interval = default_interval(query, shifter.solved, level, shifter.robust)
    rows = []
    for deltas in itertools.product(*grids):
        found = shifter.answer(query, np.array(deltas) @ patterns, interval)
        tested = p_values(found.query, shifter.solved, *found[1:], interval, shifter.robust)
        rows.append(np.append(adjusted_answer(shifter, found, interval), tested))
    index = pd.MultiIndex.from_product(grids, names=["control_delta", "treated_delta"])
    estimate, se, low, high, tested = np.transpose(rows)
    require_some_defined(np.isnan(estimate)[None], index)
    table = as_frame(estimate, Spread(se, low, high), index).assign(p_value=np.where(np.isnan(se), np.nan, tested))
    adjusted = "" if adjust_for is None else f", adjusted for {adjust_for}"
    quantity = f"{_IN_WORDS[effect]} of {variable}, {arms.treated} against {arms.control}{adjusted}"
    return DeltaByArm(table, quantity, shifter.scale, level, threshold, arms)
