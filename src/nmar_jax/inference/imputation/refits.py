"""Refits on resamples, which stand for draws of a model's parameters and so make imputations proper."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from nmar_jax.core.compile.padding import pad, resized
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.system import Correction, Multiplicity, Problem, System
from nmar_jax.data.design.replicate_weights import ReplicateWeights
from nmar_jax.errors import ConvergenceError
from nmar_jax.inference.replicates.resampling_plans import resample
from nmar_jax.inference.replicates.result import refit
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.replicate.resampling.schemes import Resampling, Scheme, bootstrap_scheme, given_scheme, with_draws_of
from nmar_jax.replicate.resampling.sources import draw_one
from nmar_jax.replicate.running.runner import Options

KEPT = 0.01
"""Every row keeps this share of its count in a resample, so that no small class or rare level empties."""


class State(NamedTuple):
    """A problem, a multiplicity, and the parameters that solve them."""

    problem: Problem
    multiplicity: Multiplicity
    params: Array

    @property
    def system(self) -> System:
        return self.problem.bind(self.multiplicity)


class _KeepingRows(NamedTuple):
    """Another scheme, with its draws moved the share `KEPT` of the way back to the survey's own counts."""

    scheme: Scheme
    counts: Multiplicity

    def __call__(self, replicate: Array) -> Multiplicity:
        def kept(drawn: Array, own: Array) -> Array:
            drawn = resized(drawn, len(own))
            return drawn + KEPT * (own - drawn)

        return jax.tree.map(kept, self.scheme(replicate), self.counts)


def _from_given(given: ReplicateWeights, counts: np.ndarray, count: int, seed: int) -> ReplicateWeights:
    """Make random replicates, each with the whole covariance, of given ones that may each have a small part of it."""
    rng = np.random.default_rng(seed)
    deviations = given.multiplicities - counts
    total = given.scale.sum()
    if np.min(counts + np.sqrt(total) * deviations) > -KEPT:
        change = np.sqrt(total) * deviations[rng.choice(len(deviations), count, p=given.scale / total)]
    else:
        # Stretched that far, one of a jackknife's replicates would have large negative weights.
        change = rng.choice([-1.0, 1.0], (count, len(deviations))) * np.sqrt(given.scale) @ deviations
    return ReplicateWeights(counts + change, np.ones(count))


def _resampling(solved: SolvedModel, count: int, seed: int) -> Resampling:
    counts = solved.sample.multiplicity
    given = solved.survey.replicate_weights
    if given is not None:
        plain = given_scheme(_from_given(given, counts.sampled, count, seed), solved.respondents, solved.program)
        second = solved.survey.sampling.second_design()
        if second is not None:
            plain = with_draws_of(second, plain, solved.program, rescale=True, seed=seed)
    else:
        # Even a census leaves the parameters uncertain. Any fpc belongs in the analysis of the completed data.
        sampling = replace(solved.survey.sampling, single_cluster="merge")
        design = sampling.design(solved.odds[: solved.respondents], Correction.NONE)
        plain = bootstrap_scheme(design, solved.respondents, solved.program, rescale=True, seed=seed, count=count)
    sampled = solved.arrangement.multiplicity.sampled[: solved.sample.rows]
    padded = Multiplicity(pad(sampled, plain.rows), pad(counts.responded, plain.respondents))
    return replace(plain, scheme=cast(Scheme, _KeepingRows(plain.scheme, padded)))


def refitted_states(solved: SolvedModel, count: int, seed: int) -> list[State]:
    """Return the first `count` resamples that have a solution."""
    for tried in (count + count // 4 + 8, 4 * count + 20):
        plan = resample(solved, _resampling(solved, tried, seed))
        results = refit(plan, None, Options(progress=False))
        usable = np.flatnonzero(results["status"] <= Status.BOUNDARY)
        if len(usable) >= count:
            source = plan.sources(None)[1]
            drawn = {one: draw_one(source, one) for one in usable[:count]}
            return [State(data.problem, data.multiplicity, results["params"][one]) for one, data in drawn.items()]
    raise ConvergenceError(
        "The model has no solution on most resamples, so the copies cannot show how uncertain it is. Merge small "
        "categories, or use a simpler or better identified model."
    )
