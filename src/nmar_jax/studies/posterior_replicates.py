"""A study's replicates of a model that imputes: its chains, its imputations and their analyses, in one batch."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.solvers.solution import Status
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Sizes, arrange
from nmar_jax.inference.imputation.pooling import rubin
from nmar_jax.inference.posterior.complete_data import completed_survey, in_place_of
from nmar_jax.models.abilities import ImputesInBatch, PosteriorSampler
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.mixing import mixing
from nmar_jax.replicate.resampling.sources import Regenerated
from nmar_jax.replicate.running.job import Results, filled

CELLS_PER_ROW = 32
"""A sweep works on about this many numbers per row and chain at once, which sizes a chunk."""


class AsIfComplete(NamedTuple):
    """A survey with observed values in its gaps, on which to pose the questions that completed data will answer."""

    prepared: Prepared
    sampler: PosteriorSampler
    sample: Sample
    clusters: int


def as_if_complete(prepared: Prepared, sampler: PosteriorSampler, survey: CheckedSurvey) -> AsIfComplete:
    rows, outcomes, clusters = sampler.stand_ins(survey)
    return AsIfComplete(prepared, sampler, completed_survey(survey, rows, outcomes).sample, clusters)


def _replicate(source: Regenerated, clusters: int, seed: Array, replicate: Array) -> dict[str, Array]:
    """Run one replicate's chains, and analyse each of its completed data sets."""
    arrangement = source.arrangement(replicate)
    outcome = source.generator.layout.outcome
    recipe: ImputesInBatch
    recipe, design = realise((source.problem.arrays, source.statistic.design), arrangement)
    units = arrangement.units.take(arrangement.views["everyone"])
    counts = arrangement.multiplicity.sampled
    present = counts > 0
    cluster = design.stages[0].group
    assert units.key is not None
    key = jax.random.fold_in(units.key, seed)
    outcomes, draws, identified = recipe.imputed(cluster, present, present & units.responded, clusters, key)

    def analyse(values: Array) -> dict[str, Array]:
        columns = {**units.columns, outcome: in_place_of(units.columns[outcome], values)}
        complete = replace(units, columns=columns, count=counts, responded=present)
        whole = arrange(complete, Sizes(len(counts), len(counts), 1))
        problem, assessment = realise((replace(source.problem, arrays=None), source.statistic), whole)
        system = problem.bind(whole.multiplicity)
        found = assessment(system, system.starts()[0])
        return {name: found[name] for name in ("estimate", "se", "df", "truth")}

    return jax.vmap(analyse)(outcomes) | {
        "draws": draws,
        "fits": ~arrangement.overflows & (cluster.max() < clusters),
        "identified": identified,
    }


def _replicates(source: Regenerated, clusters: int, seed: Array, replicates: Array) -> dict[str, Array]:
    return jax.vmap(lambda replicate: _replicate(source, clusters, seed, replicate))(replicates)


_chunk = Program(_replicates, static=(1,), optimised=True)


@pytree
class Imputations:
    """The job for a study's replicates of such a model. Its sources' statistic assesses a completed data set."""

    quick: Regenerated
    careful: Regenerated
    """With room for any data. Padding changes no draw, so it gives what the quick one would."""
    seed: np.uint32
    clusters: int = static()
    nonignorable: tuple[int, ...] = static()
    """Positions among the parameters."""
    chunk_size: int = static()
    is_vast: bool = static(default=False)

    def __call__(self, replicates: np.ndarray) -> Results:
        found = _chunk(self.quick, self.clusters, self.seed, filled(replicates, self.chunk_size))
        raw = {name: np.array(values)[: len(replicates)] for name, values in found.items()}
        for row in np.flatnonzero(~raw["fits"]):
            for name, values in _chunk(self.careful, self.careful.sizes.rows, self.seed, replicates[[row]]).items():
                raw[name][row] = values[0]

        with np.errstate(all="ignore"):
            draws = np.moveaxis(raw["draws"], 0, 2)
            design_df = raw["df"][:, 0]
            pooled = rubin(raw["estimate"].swapaxes(0, 1), raw["se"].swapaxes(0, 1) ** 2, design_df[:, None])
            mean, spread = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)
            status = np.where(np.isfinite(mean).all(axis=1), Status.CONVERGED, Status.UNUSABLE)
            results: Results = {
                "estimate": np.hstack([pooled.estimate, mean]),
                "se": np.hstack([pooled.se, spread]),
                "df": np.hstack([pooled.df, np.full(mean.shape, np.inf)]),
                "test_df": design_df,
                "truth": raw["truth"][:, 0],
                "status": np.where(raw["identified"], status, Status.SINGULAR),
                "weak": np.asarray(mixing(draws).is_poor.any(axis=1)),
            }
            for position in self.nonignorable:
                results["wald_mar"] = np.column_stack([(mean / spread)[:, position] ** 2, np.ones(len(mean))])
        return results
