import numpy as np
import pandas as pd
import pytest
import reference
from samples import CALIBRATION, EXACT, LIKELIHOOD, RESPONSE, SURPLUS, TRUE_MEANS, simulated, wages

import nmar_jax as nj
from nmar_jax.replicate import refit

FRAME = simulated()
SURVEY = nj.Survey(FRAME, "y", weights="w")
DESIGN = {"weights": "w", "strata": "region", "clusters": "psu"}


def with_replicate_weights(frame, counts, **options):
    names = [f"rw{i}" for i in range(len(counts))]
    frame = frame.join(pd.DataFrame((counts * frame["w"].to_numpy()).T, frame.index, names))
    return nj.Survey(frame, "y", weights="w", replicate_weights=names, **options)


def test_every_replicate_is_refitted_to_convergence():
    # Each replicate keeps a third of the units, so that some are too far off for the quick pass.
    counts = np.random.default_rng(0).multinomial(200, np.full(600, 1 / 600), 40) * 3.0
    fit = nj.fit(CALIBRATION, with_replicate_weights(FRAME, counts, replicate_scale=0.008))
    replicates = fit.bootstrap()
    expected = [reference.calibration(FRAME, RESPONSE, EXACT, counts=row) for row in counts]
    means = np.array([reference.mean(FRAME, weights) for _, weights in expected])
    assert (replicates.kind, replicates.failed) == ("replicate_weights", 0)
    np.testing.assert_allclose(replicates.draws, np.c_[means, [gamma for gamma, _ in expected]], atol=1e-7)
    assert replicates.mean().se == pytest.approx(np.sqrt(0.008 * np.sum((means - fit.mean().estimate) ** 2)))


@pytest.mark.slow
def test_the_second_pass_finds_what_the_first_would(monkeypatch):
    fit = nj.fit(LIKELIHOOD, SURVEY)
    quick = fit.bootstrap(20, seed=1)
    monkeypatch.setattr(refit.Refit, "_refines", False)
    np.testing.assert_allclose(fit.bootstrap(20, seed=1).draws, quick.draws, atol=1e-8)


def test_the_jackknife_equals_numpy_refits():
    frame = simulated(cluster_effect=0.3)
    fit = nj.fit(LIKELIHOOD, nj.Survey(frame, "y", weights="w", strata="stratum", clusters="psu"))
    means = []
    for (stratum, psu), _ in frame.groupby(["stratum", "psu"]):
        counts = np.where(frame["stratum"] == stratum, (frame["psu"] != psu) * 15 / 14, 1.0)
        means.append(reference.mean(frame, reference.empirical_likelihood(frame, RESPONSE, SURPLUS, counts=counts)[1]))
    jackknife = fit.jackknife()
    np.testing.assert_allclose(jackknife.draws["mean"], means, rtol=1e-7)
    assert jackknife.mean().se ** 2 == pytest.approx(14 / 15 * np.sum((np.array(means) - fit.mean().estimate) ** 2))


@pytest.mark.parametrize(("fpc", "se"), [(None, 17.0655649272), ("psus", 13.5159298805)])
def test_the_jackknife_matches_r_survey(fpc, se):
    design = {"weights": "w", "strata": "region", "stages": ["psu", "rownames"], "fpc": [fpc, 1]}
    fit = nj.fit(nj.RespondentMean(), nj.Survey(wages(), "wage", **design))
    assert fit.jackknife().mean().se == pytest.approx(se, rel=1e-9)


DESIGNS = {
    "units": (FRAME, {}),
    "respondents only": (FRAME.dropna(), {"sample_size": 600, "population_size": 12_000, "means": TRUE_MEANS}),
    "clusters": (simulated(cluster_effect=0.5), {"strata": "stratum", "clusters": "psu"}),
    "near census": (FRAME, {"strata": "stratum", "fpc": 0.9}),
    "large counts": (FRAME.assign(n=200), {"counts": "n"}),
}


@pytest.mark.parametrize(("frame", "design"), DESIGNS.values(), ids=DESIGNS)
def test_bootstrap_errors_are_near_the_linearised_ones(frame, design):
    fit = nj.fit(CALIBRATION, nj.Survey(frame, "y", weights="w", **design))
    replicates = fit.bootstrap(1500, seed=1)
    assert replicates.kind == ("rao_wu" if "strata" in design else "units")
    # Monte Carlo error is 1.8%, and the estimator is not quite linear.
    assert replicates.mean().se == pytest.approx(fit.mean().se, rel=0.08)


