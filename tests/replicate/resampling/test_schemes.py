import jax
import numpy as np
import pandas as pd
import pytest
from designs import random_design, total_variance

import nmar_jax as nj
from nmar_jax.core.system import Correction
from nmar_jax.replicate.resampling.schemes import bootstrap_scheme, jackknife_scheme

pytestmark = pytest.mark.usefixtures("float64")

FRAME = pd.DataFrame({"y": 1.0, "stratum": [1, 0, 1, 0, 1, 1, 0, 1], "psu": [0, 0, 1, 1, 2, 2, 1, 3]})


@pytest.mark.parametrize(
    ("counts", "design"),
    [(1, {}), (1, {"clusters": "psu"}), (1, {"fpc": 0.36}), (np.arange(8), {}), (1000 * np.arange(8), {})],
    ids=["units", "clusters", "fpc", "small counts", "large counts"],
)
@pytest.mark.slow
def test_rao_wu_multiplicities_have_the_designs_mean_and_covariance(counts, design):
    frame = FRAME.assign(n=counts)
    survey = nj.Survey(frame, "y", strata="stratum", counts="n", **design)
    order = survey._checked.sample.order
    first_stage = survey._checked.sampling.design(np.zeros(len(survey._checked.sample.respondents)), Correction.ALL)
    plan = bootstrap_scheme(
        first_stage, len(survey._checked.sample.respondents), "test", rescale=True, seed=0, count=20_000
    )
    drawn = np.asarray(jax.jit(jax.vmap(jax.device_put(plan.scheme)))(np.arange(plan.count)).sampled)[
        :, np.argsort(order)
    ]

    n, same_stratum = frame["n"].to_numpy(), np.equal.outer(*[frame["stratum"].to_numpy()] * 2)
    if "clusters" in design:
        together, size = (
            same_stratum * np.equal.outer(*[frame["psu"].to_numpy()] * 2),
            2 + 2 * frame[["stratum"]].values,
        )
    else:
        together, size = np.diag(n), (same_stratum @ n)[:, None]
    expected = (1 - design.get("fpc", 0)) * size / (size - 1) * (together - same_stratum * np.outer(n, n) / size)
    np.testing.assert_allclose(drawn.mean(axis=0), n, atol=0.03 * np.sqrt(expected.max()))
    np.testing.assert_allclose(np.cov(drawn.T), expected, atol=0.04 * expected.max())


def totals(frame, design, scheme, **options):
    """Totals of made-up values in each replicate, less those in the data; the plan; and the variance in NumPy."""
    survey, values = nj.Survey(frame, "y", **design), np.random.default_rng(0).normal(1, 1, len(frame))
    respondents = len(survey._checked.sample.respondents)
    plan = scheme(
        survey._checked.sampling.design(np.zeros(respondents), Correction.ALL), respondents, "test", **options
    )
    drawn = np.asarray(jax.jit(jax.vmap(jax.device_put(plan.scheme)))(np.arange(plan.count)).sampled)
    assert drawn.min() > -1e-12
    found = (drawn[:, : len(frame)] - 1) @ values[survey._checked.sample.order]
    return found, plan, total_variance(frame, design, values).item()


STAGED = pytest.mark.parametrize(
    ("seed", "lone"), [(2, False), (7, False), (4, True)], ids=["three stages", "Poisson first", "lone units"]
)


@STAGED
def test_a_bootstrap_of_several_stages_has_the_designs_variance(seed, lone):
    found, _, variance = totals(*random_design(seed, lone=lone), bootstrap_scheme, rescale=True, seed=0, count=10_000)
    # Monte Carlo errors are 1.4% of the variance and 1% of its root.
    assert found.var() == pytest.approx(variance, rel=0.06)
    assert abs(found.mean()) < 0.05 * np.sqrt(variance)


@STAGED
def test_a_jackknife_of_several_stages_has_the_designs_variance(seed, lone):
    found, plan, variance = totals(*random_design(seed, lone=lone), jackknife_scheme)
    assert plan.scale @ found**2 == pytest.approx(variance)


def test_poisson_draws_of_counted_rows_are_independent():
    counts, chance = np.array([1, 2, 30, 4000, 1, 7, 1, 3]), np.linspace(0.1, 0.8, 8)
    survey = nj.Survey(FRAME.assign(n=counts, p=chance), "y", counts="n", fpc="p", sampling="poisson")
    plan = bootstrap_scheme(
        survey._checked.sampling.design(np.zeros(8), Correction.ALL), 8, "test", rescale=True, seed=0, count=4000
    )
    drawn = np.asarray(jax.jit(jax.vmap(jax.device_put(plan.scheme)))(np.arange(plan.count)).sampled)[:, :8]
    scores = (drawn - counts) / np.sqrt(counts * (1 - chance))
    np.testing.assert_allclose(scores.T @ scores / plan.count, np.eye(8), atol=0.1)
