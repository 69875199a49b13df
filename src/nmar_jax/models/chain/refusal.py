"""Why a calibration has no solution, and which level is at fault."""

from typing import NoReturn

import numpy as np

from nmar_jax.data.formulas.span import least_weights
from nmar_jax.data.margins import every_level
from nmar_jax.errors import DataError, listing
from nmar_jax.models.chain.calibrate import Calibrate
from nmar_jax.models.chain.margins import Margins
from nmar_jax.models.parts.hull import columns_at_fault

MOST_NAMED = 3


def refuse(step: Calibrate, margins: Margins, size: float, before: np.ndarray, nearest: np.ndarray) -> NoReturn:
    """Raise the error, given the respondents' weights times their counts, before the step and after its search."""
    auxiliaries, rows = margins.auxiliaries, margins.sample.respondents
    matrix = auxiliaries.matrix
    names, levels = every_level(matrix, auxiliaries.reading.terms, rows)
    # Any weights that meet the columns' targets give those of all the levels.
    targets = levels @ least_weights(matrix, rows, size * auxiliaries.means)
    start = f"The weights cannot be calibrated to {step.terms!r}"

    if step.bounds is not None:
        lower, upper = step.bounds
        totals = levels @ before
        has_one_sign = (abs(levels) @ abs(before) <= np.abs(totals) * (1 + 1e-9)) & (totals != 0)
        needed = np.where(has_one_sign, targets / np.where(has_one_sign, totals, 1.0), 1.0)
        excess = np.maximum(needed - upper, lower - needed)
        worst = [at for at in np.argsort(-excess)[:MOST_NAMED] if excess[at] >= 0]
        if worst:
            facts = "; ".join(
                f"{names[at]!r} must go from {totals[at]:,.8g} to {targets[at]:,.8g}, a factor of {needed[at]:.3g}"
                for at in worst
            )
            more = np.count_nonzero(excess >= 0) - len(worst)
            raise DataError(
                f"{start} within bounds={step.bounds}: {facts}{f'; and {more:,} more' if more else ''}. Widen the "
                "bounds, merge levels, or check those totals."
            )

    if step.distance != "linear" or (step.bounds is not None and step.bounds[0] >= 0):
        spread = matrix.summary(rows).spread
        at_fault = columns_at_fault(matrix, rows, auxiliaries.means, np.where(spread > 0, spread, 1.0))
        if at_fault:
            together = " together" if len(at_fault) > 1 else ""
            raise DataError(
                f"{start}: no positive weights meet the total of {listing([matrix.names[at] for at in at_fault])}"
                f"{together}. Check the totals, merge small levels, or leave out a term."
            )

    reached = levels @ np.nan_to_num(nearest)
    misses = np.abs(reached - targets) / np.maximum(abs(levels) @ abs(before), np.abs(targets)).clip(min=1e-300)
    facts = "; ".join(
        f"{names[at]!r} at {reached[at]:,.8g} against its total of {targets[at]:,.8g}"
        for at in np.argsort(-misses)[:MOST_NAMED]
    )
    limits = {f"bounds={step.bounds}": step.bounds, "equal_within=": step.equal_within}
    under = " and ".join(limit for limit, given in limits.items() if given)
    raise DataError(
        f"{start}{f' with {under}' if under else ''}: the totals cannot all be met together. The search ended with "
        f"{facts}. {'Widen the bounds, merge' if step.bounds else 'Merge'} small levels, or leave out a term."
    )
