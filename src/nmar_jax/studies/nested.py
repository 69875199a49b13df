"""A bootstrap or a goodness-of-fit test inside each replicate of a study."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.programs import program
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.solvers.bordered import inverse, solve
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.core.variance.sandwich import params_derivative, unit_influence
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Sizes, Units
from nmar_jax.inference.replicates.goodness_of_fit import p_values
from nmar_jax.replicate.optimising import Effort
from nmar_jax.replicate.refit import Refit
from nmar_jax.replicate.resampling.parametric import Conditional, Unconditional
from nmar_jax.replicate.resampling.schemes import Multinomial, Scheme, traced_bootstrap
from nmar_jax.replicate.resampling.sources import Regenerated, Resampled, Source, cells
from nmar_jax.replicate.running.job import Results, run_serially
from nmar_jax.replicate.running.runner import Options
from nmar_jax.replicate.stages import Anchor


@pytree
class Inner:
    """A bootstrap to run inside each replicate."""

    statistic: Statistic
    arrays: object
    """What the model's law needs, if replicates are drawn from it. A template, as is the statistic."""
    kind: str = static()
    count: int = static()
    stream: int = static()
    """A number that keeps its random draws apart from the scenario's and from another inner run's."""


def _from_model(outer: Regenerated, inner: Inner, units: Units, params: Array, key: Array) -> Regenerated:
    """Return the source of a parametric bootstrap from the model as it was fitted to one replicate's units."""
    layout = outer.generator.layout
    fitted = outer.problem, inner.arrays, params, outer.sizes, layout.outcome
    generator: Conditional | Unconditional
    if inner.kind == "conditional":
        generator = Conditional(units, *fitted)
    elif layout.respondents_only:
        generator = Unconditional(replace(units, count=units.count * units.responded), *fitted, units.sample_size)
    else:
        generator = Unconditional(units, *fitted, None)
    return Regenerated(outer.problem, inner.statistic, generator, key, outer.sizes, inner.kind == "conditional")


@program
def _set_up(
    outer: Regenerated, careful: Problem, inner: Inner, replicate: Array, params: Array
) -> tuple[Source, Source, Anchor, Array]:
    """Return one replicate's quick and careful sources, their anchor, and the statistic on the replicate itself."""
    arrangement = replace(outer.arrangement(replicate), shared=True)
    multiplicity = arrangement.multiplicity
    problem, statistic, design = realise((outer.problem, inner.statistic, outer.statistic.design), arrangement)
    system = problem.bind(multiplicity)
    _, jacobian = system.linearised(params)
    solution = Solution(params, jnp.int32(0), jnp.int32(0), params, jnp.zeros(()), solve(jacobian, params).orientation)
    key = jax.random.fold_in(jax.random.fold_in(outer.key, replicate), 2**32 - 1 - inner.stream)
    observed = statistic(system, params)
    statistic = statistic.for_replicates(lambda other: other(system, params))
    if inner.kind in ("conditional", "unconditional"):
        units = replace(arrangement.units.take(arrangement.views["everyone"]), count=multiplicity.sampled)
        quick = _from_model(outer, inner, units, params, key)
        rows = outer.sizes.rows
        sizes = outer.sizes if inner.kind == "conditional" else Sizes(rows, rows, rows)
        anchor = Anchor(solution, inverse=inverse(jacobian))
        return quick, replace(quick, problem=careful, sizes=sizes), anchor, observed
    responded = multiplicity.responded
    scheme: Scheme
    if inner.kind == "multinomial":
        others = multiplicity.sampled.at[: len(responded)].add(-responded)
        scheme = Multinomial(key, jnp.cumsum(abilities.masses(system, params)), responded, others)
    else:
        scheme = traced_bootstrap(design.for_system(system, params), multiplicity, key)
    of_params = params_derivative(problem, multiplicity, params, jacobian)
    influence = unit_influence(of_params).T if isinstance(of_params, Multiplicity) else None
    source = Resampled(problem, statistic, scheme, len(responded))
    sturdy = replace(source, problem=replace(problem, nodes=careful.nodes))
    return source, sturdy, Anchor(solution, multiplicity.sampled, influence, inverse(jacobian)), observed


@pytree
class Nested:
    """The job for a study's replicates with their inner runs."""

    outer: Refit
    bootstrap: Inner | None
    tests: Inner | None
    two_sided: tuple[bool, ...] = static()
    parameters: int = static()
    """How many of the last quantities are the model's parameters."""
    level: float = static()
    chunk_size: int = static()
    effort: Effort = static()
    """How much optimising the inner runs' programs are worth, all runs taken together."""
    is_vast: bool = static(default=False)
    """Never, since an inner run is too small a batch for an accelerator."""

    def __call__(self, replicates: np.ndarray) -> Results:
        results = self.outer(replicates)
        rows, quantities = results["estimate"].shape
        if self.bootstrap is not None:
            for name in ("bootstrap_se", "bootstrap_low", "bootstrap_high"):
                results[name] = np.full((rows, quantities), np.nan)
        if self.tests is not None:
            results |= {name: np.full((rows, len(self.two_sided)), np.nan) for name in ("statistic", "p_value")}
        results["inner_failed"] = np.zeros((rows, quantities), int)
        for row in np.flatnonzero(results["status"] <= Status.BOUNDARY).tolist():
            if self.bootstrap is not None:
                draws, on_boundary, _ = self._inner(self.bootstrap, replicates[row], results, row)
                # An infinite coefficient has a place among the percentiles, but would make a variance arbitrary.
                infinite = np.outer(on_boundary, np.arange(quantities) >= quantities - self.parameters)
                results["inner_failed"][row] += infinite.sum(axis=0)
                results["bootstrap_se"][row] = pd.DataFrame(draws).mask(infinite).std()
                if len(draws) > 1:
                    ends = np.quantile(draws, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)
                    results["bootstrap_low"][row], results["bootstrap_high"][row] = ends
            if self.tests is not None:
                draws, _, observed = self._inner(self.tests, replicates[row], results, row)
                results["statistic"][row] = observed
                results["p_value"][row] = p_values(observed, draws, np.array(self.two_sided))
        return results

    def _inner(self, inner: Inner, replicate: int, results: Results, row: int) -> tuple[np.ndarray, ...]:
        """Run one replicate's inner replicates, and count those that fail in its row of the results.

        Returns:
            The statistic in those that have a solution, which of them are on the boundary, and the observed statistic.
        """
        source = self.outer.careful if results["slow"][row] else self.outer.quick
        params = results["params"][row]
        quick, careful, anchor, observed = _set_up(source, self.outer.careful.problem, inner, replicate, params)
        chunk_size = min(32, inner.count, Options().chunk_for(cells(quick), inner.count, len(params)))
        job = Refit(quick, careful, anchor, chunk_size, effort=self.effort)
        found = run_serially(job, np.arange(inner.count))
        usable = found["status"] <= Status.BOUNDARY
        results["inner_failed"][row] += np.sum(~usable)
        return found["values"][usable], found["status"][usable] == Status.BOUNDARY, np.asarray(observed)
