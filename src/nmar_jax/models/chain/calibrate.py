"""The calibration step: its arguments, and the template of its arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

import numpy as np

from nmar_jax.core.weighting.calibrating import Calibrating
from nmar_jax.core.weighting.distances import Distance, DistanceName
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.formulas.matrices import INTERCEPT
from nmar_jax.data.known_values import read_known
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import MissingValuesError
from nmar_jax.data.templates import Fixed, derive, on
from nmar_jax.errors import DataError, NmarError, require_choice
from nmar_jax.models.base import AnyStep, Prepared, PreparedStep
from nmar_jax.models.chain.cells import calibrating, groups
from nmar_jax.models.chain.margins import read_margins
from nmar_jax.models.chain.steps import appended

LABEL_WIDTH = 32


def _checked_bounds(bounds: Any, distance: str) -> tuple[float, float] | None:
    if bounds is None:
        if distance == "logit":
            raise NmarError("distance='logit' keeps each factor within bounds. Give them, as in bounds=(0.5, 2).")
        return None
    ends = list(bounds) if isinstance(bounds, Sequence | np.ndarray) and np.ndim(bounds) == 1 else []
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < 1 < ends[1]:
        raise NmarError(
            "bounds are the least and the greatest factor by which a weight may be multiplied, one below 1 and one "
            f"above, as in bounds=(0.5, 2). Got {bounds!r}."
        )
    if distance == "logit" and not all(map(math.isfinite, ends)):
        raise NmarError("distance='logit' needs finite bounds. For a bound on one side alone, use distance='raking'.")
    return float(ends[0]), float(ends[1])


def starting_from(template: Any, multipliers: np.ndarray) -> Calibrating:
    """Return a calibration's template, with its search starting from these multipliers."""
    return replace(template, arguments=(*template.arguments[:-1], multipliers))


@dataclass(frozen=True, repr=False)
class Calibrate(AnyStep):
    """Multiply the weights by factors near one, so that they meet totals. `Fit.calibrate` describes the fields."""

    terms: str
    totals: Any = None
    means: Any = None
    population_size: float | None = None
    distance: DistanceName = "linear"
    bounds: tuple[float, float] | None = None
    equal_within: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.terms, str):
            raise NmarError(f"calibrate takes a formula first, such as 'age + region', not {self.terms!r}.")
        require_choice("distance", self.distance, get_args(DistanceName))
        size = self.population_size
        if size is not None and (isinstance(size, bool) or not isinstance(size, Real) or not 0 < size < math.inf):
            raise NmarError(f"population_size must be a positive number, not {size!r}.")
        names = [self.equal_within] if isinstance(self.equal_within, str) else self.equal_within
        if names is not None and not (isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
            raise NmarError(f"equal_within names the column or columns that identify a household, not {names!r}.")
        # The tables are copied into one spelling, so that they can be saved and compared.
        totals, means = read_known(self.totals, self.means, ())
        checked = {"totals": totals or None, "means": means or None, "equal_within": tuple(names) if names else None}
        for name, value in (checked | {"bounds": _checked_bounds(self.bounds, self.distance)}).items():
            object.__setattr__(self, name, value)

    def added_to(self, prepared: Prepared, sample: Sample, name: str) -> Prepared:
        if not prepared.has_probabilities:
            raise NmarError(
                f"{name} has no response model, so no weights to calibrate. Fit Calibration, EmpiricalLikelihood or "
                "MarWeighting, or RespondentMean to calibrate the design weights."
            )
        earlier = next((own.margins.own.population_size for own in reversed(prepared.steps) if own.margins), None)
        margins = read_margins(sample, self.terms, self.totals, self.means, self.population_size, earlier)
        within = tuple(map(column_expression, self.equal_within or ()))
        for column in within:
            try:
                column.on(sample.table, sample.responding, "equal_within")
            except MissingValuesError as gap:
                # No treatment of gaps in covariates can say who belongs together.
                raise DataError(str(gap)) from None
        auxiliaries, scaling = margins.auxiliaries, margins.scaling
        template: Calibrating = derive(
            calibrating,
            auxiliaries.matrix.coding,
            auxiliaries.sources,
            scaling,
            margins.from_survey,
            margins.own,
            Distance(self.distance, self.bounds),
            on("respondents", derive(groups, Fixed(within))) if within else None,
            np.zeros(len(auxiliaries.means)),
        )
        terms = [term for term in auxiliaries.reading.terms if not term.uses(sample.outcome)]
        covariates = list(dict.fromkeys([*(prepared.covariates or [INTERCEPT]), *terms]))
        # Only weights can meet totals, and data drawn from the model would not vary with the terms as real ones do.
        prepared = replace(prepared, estimators=("weighting",), bootstraps=(), fit_tests=None, covariates=covariates)
        return appended(prepared, PreparedStep(self, margins), template)

    @property
    def label(self) -> str:
        return f"calibrate to {self.terms[:LABEL_WIDTH]}{'...' * (len(self.terms) > LABEL_WIDTH)}"

    def __repr__(self) -> str:
        shown = [repr(self.terms)]
        shown += [f"{name}=..." for name in ("totals", "means") if getattr(self, name)]
        within = self.equal_within and (list(self.equal_within) if self.equal_within[1:] else self.equal_within[0])
        options = {
            "population_size": self.population_size,
            "distance": None if self.distance == "linear" else self.distance,
            "bounds": self.bounds,
            "equal_within": within,
        }
        shown += [f"{name}={value!r}" for name, value in options.items() if value is not None]
        return f"calibrate({', '.join(shown)})"
