"""Augmented inverse-probability estimands, which correct a weighted sum by a model's predictions for every unit."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.imputed_statistics import Imputing
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.sums.index_sums import weighted
from nmar_jax.core.system import Multiplicity, System


@pytree
class Augmented(Statistic):
    """Any estimand, with each g(y) replaced by R g(y) / rho + (1 - R / rho) E[g(y) | x].

    That is imputation in a sample where a respondent counts 1 / rho times as observed, and every unit counts
    1 - R / rho times as missing. The expectation is under the system's law for missing outcomes.
    """

    imputing: Imputing
    """Its imputed rows are everyone's."""

    def cells(self) -> int:
        return self.imputing.cells()

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        sampled, responded = system.multiplicity
        observed = weighted(responded, system.adjustments(params))
        missing = sampled - jnp.pad(observed, (0, len(sampled) - len(observed)))
        recounted = replace(system.problem, population_size=system.size).bind(Multiplicity(missing, observed))
        return replace(self.imputing, estimator="imputation", absent=jnp.arange(len(sampled)))(recounted, params)
