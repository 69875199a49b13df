"""Further quantities for a study to estimate."""

from dataclasses import dataclass
from typing import Literal

from nmar_jax.core.statistics import Estimand, Statistic
from nmar_jax.inference.estimands.builder import EstimandBuilder


@dataclass(frozen=True)
class Mean:
    """The mean of an expression, by default the outcome, and by one of the model's estimators."""

    of: str | None = None
    estimator: str | None = None


@dataclass(frozen=True)
class Regression:
    """The population's regression coefficients, each as the quantity `name/term`."""

    formula: str
    family: Literal["normal", "gaussian", "bernoulli", "binomial", "poisson", "gamma", "exponential"] = "normal"
    estimator: str | None = None


def statistic_of(quantity: Mean | Regression, asked: EstimandBuilder, name: str) -> tuple[Statistic, list[str]]:
    """Return a quantity's template, and the name of each of its entries."""
    asked = asked.within(None, dropna=False)
    if isinstance(quantity, Mean):
        return asked.statistic(Estimand, asked.expression(quantity.of)), [name]
    statistic, terms = asked.coefficients(quantity.formula, quantity.family)
    return statistic, [f"{name}/{term}" for term in terms]
