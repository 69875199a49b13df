"""The design weights that a survey's arguments give or imply, and their agreement with its sizes."""

from typing import NamedTuple

import numpy as np

from nmar_jax.data.design.columns import implied_weights, require_poisson_weights
from nmar_jax.data.design.sampling import Labels
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError


class Sizes(NamedTuple):
    """How many units the population and the sample have, where that is known."""

    population: float | None
    sample: float | None
    lists_every_unit: bool


class BaseWeights(NamedTuple):
    weights: np.ndarray
    are_equal: bool
    """Whether they are all the same for want of anything that says otherwise."""
    without_fpc: tuple[np.ndarray, float | None] | None = None
    """If `fpc` gives the weights: the weights and the population size that the other arguments would give."""


def deduced(
    table: Table,
    given: np.ndarray | None,
    labels: Labels,
    counts: np.ndarray,
    sizes: Sizes,
    *,
    is_poisson: bool,
    has_totals: bool,
) -> BaseWeights:
    """Return the weights that were given, or else those that an fpc implies, or else equal ones."""
    size, n, lists_every_unit = sizes
    equal = np.full(len(table), size / n if size and n else 1.0)
    weights = implied_weights(labels, counts, lists_every_unit, n) if given is None else given
    if is_poisson and size is None and not lists_every_unit:
        raise DataError(
            "The size of a Poisson sample is random, so it does not give the population's. Give population_size, "
            "or list the nonrespondents too."
        )
    scaled = equal if weights is None and size is not None else weights
    if is_poisson and (scaled is None or labels.levels[0].fpc is None):
        require_poisson_weights(table, scaled)
    if weights is not None:
        without_fpc = equal, size or (None if lists_every_unit else n)
        return BaseWeights(weights, False, without_fpc if given is None else None)
    if has_totals and size is None:
        raise DataError("totals need weights= or population_size= to set their scale. Or give means instead.")
    return BaseWeights(equal, True)


def reconciled_size(sizes: Sizes, weights: np.ndarray, counts: np.ndarray) -> float | None:
    """Check the population size against the one that the weights imply, or deduce it where that is exact."""
    size, n, lists_every_unit = sizes
    if n is None:
        return size
    implied = n * float(np.average(weights, weights=counts))
    if size is not None:
        # Otherwise the response model's intercept would quietly absorb the weights' wrong scale.
        if not 1 / 3 < implied / size < 3:
            raise DataError(
                f"The weights imply a population of about {implied:,.0f}, but its size is given as {size:,.0f}. Scale "
                "the weights to be inverse sampling probabilities, or correct the sizes."
            )
        return size
    if lists_every_unit:
        return None
    if np.ptp(weights) > 1e-9 * weights.max():
        raise DataError(
            "With unequal weights, sample_size does not tell how much weight the nonrespondents have. Give "
            "population_size too: the population's size, or the sum of the design weights over the whole sample."
        )
    return implied
