import numpy as np
import pytest
from samples import simulated

import nmar_jax as nj
from nmar_jax.core.system import Correction, Multiplicity
from nmar_jax.core.variance.sandwich import SimpleDesign, covariance, plainest

FRAME = simulated().assign(size=5000, count=np.arange(600) % 3, one="a", own=np.arange(600)[::-1])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("options", "is_simple"),
    [
        ({}, True),
        ({"weights": "w", "counts": "count"}, True),
        ({"weights": "w", "strata": "one", "clusters": "own"}, True),
        ({"weights": "w", "strata": "stratum"}, False),
        ({"weights": "w", "clusters": "psu"}, False),
        ({"weights": "w", "clusters": "own", "counts": "count"}, False),
        ({"fpc": "size"}, False),
        ({"weights": "w", "sampling": "poisson"}, False),
    ],
)
def test_only_a_simple_design_is_summed_as_one_and_the_covariance_is_the_same(options, is_simple):
    survey = nj.Survey(FRAME, "y", **options)._checked
    design = survey.sampling.design(np.ones(len(survey.sample.respondents)), Correction.SAMPLING).padded(700, 650)
    rng = np.random.default_rng(0)
    derivative = Multiplicity(rng.normal(size=(2, 700)), rng.normal(size=(2, 650)))
    assert isinstance(plainest(design), SimpleDesign) == is_simple
    np.testing.assert_allclose(covariance(plainest(design), derivative), covariance(design, derivative), rtol=1e-11)
