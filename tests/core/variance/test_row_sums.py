"""The covariance of the totals' gaps, against differentiating each of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from surveys import DESIGNS, households

import nmar_jax as nj
from nmar_jax.core.variance.sandwich import covariance, plainest, without_padding
from nmar_jax.data.templates import realise
from nmar_jax.inference.estimands.base import solved_model

FRAME = households(600)
KNOWN = {"area": FRAME.groupby("area").w.sum().to_dict()}
SURVEYS = DESIGNS | {
    "known levels": lambda frame: nj.Survey(frame, "y", weights="w", clusters="psu", totals=KNOWN),
    "known number": lambda frame: nj.Survey(frame, "y", weights="w", totals={"x": 100.0}),
    "respondents": lambda frame: nj.Survey(
        frame.dropna(), "y", weights="w", sampling="poisson", totals=KNOWN | {"x": 100.0, "I(x**2)": FRAME.w.sum()}
    ),
}
QUICK = ("clustered",)


@jax.jit
def both_ways(problem, counts, design):
    gamma = np.array([0.9, -0.3])
    first_stage, gaps = problem.bind(counts).contrasts(gamma).values()
    value, found = gaps.with_covariance(design)
    tested = gaps.whitener @ jax.numpy.linalg.qr(gaps.ignored, "complete")[0][:, 2:]
    derivative = jax.jacrev(lambda at: problem.bind(at).gap(gamma) @ tested)(counts)
    expected = covariance(design, without_padding(derivative, counts))
    return value, found, expected, first_stage.total_variance(design), first_stage.with_covariance(design)[1].trace()


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in SURVEYS]
)
@pytest.mark.parametrize("auxiliary", ["x + area", pytest.param("x + I(x**2)", marks=pytest.mark.slow)])
def test_the_gaps_covariance_is_that_of_their_derivatives(float64, name, auxiliary):
    survey = SURVEYS[name](FRAME)
    solved = solved_model(nj.fit(nj.RespondentMean(), survey))
    prepared = nj.Calibration(response="y", auxiliary=auxiliary)._prepare(solved.sample)
    problem = realise(prepared.problem, solved.arrangement)
    design = solved.design.summing
    if name in ("stratified", "poisson", "respondents", "volunteers"):
        stages = solved.survey.sampling.design(np.full(solved.respondents, 0.4), problem.system.correction)
        design = plainest(stages.padded(*solved.sizes[:2]))
    value, found, expected, total, trace = both_ways(problem, solved.multiplicity, design)
    assert len(value) == len(problem.arrays.targets.means) - 2
    assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())
    assert_allclose(total, trace, rtol=1e-10)
