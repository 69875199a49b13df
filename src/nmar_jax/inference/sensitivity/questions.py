"""A question is an estimand to follow along a curve. Any statistic that an `EstimandBuilder` makes can be one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.core.statistics import Estimand, SharesBelow, Statistic, Totals
from nmar_jax.data.sample import Sample
from nmar_jax.errors import NmarError
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.domains import domain_degrees_of_freedom
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sensitivity.measuring import Measure
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Prepared


class Question(NamedTuple):
    """A question holds a statistic's template, and what is needed to label its entries."""

    estimand: str
    """What kind of quantity it is, such as "Mean"."""
    of: str | None
    """The expression or formula that it is about. None is the outcome."""
    asked: EstimandBuilder
    statistic: Statistic
    entries: pd.Index | None = None
    """Within each domain. None if there is just one."""
    shares: Statistic | None = None
    """For quantiles: the shares below some thresholds."""
    are_proportions: bool = False

    @property
    def labels(self) -> pd.Index | None:
        """The labels of all its entries, or None if it is a single number."""
        return self.asked.index(self.entries)

    @property
    def lacks_data(self) -> np.ndarray:
        """Per entry: whether its domain has no row to estimate it from."""
        asked = self.asked
        codes = np.zeros(1, int) if asked.labels is None else asked.codes[asked.codes >= 0]
        return self._per_entry(np.bincount(codes, minlength=asked.domains) == 0)

    def _per_entry(self, per_domain: np.ndarray | float) -> np.ndarray:
        return np.repeat(per_domain, 1 if self.entries is None else len(self.entries))

    def degrees_of_freedom(self, solved: SolvedModel) -> np.ndarray:
        """Give each entry those of its domain."""
        asked = self.asked
        own = solved.degrees_of_freedom if asked.labels is None else domain_degrees_of_freedom(solved, asked)
        return self._per_entry(own)

    def measure(self, solved: SolvedModel, level: float) -> Measure:
        critical = critical_value(level, self.degrees_of_freedom(solved))
        return solved.realised(Measure(self.statistic, critical, self.shares))


Ask = Callable[[Prepared], Question]
"""A question's template depends on how its model is laid out, so it is built anew for each `Prepared`."""


def asking(build: Callable[[EstimandBuilder], Question], sample: Sample, by: By, estimator: str | None) -> Ask:
    return lambda prepared: build(EstimandBuilder(sample, prepared, by, estimator))


def mean(asked: EstimandBuilder, of: str | None) -> Question:
    return Question("Mean", of, asked, asked.statistic(Estimand, asked.expression(of)))


def total(asked: EstimandBuilder, of: str | None) -> Question:
    return Question("Total", of, asked, asked.statistic(Totals, asked.expression(of), False))


def proportions(asked: EstimandBuilder, of: str | None) -> Question:
    return Question("Proportions", of, asked, *asked.proportions(of), are_proportions=True)


def quantile(asked: EstimandBuilder, q: float | Sequence[float], of: str | None) -> Question:
    levels, expression = np.atleast_1d(np.asarray(q)), asked.expression(of)
    if levels.dtype.kind != "f" or levels.ndim != 1 or not len(levels) or not np.all((levels > 0) & (levels < 1)):
        raise NmarError(f"q must lie strictly between 0 and 1, such as 0.5 or [0.25, 0.75], not {q!r}.")
    shares = asked.statistic(SharesBelow, expression, np.zeros((asked.domains, len(levels))))
    name, entries = ("Quantiles", pd.Index(levels, name="q")) if np.ndim(q) else (f"Quantile {q:g}", None)
    return Question(name, of, asked, asked.quantiles(expression, levels), entries, shares)


def regression(asked: EstimandBuilder, formula: str, family: str) -> Question:
    return Question("Coefficients", formula, asked, *asked.coefficients(formula, family))
