import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nmar_jax as nj
from nmar_jax.models.parts.mixing import mixing

ESTIMATES, ERRORS = np.array([10.0, 11.0, 12.5, 9.5]), np.array([1.0, 1.2, 0.9, 1.1])


@pytest.mark.parametrize("complete", [None, 12])
def test_pooling_follows_the_published_formulas(complete):
    within, between = np.mean(ERRORS**2), 1.25 * np.var(ESTIMATES, ddof=1)
    df = 3 * (1 + within / between) ** 2
    if complete is not None:
        observed = 13 / 15 * 12 * within / (within + between)
        df = df * observed / (df + observed)
    se, increase = np.sqrt(within + between), between / within
    expected = [10.75, se, *stats.t.interval(0.9, df, 10.75, se), df, (increase + 2 / (df + 3)) / (increase + 1)]
    np.testing.assert_allclose(nj.pool(ESTIMATES, ERRORS, df=complete, level=0.9).iloc[0], expected)


def test_identical_analyses_pool_to_that_analysis():
    pooled = nj.pool([2.0, 2.0], [0.5, 0.5]).iloc[0]
    np.testing.assert_allclose(pooled[:4], [2.0, 0.5, *stats.norm.interval(0.95, 2.0, 0.5)])


def test_every_form_of_input_gives_the_same_answer():
    expected = nj.pool(ESTIMATES, ERRORS).iloc[0]
    tables = [pd.DataFrame({"estimate": [e, 0.0], "se": s}, ["a", "b"]) for e, s in zip(ESTIMATES, ERRORS, strict=True)]
    records = [nj.Estimate(e, s, (0.0, 0.0), 0.95) for e, s in zip(ESTIMATES, ERRORS, strict=True)]
    np.testing.assert_allclose(nj.pool(tables).loc["a"], expected)
    np.testing.assert_allclose(nj.pool(records).iloc[0], expected)
    np.testing.assert_allclose(nj.pool(pd.DataFrame({"a": ESTIMATES}), pd.DataFrame({"a": ERRORS})).loc["a"], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], [1.0]), "at least two"),
        (([1.0, 2.0],), "needs standard errors"),
        (([1.0, np.nan], [1.0, 1.0]), "imputation 1 are not all finite"),
        (([1.0, 2.0], [1.0, -1.0]), "negative"),
        (([1.0, 2.0], [1.0, 1.0, 1.0]), "differ in number"),
        (([[1.0], [1.0, 2.0]], [1.0, 1.0]), "same length"),
        (([pd.Series({"a": 1.0}), pd.Series({"b": 1.0})], [1.0, 1.0]), "different labels"),
    ],
)
def test_unusable_analyses_are_refused(arguments, message):
    with pytest.raises(nj.NmarError, match=message):
        nj.pool(*arguments)


def test_mixing_tells_good_chains_from_slow_drifting_and_parted_ones():
    noise = np.random.default_rng(0).normal(size=(4, 4000))
    slow = noise.copy()
    for step in range(1, slow.shape[1]):
        slow[:, step] += 0.8 * slow[:, step - 1]
    found = mixing(np.stack([noise, np.exp(slow), noise + np.linspace(0, 2, 4000), noise + np.eye(4, 1) * 2], axis=-1))
    np.testing.assert_allclose(found.effective_draws[:2], [16000, 16000 * 0.2 / 1.8], rtol=0.15)
    assert found.is_poor.tolist() == [False, False, True, True]
