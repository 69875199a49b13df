"""What a study records of one replicate, computed inside the batch: estimates, linearised errors, tests, the truth."""

import jax.numpy as jnp
from jax import Array

from nmar_jax.core.abilities import unless_modelled
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.statistics import Stacked
from nmar_jax.core.system import Multiplicity, System
from nmar_jax.core.variance.identification import assess, surplus_test
from nmar_jax.core.variance.sandwich import (
    covariance,
    parameters_covariances,
    params_derivative,
    total_derivative,
)
from nmar_jax.data.templates import Fixed, derive
from nmar_jax.data.units import Rows
from nmar_jax.studies.sample_design import SampleDesign


def _truth(rows: Rows, names: tuple[str, ...]) -> Array:
    return jnp.array([rows.units.truth.get(name, jnp.nan) for name in names])


def truth(names: list[str]) -> Array:
    """Return the template of these quantities' true values, with NaN for those that the scenario does not state."""
    return derive(_truth, Fixed(tuple(names)))


def _wald(value: Array, variance: Array) -> Array:
    """Return Wald's statistic and its degrees of freedom."""
    se = jnp.sqrt(jnp.diagonal(variance))
    return jnp.array([(value / se) @ jnp.linalg.solve(variance / jnp.outer(se, se), value / se), len(value)])


@pytree
class Assessment:
    """The statistic of a study's replicate, which gives several named results in place of one vector."""

    quantities: Stacked
    """The estimands, followed by the model's parameters."""
    design: SampleDesign
    truth: Array
    nonignorable: tuple[int, ...] = static()
    """Positions among the quantities."""

    def cells(self) -> int:
        return max(self.quantities.cells(), max(8, len(self.truth) // 2) * len(self.design.weighted))

    def __call__(self, system: System, params: Array) -> dict[str, Array]:
        point = (system.problem, system.bound_to, params)
        of_params = params_derivative(*point, system.linearised(params)[1])
        estimate, derivative = total_derivative(self.quantities, *point, of_params)
        summing = self.design.summing(system, params)
        variance = unless_modelled(covariance(summing, derivative), system, params)
        spread = (
            of_params if isinstance(of_params, Multiplicity) else parameters_covariances(*point, of_params, summing)[0]
        )
        identification = assess(*point, spread, summing)
        results = {
            "estimate": estimate,
            "se": jnp.sqrt(jnp.diagonal(variance)),
            "truth": self.truth,
            "df": self.design.degrees_of_freedom(system.multiplicity.responded),
            "weak": identification.is_weak,
        }
        if self.nonignorable:
            tested = jnp.array(self.nonignorable)
            results["wald_mar"] = _wald(estimate[tested], variance[tested][:, tested])
        gaps, gap_covariance = identification.surplus or surplus_test(*point, summing)
        if len(gaps):
            results["wald_overidentification"] = _wald(gaps, gap_covariance)
        return results