def test_a_census_keeps_its_nonresponse_variance():
    fit = nj.fit(CALIBRATION, nj.Survey(FRAME.assign(w=1.0), "y", weights="w", fpc=1.0))
    answered = FRAME["y"].notna()
    rho, y = fit.response_probabilities[answered].to_numpy(), FRAME["y"][answered].to_numpy()
    v, c = reference.matrix(FRAME[answered], RESPONSE), reference.matrix(FRAME[answered], EXACT)
    odds = (1 - rho) / rho
    residual = y - c @ np.linalg.solve((v.T * odds) @ c, (v.T * odds) @ y)
    assert fit.total().se == pytest.approx(np.sqrt(np.sum(odds / rho * residual**2)), rel=1e-8)


def test_draws_depend_on_the_seed_alone():
    fit = nj.fit(CALIBRATION, SURVEY)
    draws = fit.bootstrap(300, seed=5).draws
    np.testing.assert_allclose(fit.bootstrap(50, seed=5, chunk_size=7).draws, draws[:50], atol=1e-9)
    assert not np.allclose(fit.bootstrap(50, seed=6).draws, draws[:50])
    unseeded = fit.bootstrap(10)
    assert fit.bootstrap(10, seed=unseeded.seed).draws.equals(unseeded.draws)


def test_intervals_and_other_estimands_come_from_the_same_draws():
    fit = nj.fit(CALIBRATION, SURVEY)
    replicates = fit.bootstrap(400, seed=2)
    draws, normal = replicates.draws["mean"], replicates.mean(interval="normal")
    assert replicates.mean(level=0.9).ci == pytest.approx(tuple(draws.quantile([0.05, 0.95])))
    assert (normal.se, sum(normal.ci) / 2) == pytest.approx((draws.std(), fit.mean().estimate))
    assert replicates.mean("2 * y + 1").se == pytest.approx(2 * draws.std())
    np.testing.assert_allclose(replicates.cov, replicates.draws.iloc[:, 1:].cov())
    for ask in (lambda f: f.quantile([0.5]), lambda f: f.regress("y ~ z"), lambda f: f.mean(by="group")):
        np.testing.assert_allclose(ask(replicates)["se"], ask(fit)["se"], rtol=0.25)


def test_failed_replicates_are_counted_and_reported():
    counts = np.random.default_rng(0).multinomial(600, np.full(600, 1 / 600), 40) * 1.0
    counts[3] *= FRAME["y"].isna() | (FRAME["z"] < -0.5)
    fit = nj.fit(CALIBRATION, with_replicate_weights(FRAME, counts))
    with pytest.warns(nj.ReplicateWarning, match="1 of 40 replicates have no solution"):
        replicates = fit.bootstrap()
    assert replicates.failed == 1
    assert replicates.draws["mean"].isna().tolist() == (replicates.status != "converged").tolist()
    assert np.isnan(replicates.draws["mean"][3])


def test_replicate_weights_that_need_another_scale_are_refused():
    jackknife = (np.arange(600) % 20 != np.arange(20)[:, None]) * 20 / 19
    with pytest.raises(nj.DataError, match="replicate_scale"):
        with_replicate_weights(FRAME, jackknife)
    fit = nj.fit(CALIBRATION, with_replicate_weights(FRAME, jackknife, replicate_scale=19 / 20))
    clustered = nj.fit(CALIBRATION, nj.Survey(FRAME.assign(psu=np.arange(600) % 20), "y", weights="w", clusters="psu"))
    assert fit.mean().se == pytest.approx(clustered.mean().se)
    assert fit.bootstrap().mean().se == pytest.approx(clustered.jackknife().mean().se)


def test_ignoring_the_design_warns():
    fit = nj.fit(CALIBRATION, nj.Survey(FRAME, "y", weights="w", clusters="psu"))
    with pytest.warns(nj.NmarWarning, match="simple random sample"):
        fit.bootstrap(10, seed=1, kind="units")


@pytest.mark.parametrize("options", [{"replicates": 1}, {"seed": -1}, {"kind": "wild"}, {"chunk_size": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(nj.NmarError, match=next(iter(options))):
        nj.fit(CALIBRATION, SURVEY).bootstrap(**options)


def test_errors_that_differ_greatly_warn():
    fit = nj.fit(nj.RespondentMean(), nj.Survey(simulated(), "y"))
    replicates = fit.bootstrap(40, seed=1)
    replicates._results["values"][0] += 5
    with pytest.warns(nj.ReplicateWarning, match=f"far from the linearised one: 0.7.* against {fit.mean().se:.3g}"):
        replicates.mean()
    replicates.mean("x")
