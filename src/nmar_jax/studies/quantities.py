"""Further quantities for a study to estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, cast

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Stacked, Statistic
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.errors import DataError, warn
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.catalogue import Quantity, queries_of
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Prepared, prepare
from nmar_jax.models.respondent_mean import RespondentMean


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


Studied = Mean | Regression | Quantity


def _as_quantity(studied: Studied) -> Quantity:
    if isinstance(studied, Mean):
        return Quantity("mean", studied.of, estimator=studied.estimator)
    if isinstance(studied, Regression):
        return Quantity("regress", studied.formula, studied.family, estimator=studied.estimator)
    return studied


def statistic_of(studied: Studied, sample: Sample, prepared: Prepared, name: str) -> tuple[Statistic, list[str]]:
    """Return a quantity's template, and the name of each of its entries."""
    found = queries_of(_as_quantity(studied), EstimandBuilder(sample, prepared))
    statistics = tuple(query.differentiable for query in found.parts)
    statistic = statistics[0] if len(statistics) == 1 else Stacked(statistics)
    if found.index is None:
        return statistic, [name]
    labels = (label if isinstance(label, tuple) else (label,) for label in found.index)
    return statistic, ["/".join([name, *map(str, label)]) for label in labels]


def _without_estimator(part: object) -> object:
    """Return a quantity, and any that it is made of, with no estimator named. Anything else stays as it is."""
    if not isinstance(part, Quantity):
        return part
    options = {name: _without_estimator(value) for name, value in part.options.items() if name != "estimator"}
    return Quantity(part.name, *map(_without_estimator, part.arguments), **options)


@in_float64
def in_census(estimands: Mapping[str, Studied], census: CheckedSurvey) -> dict[str, float]:
    """Return the value of each of the estimands' entries in a whole population."""
    solved = SolvedModel(prepare(RespondentMean(), census.sample), census, None, describing=False)
    found: dict[str, float] = {}
    for name, estimand in estimands.items():
        plain = cast(Quantity, _without_estimator(_as_quantity(estimand)))
        try:
            statistic, labels = statistic_of(plain, solved.sample, solved.prepared, name)
        except DataError as error:
            warn(f"The population gives no truth for {name!r}, so state it in truth=. {error}")
            continue
        found |= zip(labels, solved.evaluate(statistic).tolist(), strict=True)
    return found
