"""Every model's batch program lowers for CUDA, with no call back to the host. No GPU is needed for that."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
import samples
from samples import OUTCOME, RESPONSE, TILTING, simulated

import nmar_jax as nj
from nmar_jax.core import abilities
from nmar_jax.core.abilities import Staged
from nmar_jax.core.solvers.search import EVERY_START
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.statistics import Estimand
from nmar_jax.core.system import Correction
from nmar_jax.data.templates import realise
from nmar_jax.data.units import arrange_sample
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.models.cluster.arrays import ClusterArrays, on_survey
from nmar_jax.replicate.resampling.schemes import bootstrap_scheme
from nmar_jax.replicate.resampling.sources import Resampled
from nmar_jax.replicate.stages import Anchor, measure_chunk, refine_chunk, search_chunk

FRAME = simulated(200)
SURVEY = nj.Survey(FRAME.assign(cause=FRAME["group"].where(FRAME["y"].isna())), "y", weights="w", clusters="psu")
MODELS = [
    *(samples.CHANG_KOTT, samples.LIKELIHOOD, samples.MAR, samples.RESPONDENTS),
    *(samples.SELECTION, samples.HECKMAN, samples.REGRESSION),
    replace(samples.REL, sampling="kernel", bandwidths={"x": 1.0, "y": 1.0}),
    TILTING,
    nj.ReweightedRegression(outcome=OUTCOME, response=RESPONSE),
    nj.PseudoLikelihood(outcome=OUTCOME),
    nj.StratifiedSelection(outcome="y ~ x", response="z", cause="cause", cause_order=list("abc")),
    nj.WeightingClasses(by="group"),
    nj.RespondentMean(),
]
SEARCHED = [samples.CHANG_KOTT, samples.LIKELIHOOD, MODELS[-3]]


def require_cuda_alone(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text
    assert not re.findall(r"callback|lapack|infeed|outfeed|stablehlo\.send", text)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.slow
def test_a_bootstrap_chunk(model, float64):
    sample = SURVEY._checked.sample
    prepared, arrangement = model._prepare(sample), arrange_sample(sample, shared=True)
    asked, respondents = EstimandBuilder(sample, prepared), len(sample.respondents)
    problem, statistic = realise((prepared.problem, asked.statistic(Estimand, asked.expression(None))), arrangement)
    design = SURVEY._checked.sampling.design(np.ones(respondents), Correction.SAMPLING)
    scheme = bootstrap_scheme(design, respondents, "lowering", rescale=True, seed=0, count=8).scheme

    def start(problem, multiplicity):
        system = problem.bind(multiplicity)
        free = system.starts()[0]
        params = system.objective(free, abilities.metric(system, free)).params
        return system.completed(params) if isinstance(system, Staged) else params

    params = np.zeros(jax.eval_shape(start, problem, arrangement.multiplicity).shape)
    anchor = Anchor(Solution(params, 0, 0, params, 0.0, 1.0))

    def stages(source, replicates):
        chunk = source.chunk(replicates, False)
        if problem.system.solutions.continued:
            found, status = refine_chunk(chunk.solved_on, None, anchor, False)
        else:
            found, status = np.tile(params, (16, 1)), replicates
        searches = model in SEARCHED and search_chunk(
            chunk.solved_on, status > 0, EVERY_START, params, True, model is samples.LIKELIHOOD, False
        )
        return measure_chunk(chunk.measured_on, found, False), searches

    require_cuda_alone(jax.jit(stages).trace(Resampled(problem, statistic, scheme, respondents), np.arange(16)))


def test_the_gibbs_sampler(float64):
    template = nj.ClusterModel(outcome="y ~ x", random_slopes=True)._prepare(SURVEY._checked.sample).problem.arrays
    require_cuda_alone(
        jax.jit(ClusterArrays.gibbs).trace(*on_survey(template, SURVEY._checked, padded=False)[:2], jax.random.key(0))
    )
