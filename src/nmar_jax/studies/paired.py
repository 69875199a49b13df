"""Comparing two methods on the same replicates, so that what their errors share cancels."""

import numpy as np

from nmar_jax.studies.measures import Draws, Measure, among, average, measures

_EFFICIENCIES = {
    "efficiency": "rmse",
    "variance_efficiency": "empirical_se",
    "median_efficiency": "median_absolute_error",
}
"""Each is a ratio of this measure's squares."""


def _on_pairs(first: Draws, second: Draws) -> tuple[dict[str, Measure], dict[str, Measure], np.ndarray]:
    """Return both methods' measures over the replicates that both solved, and a mask of those."""
    solved = ~np.isnan(first["estimate"]) & ~np.isnan(second["estimate"])
    return measures(among(first, solved)), measures(among(second, solved)), solved


@np.errstate(invalid="ignore", divide="ignore")
def _row(found: dict[str, Measure], counts: dict[str, np.ndarray]) -> dict[str, float]:
    return (
        {name: measure.value for name, measure in found.items()}
        | {name: int(flags.sum()) for name, flags in counts.items()}
        | {f"{name}_mcse": measure.mcse for name, measure in found.items()}
    )


@np.errstate(invalid="ignore")
def differences(first: Draws, second: Draws) -> dict[str, float]:
    """Subtract the second method's measures from the first's, over the replicates that both solved."""
    ours, theirs, solved = _on_pairs(first, second)
    first_failed, second_failed = np.isnan(first["estimate"]), np.isnan(second["estimate"])
    found = {name: ours[name].less(theirs[name]) for name in ours}
    found["failure_rate"] = average(1.0 * first_failed - second_failed)
    counts = {
        "pairs": solved,
        "only_first_failed": first_failed & ~second_failed,
        "only_second_failed": second_failed & ~first_failed,
        "both_failed": first_failed & second_failed,
    }
    return _row(found, counts)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def efficiencies(draws: Draws, reference: Draws) -> dict[str, float]:
    """Divide the reference's squared errors by a method's, over the replicates that both solved."""
    ours, theirs, solved = _on_pairs(draws, reference)
    found = {name: theirs[measure].over(ours[measure]).to_power(2) for name, measure in _EFFICIENCIES.items()}
    return _row(found, {"pairs": solved})
