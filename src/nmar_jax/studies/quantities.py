"""Further quantities for a study to estimate."""

from dataclasses import dataclass
from typing import Any

from nmar_jax.core.statistics import Estimand
from nmar_jax.inference.estimands.builder import EstimandBuilder


@dataclass(frozen=True)
class Mean:
    """The mean of an expression, by default the outcome, and by one of the model's estimators."""

    of: str | None = None
    estimator: str | None = None

    def _statistic(self, asked: EstimandBuilder, name: str) -> tuple[Any, list[str]]:
        return asked.statistic(Estimand, asked.expression(self.of)), [name]


@dataclass(frozen=True)
class Regression:
    """The population's regression coefficients, each as the quantity `name/term`."""

    formula: str
    family: str = "normal"
    estimator: str | None = None

    def _statistic(self, asked: EstimandBuilder, name: str) -> tuple[Any, list[str]]:
        statistic, terms = asked.coefficients(self.formula, self.family)
        return statistic, [f"{name}/{term}" for term in terms]
