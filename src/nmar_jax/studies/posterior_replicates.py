"""A study's replicates of a model that imputes: its chains, its imputations and their analyses, in one batch."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.solvers.solution import Status
from nmar_jax.data.survey import Survey
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Sizes, arrange
from nmar_jax.errors import NmarError
from nmar_jax.inference.imputation.pooling import rubin
from nmar_jax.inference.posterior.complete_data import completed_survey
from nmar_jax.inference.posterior.mixing import mixing
from nmar_jax.models.base import Prepared
from nmar_jax.models.cluster.arrays import FEWEST_CLUSTERS, on_survey
from nmar_jax.models.cluster.posterior import Members
from nmar_jax.replicate.resampling.sources import Regenerated
from nmar_jax.replicate.running.job import Results, filled

BUSY = 32
"""A sweep works on about this many numbers per row and chain at once, which sizes a chunk."""


def as_if_complete(prepared: Prepared, survey: Survey) -> tuple[Prepared, Survey, int]:
    """The survey with observed values in its gaps, for posing complete data's questions, and its count of clusters."""
    recipe, members, rows = on_survey(prepared.problem.arrays["recipe"], survey, padded=False)
    stand_ins = np.resize(recipe.observed[members.responded], len(rows))
    filled_in = completed_survey(survey, rows, np.where(members.responded, recipe.observed, stand_ins))
    return prepared, filled_in, len(members.occupied)


def require_batched(name: str, sampler: str, nested: bool) -> None:
    if sampler != "gibbs":
        raise NmarError(f"A study cannot batch NUTS. Give {name!r} sampler='gibbs', which has the same posterior.")
    if nested:
        raise NmarError(f"{name!r} pools imputations, so has no bootstrap or goodness-of-fit test. Study it apart.")


def _replicate(source: Regenerated, clusters: int, seed: Array, replicate: Array) -> dict[str, Array]:
    arrangement, outcome = source.arrangement(replicate), source.generator.layout.outcome
    recipe, design = realise((source.problem.arrays["recipe"], source.statistic.design), arrangement)
    units = arrangement.units.take(arrangement.views["everyone"])
    counts = arrangement.multiplicity.sampled
    present = counts > 0
    cluster = design.stages[0].group
    members = Members(cluster, present, present & units.responded, jnp.arange(clusters) <= cluster.max())
    chain_key, imputation_key = jax.random.split(jax.random.fold_in(units.key, seed))
    states = recipe.gibbs(members, chain_key)

    def analyse(values: Array) -> dict[str, Array]:
        complete = replace(units, columns={**units.columns, outcome: values}, count=counts, responded=present)
        whole = arrange(complete, Sizes(len(counts), len(counts), 1))
        problem, assessment = realise((replace(source.problem, arrays=None), source.statistic), whole)
        system = problem.bind(whole.multiplicity)
        found = assessment(system, system.starts()[0])
        return {name: found[name] for name in ("estimate", "se", "df", "truth")}

    rates = members.rates
    identified = jnp.count_nonzero(rates) >= FEWEST_CLUSTERS
    if recipe.mechanism != "ignorable":
        identified &= jnp.any(present & ~units.responded)
    if recipe.response_terms is not None:
        identified &= jnp.any((rates > 0) & (rates < 1))
    return jax.vmap(analyse)(recipe.complete(members, states, imputation_key, recipe.imputations)) | {
        "draws": recipe.reported(states),
        "fits": ~arrangement.overflows & (cluster.max() < clusters),
        "identified": identified,
    }


def _replicates(source: Regenerated, clusters: int, seed: Array, replicates: Array) -> dict[str, Array]:
    return jax.vmap(lambda replicate: _replicate(source, clusters, seed, replicate))(replicates)


_chunk = Program(_replicates, static=(1,), runs_long=True)


@pytree
class Imputations:
    """The sources' statistic assesses a completed data set."""

    quick: Regenerated
    careful: Regenerated
    """With room for any data. Padding changes no draw, so it gives what the quick one would."""
    seed: Any
    clusters: int = static()
    nonignorable: tuple[int, ...] = static()
    """Positions among the parameters."""
    chunk_size: int = static()

    def __call__(self, replicates: np.ndarray) -> Results:
        found = _chunk(self.quick, self.clusters, self.seed, filled(replicates, self.chunk_size))
        raw = {name: np.array(values)[: len(replicates)] for name, values in found.items()}
        for row in np.flatnonzero(~raw["fits"]):
            for name, values in _chunk(self.careful, self.careful.sizes.rows, self.seed, replicates[[row]]).items():
                raw[name][row] = values[0]

        with np.errstate(all="ignore"):
            draws, design_df = np.moveaxis(raw["draws"], 0, 2), raw["df"][:, 0]
            pooled = rubin(raw["estimate"].swapaxes(0, 1), raw["se"].swapaxes(0, 1) ** 2, design_df[:, None])
            mean, spread = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)
            status = np.where(np.isfinite(mean).all(axis=1), Status.CONVERGED, Status.UNUSABLE)
            results: dict[str, Any] = {
                "estimate": np.hstack([pooled.estimate, mean]),
                "se": np.hstack([pooled.se, spread]),
                "df": np.hstack([pooled.df, np.full(mean.shape, np.inf)]),
                "test_df": design_df,
                "truth": raw["truth"][:, 0],
                "status": np.where(raw["identified"], status, Status.SINGULAR),
                "weak": mixing(draws).is_poor.any(axis=1),
            }
            for position in self.nonignorable:
                results["wald_mar"] = np.column_stack([(mean / spread)[:, position] ** 2, np.ones(len(mean))])
        return results
