"""How a sensitivity analysis asks a model to take some parameters as given, so that they need no instrument."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from nmar_jax.data.sample import Sample
from nmar_jax.errors import NmarError, require_choice
from nmar_jax.models.abilities import Scale
from nmar_jax.models.base import Model, Prepared, prepare

PLAUSIBLE_PER_SD, PLAUSIBLE_BETWEEN = 5.0, 10.0
"""The odds ratios at which a default grid ends: per standard deviation, and between the two values of a binary term."""

MOST_LOG_ODDS = 8.0
"""On a default grid, no respondent's log-odds are further than this from the average one's."""

REACH = 4.0
"""A log odds ratio per standard deviation beyond this is not believed. A binary term counts as evenly split."""


class Holding(NamedTuple):
    """Which of a model's parameters to fix."""

    names: tuple[str, ...] = ()
    """Terms, or "block/term"."""
    most: int = 1
    """Without names, all are fixed if there are no more than this, and otherwise the first."""

    def among(self, labels: list[tuple[str, str]]) -> list[int]:
        """Return the positions of the parameters to fix, among those with these labels."""
        if not self.names:
            return list(range(len(labels) if len(labels) <= self.most else 1))
        terms = [term for _, term in labels]
        whole = ["/".join(label) for label in labels]
        for name in self.names:
            require_choice("parameter", name, whole if name in whole else terms)
        chosen = [(whole if name in whole else terms).index(name) for name in self.names]
        if len(set(chosen)) < len(chosen):
            raise NmarError(f"parameter={list(self.names)!r} names a parameter twice. Give each once.")
        return chosen


@dataclass(frozen=True, eq=False)
class HeldSample(Sample):
    """A sample together with a request to fix some parameters. A model is free to ignore the request."""

    holding: Holding = Holding()  # noqa: RUF009


def prepare_holding(model: Model, sample: Sample, holding: Holding) -> Prepared:
    own = {field.name: getattr(sample, field.name) for field in fields(Sample)}
    return prepare(model, HeldSample(**own, holding=holding))


def held_among(sample: Sample, labels: list[tuple[str, str]], most: int | None = None) -> list[int]:
    """Return the places of the parameters that are to be fixed, which in a fit are none. `most` is the model's own."""
    if not isinstance(sample, HeldSample) or not labels:
        return []
    return sample.holding._replace(most=most or sample.holding.most).among(labels)


NO_INSTRUMENT_NEEDED = (
    "These need no instrument: nj.sensitivity(model, survey), which varies how response depends on the outcome; "
    "fit.bounds on a MarWeighting fit; and ProxyPatternMixture."
)


def without_instrument(sample: Sample) -> str:
    """Return a sentence on what can be done if no instrument is to be had."""
    if isinstance(sample, HeldSample):
        return "Or fix every term in the outcome, by giving values= as a dict with an entry for each."
    return NO_INSTRUMENT_NEEDED


def coefficient_scale(name: str, values: np.ndarray, weights: np.ndarray, log_odds: float | None) -> Scale:
    """Return the scale of a column's coefficient, in an index one unit of which adds `log_odds`, if that is known."""
    low = float(values.min())
    high = float(values.max())
    slope = log_odds or 1.0
    if low == high:
        raise NmarError(f"{name!r} is the same for every respondent, so its coefficient has no meaning. Remove it.")
    if np.all((values == low) | (values == high)):
        step = high - low
        spread = (high - low) / 2
        end = np.log(PLAUSIBLE_BETWEEN)
        per = f"for {name} = {high:g} against {low:g}"
    else:
        deviations = values - np.average(values, weights=weights)
        step = spread = float(np.sqrt(np.average(deviations**2, weights=weights)))
        end = min(np.log(PLAUSIBLE_PER_SD), MOST_LOG_ODDS * step / np.abs(deviations).max())
        per = f"per standard deviation of {name} ({step:.3g})"
    end /= slope * step
    return Scale(
        (-end, end),
        unit=1 / (slope * spread),
        reach=REACH / (slope * spread),
        log_odds=None if log_odds is None else slope * step,
        per=per if slope == 1 else f"{per} at even odds",
    )
