"""The simulation design of Yuan and Little (2008), section 4.1."""

from functools import lru_cache
from numbers import Real
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.data.table import Table
from nmar_jax.errors import NmarError, require_choice, require_integer, suggestion
from nmar_jax.scenarios.designs import Selector, TwoStagePPS, selector
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario

CLUSTERS, SMALLEST, LARGEST = 200, 20, 400
MEAN, SIGMA, TAU, OMEGA = 15.0, 1.0, 1.0, 2.0

MOMENTS = np.array([1.0, 2.0, 14.0])
"""The means of 1, x and x ** 3, which are the terms of every function below."""

MECHANISMS = {"mcar": None, "mar": None, "cluster": 0.0, "mixed": 0.5, "outcome": 1.0}
"""The paper's lambda, or None where delta is zero."""

MEANS = {"fixed_slope": (0.0, 5.0, 0.0), "random_slope": (0.0, 5.0, 0.0), "cubic": (0.0, 0.0, 1.0)}

# The paper prints -2.2 for the linear intercept, which gives 47% response. This one gives the 60% that it states.
PROPENSITIES = {"linear": (-1.38, 1.0, 0.0), "cubic": (1.85, 0.0, -0.1)}
CONSTANT_PROPENSITY = (0.5, 0.0, 0.0)


class Population(NamedTuple):
    """Per unit: its cluster, three standard normal numbers of its own, and three that its cluster shares."""

    cluster: np.ndarray
    x: np.ndarray
    latent: np.ndarray
    error: np.ndarray
    alpha: np.ndarray
    chi: np.ndarray
    slope: np.ndarray


@lru_cache(maxsize=4)
def _population(seed: int) -> Population:
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(CLUSTERS), rng.integers(SMALLEST, LARGEST + 1, CLUSTERS))
    return Population(cluster, *rng.normal(size=(3, len(cluster))), *rng.normal(size=(3, CLUSTERS))[:, cluster])


def _draw(
    key: Array, population: Population, design: Selector, mean: Array, propensity: Array, numbers: dict[str, Array]
) -> Draw:
    """Draw a sample by equation 10. Every choice arrives as numbers, so that all variants share a compiled program."""
    x = 2 + population.x
    chi = OMEGA * population.chi
    delta = numbers["delta"]

    def polynomial(coefficients: Array) -> Array:
        return coefficients[0] + coefficients[1] * x + coefficients[2] * x**3

    own = polynomial(propensity) + population.latent
    y = polynomial(mean) + TAU * population.alpha + numbers["eta"] * population.slope * x
    y += delta * (numbers["lambda"] * own + chi) + SIGMA * population.error

    rows, sampled, columns = design.select(key, *design.arguments)
    # Clusters are numbered within the sample, so that every replicate has the same labels.
    cluster = (columns["cluster"][1:] != columns["cluster"][:-1]).cumsum()
    truth: dict[str, Array | float] = {"mean": y.mean(), "ancillary/delta": delta, "ancillary/eta[x]": numbers["eta"]}
    truth |= {"ancillary/sigma": SIGMA, "ancillary/tau": TAU, "ancillary/omega": OMEGA}
    observed = {"y": y[rows], "x": x[rows], "weight": columns["weight"], "cluster": jnp.append(0, cluster)}
    return Draw(observed, ((own + chi)[rows] > 0) | (numbers["complete"] > 0), sampled=sampled, truth=truth)


class TwoStageClusters(Scenario):
    """Samples from one finite population of 200 clusters: clusters in proportion to size, then units within them.

    The columns are `y`, `x`, `cluster` and `weight`. About 60% respond, and the truth is the population's own mean.

    Args:
        mechanism: What response depends on: nothing ("mcar"), x ("mar"), or x and the "cluster", the "outcome", or a
            "mixed" form halfway between those two.
        mean: The outcome's mean in x: "fixed_slope", "random_slope" or "cubic".
        propensity: The response index in x: "linear" or "cubic".
        delta: The strength of the three nonignorable mechanisms.
        clusters, units: How many clusters to sample, and how many units in each.
        complete: Everyone responds, which gives the same samples before deletion.
        population_seed: Fixes the population.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.scenarios.TwoStageClusters(mechanism="cluster").sample(seed=1)
        Survey('y': 138 respondents of 200 sampled, 20 clusters)
    """

    def __init__(
        self,
        *,
        mechanism: Literal["mcar", "mar", "cluster", "mixed", "outcome"] = "outcome",
        mean: Literal["fixed_slope", "random_slope", "cubic"] = "fixed_slope",
        propensity: Literal["linear", "cubic"] = "linear",
        delta: float = 5.0,
        clusters: int = 20,
        units: int = 10,
        complete: bool = False,
        population_seed: int = 0,
    ) -> None:
        require_choice("mechanism", mechanism, MECHANISMS)
        require_choice("mean", mean, MEANS)
        require_choice("propensity", propensity, PROPENSITIES)
        if not isinstance(delta, Real) or not np.isfinite(float(delta)):
            raise NmarError(f"delta must be a finite number, not {delta!r}.")
        self._settings: dict[str, Any] = {"mechanism": mechanism, "mean": mean, "propensity": propensity}
        self._settings |= {"delta": delta, "clusters": clusters, "units": units, "complete": complete}
        self._settings["population_seed"] = population_seed

        share = MECHANISMS[mechanism]
        numbers = {"delta": 0.0 if share is None else float(delta), "lambda": share or 0.0}
        numbers |= {"eta": 2.0 if mean == "random_slope" else 0.0, "complete": float(bool(complete))}
        response = np.array(CONSTANT_PROPENSITY if mechanism == "mcar" else PROPENSITIES[propensity])
        outcome = np.array(MEANS[mean])
        outcome[0] = MEAN - MOMENTS @ (outcome + numbers["delta"] * numbers["lambda"] * response)

        population = _population(require_integer("population_seed", population_seed, 0))
        design = selector(TwoStagePPS("cluster", clusters, units), Table(pd.DataFrame({"cluster": population.cluster})))
        given = {"population": population, "design": design, "mean": outcome, "propensity": response}
        given["numbers"] = numbers
        super().__init__(_draw, outcome="y", weights="weight", clusters="cluster", parameters=given)

    @property
    def parameters(self) -> dict[str, object]:
        """The scenario's parameters by name, which a study's `grid` can vary."""
        return dict(self._settings)

    def with_parameters(self, **parameters: Any) -> Self:
        for name in parameters:
            if name not in self._settings:
                raise NmarError(f"The scenario has no parameter {name!r}. {suggestion(name, self._settings)}")
        return type(self)(**self._settings | parameters)
