"""What a refreshment sample's means add to the covariance of the gaps, by which surplus totals are weighed."""

from typing import Any

import numpy as np
from jax import Array

from nmar_jax.core.solvers.bordered import Bordered
from nmar_jax.core.sums.cross_products import gram
from nmar_jax.data.formulas.coding import Coding
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.targets import fresh_columns
from nmar_jax.data.templates import Fixed, derive
from nmar_jax.data.units import Rows, Units
from nmar_jax.models.parts.auxiliaries import Setup


def refreshment_variance(setup: Setup) -> Array | None:
    """Return the template of that covariance times the number of respondents, or None if no target is such a mean.

    Like the rest of Chang and Kott's V, it counts the weights but no clusters. That costs precision, and not validity.
    """
    auxiliaries, sample = setup.auxiliaries, setup.sample
    if not auxiliaries.refreshed:
        return None
    respondents = sample.counts[sample.respondents].sum()
    # The panel's own means differ by chance from the population's too. With known totals, V has that already.
    of_panel = 0.0 if auxiliaries.known.any() else 1.0
    columns = Fixed(tuple(auxiliaries.refreshed))
    return derive(_variance, auxiliaries.matrix.coding, setup.scaling, columns, respondents, of_panel)


def _over_effective_size(units: Units, xp: Any) -> Array:
    weight = xp.where(units.count > 0, units.weight, 0.0)
    return units.count @ weight**2 / (units.count @ weight) ** 2


def _variance(
    rows: Rows, coding: Coding, scaling: Scaling, columns: tuple[int, ...], respondents: float, of_panel: float
) -> Array:
    xp, fresh = rows.xp, rows.units.refreshment
    assert fresh is not None
    mass = fresh.weight * fresh.count
    index = np.flatnonzero(mass) if xp is np else np.arange(len(mass))
    share, terms = mass[index] / mass.sum(), fresh_columns(rows, index, coding, scaling, columns)
    products = gram(share, terms)
    products = products.corner if isinstance(products, Bordered) else products
    means = (share @ terms)[: len(products)]
    factor = respondents * (_over_effective_size(fresh, xp) + of_panel * _over_effective_size(rows.units, xp))
    return factor * (products - xp.outer(means, means))
