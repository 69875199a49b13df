"""A study may run until its Monte Carlo errors are as small as asked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from nmar_jax.errors import NmarError, require_choice, suggestion, warn
from nmar_jax.studies.measures import Draws, summarised
from nmar_jax.studies.study import Run

Targets: TypeAlias = Mapping[str, float | Mapping[str, float]]

SHARES = ("coverage", "bias_eliminated_coverage")
MEASURES = ("bias", "empirical_se", "rmse", "length", *SHARES)

STEP = 100
"""The errors are first judged after this many replicates, and later at multiples of it."""

MOST_GROWTH = 4
"""An error from few replicates is itself uncertain, so a round multiplies their number by no more than this."""


class _Target(NamedTuple):
    measure: str
    quantity: str | None
    """None stands for the mean and the estimands."""
    mcse: float


class _Gap(NamedTuple):
    ratio: float
    """The Monte Carlo error over its target."""
    account: str


def _target(measure: str, quantity: str | None, value: object) -> _Target:
    require_choice("mcse", measure, MEASURES)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise NmarError(f"mcse must give {measure!r} a positive number, such as 0.01, not {value!r}.")
    if measure in SHARES and float(value) >= 0.1:
        raise NmarError(f"mcse gives {measure!r} the error {value!r}, but it is a share. Write 0.005 for half a point.")
    return _Target(measure, quantity, float(value))


def _targets(asked: object) -> list[_Target]:
    found = [
        _target(measure, quantity, value)
        for measure, values in (asked if isinstance(asked, Mapping) else {}).items()
        for quantity, value in (values if isinstance(values, Mapping) and values else {None: values}).items()
    ]
    if not found:
        raise NmarError(
            f"mcse must give measures their Monte Carlo errors, as in {{'coverage': 0.005}}, not {asked!r}."
        )
    return found


def _error(draws: Draws, measure: str) -> float | None:
    """Give a measure's Monte Carlo error, or None if it needs a truth that the scenario does not state."""
    if measure in ("bias", "rmse", "coverage") and np.isnan(draws["truth"]).all():
        return None
    if (solved := int(np.sum(~np.isnan(draws["estimate"])))) < 2:
        return math.inf
    summary = summarised(draws)
    if measure in SHARES:
        # A share of 0 or 1 has an estimated error of zero, so two hits and two misses are added (Agresti and Coull).
        share = (summary[measure] * solved + 2) / (solved + 4)
        return math.sqrt(share * (1 - share) / solved)
    # The delta method divides zero by zero for an estimate that never varies.
    return float(np.nan_to_num(summary[f"{measure}_mcse"], posinf=math.inf))


@dataclass(frozen=True)
class Stopping:
    """A stopping rule says how many replicates the models at one point of a grid get, all alike."""

    targets: list[_Target]
    most: int
    level: float

    @property
    def first_count(self) -> int:
        return min(STEP, self.most) if self.targets else self.most

    def next_count(self, runs: Mapping[str, Run], count: int) -> int:
        """Choose the next round's total from the runs so far, by their labels. It is `count` if they are to stop."""
        worst = max((gap for target in self.targets for gap in self._gaps(runs, target)), default=_Gap(0.0, ""))
        if worst.ratio <= 1:
            return count
        needed = count * worst.ratio**2
        if count < self.most:
            return min(STEP * math.ceil(min(needed, MOST_GROWTH * count) / STEP), self.most)
        remedy = f"It needs about {float(f'{needed:.2g}'):,.0f}." if needed < math.inf else "Too few have a solution."
        warn(f"The study stopped at its cap of {count:,} replicates. {worst.account} {remedy}")
        return count

    def _gaps(self, runs: Mapping[str, Run], target: _Target) -> list[_Gap]:
        gaps, known = [], [name for run in runs.values() for name in run.quantities]
        if target.quantity is not None and target.quantity not in known:
            advice = suggestion(str(target.quantity), known)
            raise NmarError(f"mcse names the quantity {target.quantity!r}, which no model has. {advice}")
        for label, run in runs.items():
            usual = run.quantities[: len(run.quantities) - run.parameters]
            for column, name in enumerate(run.quantities):
                is_wanted = name in usual if target.quantity is None else name == target.quantity
                if is_wanted and (error := _error(run.columns(column, self.level), target.measure)) is not None:
                    account = f"For {label}, the {target.measure} of {name} has a Monte Carlo error of {error:.3g}"
                    gaps.append(_Gap(error / target.mcse, f"{account}, not {target.mcse:g}."))
        if not gaps:
            raise NmarError(
                f"The study has no {target.measure} of {target.quantity or 'a mean or an estimand'} for mcse to judge. "
                f"State that truth in the scenario, or name a quantity: {{{target.measure!r}: {{'response/y': 0.01}}}}."
            )
        return gaps


def stopping_rule(mcse: Targets | None, most: int, level: float) -> Stopping:
    return Stopping([] if mcse is None else _targets(mcse), most, level)
