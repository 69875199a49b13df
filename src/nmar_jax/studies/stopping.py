"""The rule by which a study stops once its Monte Carlo errors are as small as asked."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from nmar_jax.errors import NmarError, require_choice, suggestion, warn
from nmar_jax.studies.measures import Draws, summarised
from nmar_jax.studies.study import Run

Targets: TypeAlias = Mapping[str, float | Mapping[str, float]]

SHARES = ("coverage", "bias_eliminated_coverage")
NEED_TRUTH = ("bias", "relative_bias", "rmse", "median_bias", "median_absolute_error", "coverage")
MEASURES = (*NEED_TRUTH, "empirical_se", "iqr_se", "median_se", "variance_bias", "length", "bias_eliminated_coverage")

STEP = 100
"""The errors are first judged after this many replicates, and later at multiples of it."""

MOST_GROWTH = 4
"""An error from few replicates is itself uncertain, so a round multiplies their number by no more than this."""


class Target(NamedTuple):
    """The Monte Carlo error that a measure of a quantity should reach."""

    measure: str
    quantity: str | None
    """None stands for the mean and the estimands."""
    mcse: float


def _target(measure: str, quantity: str | None, value: object) -> Target:
    require_choice("mcse", measure, MEASURES)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise NmarError(f"mcse must give {measure!r} a positive number, such as 0.01, not {value!r}.")
    if measure in SHARES and float(value) >= 0.1:
        raise NmarError(f"mcse gives {measure!r} the error {value!r}, but it is a share. Write 0.005 for half a point.")
    return Target(measure, quantity, float(value))


def checked_targets(mcse: Targets | None) -> list[Target]:
    if mcse is None:
        return []
    if not isinstance(mcse, Mapping) or not mcse:
        raise NmarError(f"mcse must give measures their Monte Carlo errors, as in {{'coverage': 0.005}}, not {mcse!r}.")
    targets = []
    for measure, values in mcse.items():
        if isinstance(values, Mapping) and values:
            targets += [_target(measure, quantity, value) for quantity, value in values.items()]
        else:
            targets.append(_target(measure, None, values))
    return targets


def _error(draws: Draws, measure: str) -> float | None:
    """Return a measure's Monte Carlo error, or None if it needs a truth that the scenario does not state."""
    if measure in NEED_TRUTH and np.isnan(draws["truth"]).all():
        return None
    if measure == "relative_bias" and not np.nansum(draws["truth"]):
        return None
    solved = int(np.sum(~np.isnan(draws["estimate"])))
    if solved < 2:
        return math.inf
    summary = summarised(draws)
    if measure in SHARES:
        # A share of 0 or 1 has an estimated error of zero, so two hits and two misses are added (Agresti and Coull).
        share = (summary[measure] * solved + 2) / (solved + 4)
        return math.sqrt(share * (1 - share) / solved)
    # The delta method divides zero by zero for an estimate that never varies.
    return float(np.nan_to_num(summary[f"{measure}_mcse"], posinf=math.inf))


def _ratios(target: Target, runs: Mapping[str, Run], level: float) -> list[tuple[float, str]]:
    """Return each Monte Carlo error that a target concerns, divided by the target, with a sentence about it."""
    known = [name for run in runs.values() for name in run.quantities]
    if target.quantity is not None and target.quantity not in known:
        advice = suggestion(str(target.quantity), known)
        raise NmarError(f"mcse names the quantity {target.quantity!r}, which no model has. {advice}")
    ratios = []
    for label, run in runs.items():
        wanted = run.estimands if target.quantity is None else [target.quantity]
        for column, name in enumerate(run.quantities):
            error = _error(run.columns(column, level), target.measure) if name in wanted else None
            if error is not None:
                account = f"For {label}, the {target.measure} of {name} has a Monte Carlo error of {error:.3g}"
                ratios.append((error / target.mcse, f"{account}, not {target.mcse:g}."))
    if not ratios:
        raise NmarError(
            f"The study has no {target.measure} of {target.quantity or 'a mean or an estimand'} for mcse to judge. "
            f"State that truth in the scenario, or name a quantity: {{{target.measure!r}: {{'response/y': 0.01}}}}."
        )
    return ratios


def next_count(targets: list[Target], runs: Mapping[str, Run], count: int, most: int, level: float) -> int:
    """Return how many replicates each run should have after the next round. It is `count` if they are to stop."""
    ratio, account = max((pair for target in targets for pair in _ratios(target, runs, level)), default=(0.0, ""))
    if ratio <= 1:
        return count
    needed = count * ratio**2
    if count < most:
        return min(STEP * math.ceil(min(needed, MOST_GROWTH * count) / STEP), most)
    remedy = f"It needs about {float(f'{needed:.2g}'):,.0f}." if needed < math.inf else "Too few have a solution."
    warn(f"The study stopped at its cap of {count:,} replicates. {account} {remedy}")
    return count
