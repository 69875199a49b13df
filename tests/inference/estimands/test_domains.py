"""Degrees of freedom, replicate weights' scales, and the warnings about errors that mislead."""

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, LIKELIHOOD, simulated
from scipy import stats

import nmar_jax as nj

FRAME = simulated().assign(stratum=np.arange(600) // 40, psu=np.arange(600) // 10)
FRAME["area"] = np.minimum(FRAME["stratum"], 2)
DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu"}
AREAS = [3, 3, 39]


def with_factors(factors, **options):
    names = [f"r{column}" for column in range(len(factors))]
    frame = FRAME.join(pd.DataFrame((factors * FRAME["w"].to_numpy()).T, columns=names))
    return nj.Survey(frame, "y", weights="w", replicate_weights=names, **options)


def stratified_jackknife():
    dropped, psu = np.arange(60)[:, None], FRAME["psu"].to_numpy()
    return np.where(psu == dropped, 0, np.where(psu // 4 == dropped // 4, 4 / 3, 1))


def assert_degrees(table, degrees):
    np.testing.assert_allclose((table["ci_high"] - table["estimate"]) / table["se"], stats.t.ppf(0.975, degrees))


@pytest.fixture(scope="module")
def fit():
    return nj.fit(nj.RespondentMean(), nj.Survey(FRAME, "y", **DESIGN))


@pytest.mark.slow
def test_each_domain_has_its_own_degrees_of_freedom(fit):
    assert_degrees(fit.mean(by="area"), AREAS)
    assert_degrees(fit.total(by="area"), AREAS)
    assert_degrees(fit.regress("y ~ x", by="area", interval="normal"), np.repeat(AREAS, 2))
    assert_degrees(fit.jackknife().mean(by="area"), AREAS)


def test_a_bootstrap_gives_no_percentile_interval_to_a_domain_in_few_clusters(fit):
    replicates = fit.bootstrap(200, seed=1)
    default = replicates.mean(by="area")
    assert_degrees(default[:2], AREAS[:2])
    with pytest.warns(nj.NmarWarning, match="2 of these estimates have fewer than 10 degrees"):
        assert replicates.mean(by="area", interval="percentile").loc[2].equals(default.loc[2])


def test_replicate_weights_have_their_rank_less_one():
    fit = nj.fit(nj.RespondentMean(), with_factors(stratified_jackknife(), replicate_scale=3 / 4))
    assert fit.diagnostics.degrees_of_freedom == 45
    assert_degrees(fit.mean(by="area"), AREAS)
    with pytest.warns(nj.NmarWarning, match="domain 0.0, 1.0 come from one first-stage unit"):
        fit.mean(by="minimum(psu, 2)")


@pytest.mark.parametrize("given", [7, np.inf])
def test_degrees_of_freedom_can_be_given(given):
    fit = nj.fit(CALIBRATION, nj.Survey(FRAME, "y", degrees_of_freedom=given, **DESIGN))
    assert_degrees(fit.tidy(), given)
    assert fit.test_mar().p_value == pytest.approx(fit.tidy()["p_value"].iloc[2])


def test_an_error_of_zero_warns(fit):
    with pytest.warns(nj.NmarWarning, match="standard error is zero"):
        fit.mean("0 * y + 3")
    with pytest.warns(nj.NmarWarning, match="standard error is zero"):
        nj.fit(nj.RespondentMean(), nj.Survey(FRAME, "y", fpc=1.0)).mean()


@pytest.mark.parametrize(("scale", "factor"), [(59 / 60, "1.31"), (1 / 2, "0.667")])
def test_a_scale_that_the_spread_contradicts_warns(scale, factor):
    with pytest.warns(nj.NmarWarning, match=f"replicate_scale: it multiplies variances by about {factor}"):
        with_factors(stratified_jackknife(), replicate_scale=scale)


@pytest.mark.parametrize("model", [CALIBRATION, LIKELIHOOD], ids=["Calibration", "EmpiricalLikelihood"])
def test_negative_replicate_weights_are_used_as_they_are(model):
    factors = 1 + 0.3 * np.random.default_rng(0).choice([-1, 1], (40, 600))
    factors[np.arange(40), np.arange(40)] = -0.5
    fit = nj.fit(model, with_factors(factors, replicate_scale=1 / (40 * 0.09)))
    replicates = fit.bootstrap()
    assert replicates.failed == 0
    assert replicates.mean().se == pytest.approx(fit.mean().se, rel=0.03)
    if model is CALIBRATION:
        assert replicates.total("z").se ** 2 == pytest.approx(
            np.mean(((factors - 1) @ (FRAME.w * FRAME.z)) ** 2) / 0.09
        )
