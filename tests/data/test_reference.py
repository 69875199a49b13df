import runpy
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, LIKELIHOOD, MAR
from scipy.optimize import fsolve
from scipy.special import expit

import nmar_jax as nj
from nmar_jax.core.system import Correction, Multiplicity
from nmar_jax.data.reference import checked_reference
from nmar_jax.data.survey import checked
from nmar_jax.data.units import Sizes, arrange_sample
from nmar_jax.replicate.checkpoints.fingerprint import describe_survey
from nmar_jax.replicate.resampling.schemes import bootstrap_scheme, jackknife_scheme

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu"}


@cache
def files():
    """A tenth of 3,000 simulated units volunteer. The reference has 4 strata of 10 clusters, with jackknife weights."""
    rng = np.random.default_rng(3)
    x, z, u, noise = rng.normal(size=(4, 3000))
    y = 1 + 0.4 * x + 0.8 * z + 0.4 * u + 0.6 * noise
    units = pd.DataFrame({"x": x, "z": z, "u": u, "y": y, "group": rng.choice(["a", "b"], 3000)})
    volunteers = units[rng.random(3000) < expit(-2.8 + 0.3 * x + 0.4 * y)]
    row = np.arange(320)
    other = units.iloc[row].drop(columns="y").assign(w=rng.uniform(6, 13, 320), stratum=row % 4, psu=row % 40)
    raised = {f"r{c}": np.where(row % 4 == c % 4, 10 / 9, 1.0) * (row % 40 != c) * other["w"] for c in range(40)}
    return volunteers.assign(code=np.arange(len(volunteers)) % 3), other.assign(**raised)


JACKKNIFE = {"weights": "w", "replicate_weights": [f"r{c}" for c in range(40)], "replicate_scale": 0.9}


def survey(volunteers=None, other=None, design=DESIGN, **arguments):
    reference = nj.Reference(files()[1] if other is None else other, **design)
    return nj.Survey(files()[0] if volunteers is None else volunteers, "y", reference=reference, **arguments)


@cache
def calibrated():
    return nj.fit(CALIBRATION, survey())


def by_hand():
    """The weights, the mean, and its variances from the volunteers and from the reference."""
    own, other = files()
    terms = np.column_stack([np.ones(len(own)), own[["x", "y"]]])
    seen, known = (np.column_stack([np.ones(len(part)), part[["x", "z"]]]) for part in (own, other))
    gamma = fsolve(lambda at: seen.T @ (1 + np.exp(-terms @ at)) - other["w"] @ known, [-2.8, 0.3, 0.4], xtol=1e-13)
    a = 1 + np.exp(-terms @ gamma)
    mean = np.average(own["y"], weights=a)
    slopes = np.linalg.solve(((a - 1) * terms.T) @ seen, ((a - 1) * terms.T) @ (own["y"] - mean))
    totals = (other["w"] * (known @ slopes)).groupby([other["stratum"], other["psu"]]).sum()
    variances = a * (a - 1) @ (own["y"] - mean - seen @ slopes) ** 2, 10 * totals.groupby("stratum").var().sum()
    return a, mean, np.array(variances) / a.sum() ** 2


def test_the_mean_has_both_samples_variances():
    (weights, mean, variances), fit = by_hand(), calibrated()
    assert variances.min() > 0.2 * variances.max()
    assert (fit.mean().estimate, fit.mean().se) == pytest.approx((mean, np.sqrt(variances.sum())), rel=1e-7)
    assert fit.diagnostics.degrees_of_freedom == 36
    pd.testing.assert_series_equal(fit.weights, pd.Series(weights, files()[0].index, name="weight"))
    assert fit.response_probabilities.index.equals(files()[0].index)
    pd.testing.assert_frame_equal(fit.survey.data, files()[0])


def test_an_auxiliarys_estimate_is_the_references_own():
    other = files()[1]
    own = nj.fit(nj.RespondentMean(), nj.Survey(other, "z", **DESIGN)).mean()
    found = calibrated().mean("z")
    assert (found.estimate, found.se) == pytest.approx((own.estimate, own.se), rel=1e-7)


def test_the_volunteers_own_mean_has_an_error():
    y, size = files()[0]["y"], files()[1]["w"].sum()
    expected = np.sqrt((1 - len(y) / size) * y.var(ddof=0) / len(y))
    assert nj.fit(nj.RespondentMean(), survey()).mean().se == pytest.approx(expected, rel=1e-9)


def test_replicate_weights_give_the_designs_error():
    assert nj.fit(CALIBRATION, survey(design=JACKKNIFE)).mean().se == pytest.approx(calibrated().mean().se, rel=1e-7)


def test_order_counts_idle_rows_and_the_references_outcome_change_nothing():
    own, other = files()
    idle = pd.concat([own.iloc[:5].assign(y=np.nan), own]).sample(frac=1, random_state=0)
    weightless = pd.concat([other.iloc[:40].assign(w=0.0, x=np.nan), other.assign(y=99.0)])
    halves = other.assign(w=other["w"] / 2, n=2)
    for changed in (survey(idle, weightless), survey(other=halves, design=DESIGN | {"counts": "n"})):
        found, expected = nj.fit(CALIBRATION, changed).mean(), calibrated().mean()
        assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-7)


@pytest.mark.slow
def test_known_means_replace_the_references_estimates():
    known = {"population_size": 3000, "means": {"x": 0.0, "z": 0.0}}
    found = nj.fit(CALIBRATION, survey(**known))
    expected = nj.fit(CALIBRATION, nj.Survey(files()[0], "y", sampling="poisson", fpc=1.0, **known))
    assert (found.mean().estimate, found.mean().se) == pytest.approx((expected.mean().estimate, expected.mean().se))


@pytest.mark.slow
def test_a_volunteer_may_stand_for_a_million():
    small, vast = (nj.fit(LIKELIHOOD, survey(population_size=size)).mean() for size in (3e6, 3e8))
    assert (vast.estimate, vast.se) == pytest.approx((small.estimate, small.se), rel=1e-3)


def test_the_references_weights_do_not_reach_the_volunteers_padding():
    """There they could make a mass of RespondentsEL negative, and with it every standard error NaN."""
    sample = checked(survey()).sample
    arranged, count = arrange_sample(sample, Sizes(1024, 512, 512)), len(sample.respondents)
    assert (arranged.design_weight == 1).all()
    np.testing.assert_allclose(arranged.representing[count : len(sample.order)], files()[1]["w"])


@pytest.mark.slow
def test_the_example_recovers_the_mean_wage():
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "volunteers.py"))
    table = found["comparison"].table
    assert list((table["ci_low"] < found["truth"]) & (found["truth"] < table["ci_high"])) == [False, False, True]


def test_the_bootstrap_agrees_with_linearisation():
    assert calibrated().bootstrap(400, seed=1).mean().se == pytest.approx(calibrated().mean().se, rel=0.12)
    assert calibrated().replicate_weights(400, seed=1).index.equals(files()[0].index)


@pytest.mark.parametrize(
    ("design", "arguments"),
    [(DESIGN | {"fpc": 0.1}, {}), (JACKKNIFE, {"clusters": "code"}), ({"weights": "w", "sampling": "poisson"}, {})],
    ids=["clusters", "replicate weights", "poisson"],
)
def test_replicates_give_a_total_the_designs_variance(design, arguments, float64):
    both = checked(survey(design=design, **arguments))
    rng, count, rows = np.random.default_rng(0), len(both.sample.respondents), len(both.sample.order)
    laid_out, values = both.sampling.design(rng.uniform(0.2, 3, count), Correction.SAMPLING), rng.normal(size=rows)
    derivative = Multiplicity((values * (np.arange(rows) >= count))[None], values[None, :count])
    expected = float(jax.jit(lambda design: (design.root(derivative) ** 2).sum())(laid_out))

    def changes(resampling):
        sampled, responded = jax.jit(jax.vmap(jax.device_put(resampling.scheme)))(np.arange(resampling.count))
        return (np.asarray(sampled)[:, count:rows] - 1) @ values[count:] + (
            np.asarray(responded)[:, :count] - 1
        ) @ values[:count]

    jackknife = jackknife_scheme(laid_out, count, "test")
    assert jackknife.scale @ changes(jackknife) ** 2 == pytest.approx(expected, rel=1e-9)
    drawn = changes(bootstrap_scheme(laid_out, count, "test", rescale=True, seed=1, count=4000))
    assert np.mean(drawn**2) == pytest.approx(expected, rel=0.07)


def test_domains_keep_their_labels_and_the_references_degrees_of_freedom():
    table, own = calibrated().mean(by="code"), files()[0].assign(a=by_hand()[0])
    assert [repr(label) for label in table.index.tolist()] == ["0", "1", "2"]
    expected = (own["a"] * own["y"]).groupby(own["code"]).sum() / own.groupby("code")["a"].sum()
    np.testing.assert_allclose(table["estimate"], expected)
    np.testing.assert_allclose((table["ci_high"] - table["estimate"]) / table["se"], 2.028094, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        nj.RespondentsEL(response="x + y", auxiliary="x + z", gamma="calibration"),
        pytest.param(
            nj.RespondentsLikelihood(outcome="y ~ x + z", response="x + y", auxiliary="x + z", gamma="calibration"),
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_a_model_that_calibrates_first_counts_the_references_weights_once(model):
    found, expected = (
        fit.tidy().loc["response", ["estimate", "se"]] for fit in (nj.fit(model, survey()), calibrated())
    )
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.slow
def test_stored_replicates_that_counted_the_weights_twice_are_computed_again(tmp_path, monkeypatch):
    fit = nj.fit(nj.RespondentsEL(response="x + y", auxiliary="x + z", gamma="calibration"), survey())
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("nmar_jax.replicate.checkpoints.migration._holds_another", lambda _: False)
        expected = fit.bootstrap(4, seed=1, checkpoint=tmp_path).draws
    with pytest.warns(nj.NmarWarning, match="reference's weights under gamma='calibration', so they are computed"):
        np.testing.assert_allclose(fit.bootstrap(4, checkpoint=tmp_path).draws, expected)


@pytest.mark.slow
def test_a_curve_has_both_samples_variances():
    """With the outcome's coefficient at zero, it is calibration on x alone."""
    expected = nj.fit(nj.Calibration(response="x", auxiliary="x"), survey()).mean()
    own = files()[0]
    gappy = pd.concat([own, own.iloc[:3].assign(x=np.nan)])
    model = nj.Calibration(response="x + y", auxiliary="x")
    point = nj.sensitivity(model, survey(gappy, missing_covariates="drop"), [0.0]).table.iloc[0]
    assert (point["estimate"], point["se"]) == pytest.approx((expected.estimate, expected.se), rel=1e-5)


@pytest.mark.slow
def test_a_custom_models_curve_counts_the_references_weights_once():
    def chance(params, unit):
        return jax.nn.sigmoid(unit.gamma @ params.gamma)

    def gaps(params, unit):
        return jax.numpy.append(unit.auxiliary / chance(params, unit) - unit.targets / unit.response_rate, 0.0)

    custom = nj.EstimatingEquations(
        function=gaps, parameters={"gamma": "x + y"}, auxiliary="x", probability=chance, respondents_only=True
    )
    found, expected = (
        nj.sensitivity(model, survey(), [0.0, 0.4]).table["estimate"]
        for model in (custom, nj.Calibration(response="x + y", auxiliary="x"))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_imputation_fills_in_the_reference():
    frames, other = calibrated().impute(20, seed=1), files()[1]
    pd.testing.assert_frame_equal(frames[0].drop(columns=["y", "imputed"]), other)
    imputed = np.mean([np.average(frame["y"], weights=frame["w"]) for frame in frames])
    assert imputed == pytest.approx(calibrated().mean().estimate, abs=0.05)
    assert files()[0]["y"].mean() > imputed + 0.3
    assert frames[0]["y"].corr(other["z"]) > 0.5


@pytest.mark.slow
def test_a_proxy_pattern_mixture_has_the_references_error_and_imputes_it():
    """At phi = 0 it is the regression estimator, and at phi = 1 the imputations must follow its lower mean."""
    own, other = files()
    fits = [nj.fit(nj.ProxyPatternMixture(outcome="y ~ x + z", phi=phi), survey()) for phi in (0, 1)]
    slopes = np.linalg.lstsq(np.column_stack([np.ones(len(own)), own[["x", "z"]]]), own["y"])[0]
    predicted = other.assign(y=slopes[0] + other[["x", "z"]] @ slopes[1:])
    expected = nj.fit(nj.RespondentMean(), nj.Survey(predicted, "y", **DESIGN)).mean()
    assert fits[0].mean().estimate == pytest.approx(expected.estimate, rel=1e-6)
    assert expected.se < fits[0].mean().se < 1.5 * expected.se
    imputed = np.mean([np.average(frame["y"], weights=frame["w"]) for frame in fits[1].impute(20, seed=1)])
    assert imputed == pytest.approx(fits[1].mean().estimate, abs=0.04)
    assert imputed < expected.estimate - 0.1


def test_a_checkpoint_tells_references_apart():
    own, other = files()
    surveys = [
        survey(),
        survey(design={"weights": "w"}),
        survey(design={"weights": "w", "sampling": "poisson"}),
        survey(design=JACKKNIFE),
        survey(other=other.assign(z=other["z"] + 1e-6)),
        survey(other=other.assign(w=other["w"] * 2)),
        nj.Survey(own, "y"),
    ]
    described = [str(describe_survey(checked(one))) for one in surveys]
    assert len(set(described)) == len(surveys)
    arguments = dict(checked(surveys[0]).arguments)
    arguments["reference"] = nj.Reference(
        arguments["reference"].data, **checked_reference(arguments["reference"]).arguments
    )
    assert str(describe_survey(checked(nj.Survey(surveys[0].data, **arguments)))) == described[0]


@pytest.mark.parametrize(
    ("auxiliary", "change", "message"),
    [
        ("code", lambda other: other, "The reference has no column 'code'"),
        ("psu", lambda other: other, "'psu' is in the reference, but the volunteers lack it"),
        (
            "group",
            lambda other: other.replace({"group": {"b": "B"}}),
            "only the volunteers have 'b', and only the reference has 'B'",
        ),
        (
            "group",
            lambda other: other.assign(group=other["stratum"]),
            "holds text for the volunteers .* and numbers in the reference",
        ),
        (
            "z",
            lambda other: other.assign(z=other["z"].mask(other.index == 7)),
            r"1 row \(7\) of the reference.*missing_covariates",
        ),
    ],
)
def test_what_the_files_do_not_share_is_named(auxiliary, change, message):
    with pytest.raises(nj.DataError, match=message):
        nj.fit(nj.Calibration(response="y", auxiliary=auxiliary), survey(other=change(files()[1])))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: survey(strata="group"), "Volunteers select themselves, so have no strata"),
        (lambda: survey(design={}), "do not seem to give the population's size"),
        (lambda: survey(files()[0].assign(w=50.0), weights="w"), "The volunteers stand for"),
        (lambda: nj.Survey(files()[0], "y", reference=files()[1]), "must be a Reference"),
        (lambda: nj.Reference(files()[1], weights="w", strata="psu", clusters="psu"), "only one cluster"),
        (lambda: nj.Reference(files()[1], sampling="poisson"), "needs each unit's chance"),
        (lambda: nj.fit(MAR, survey()), "not volunteers. Use Calibration"),
        (lambda: nj.fit(nj.RespondentsEL(response="y", auxiliary="z", errors="profile"), survey()), "cannot allow for"),
        (lambda: calibrated().bootstrap(kind="conditional"), "cannot allow for"),
        (lambda: calibrated().conditional_mean(), "cannot allow for"),
    ],
)
def test_bad_requests_are_refused(attempt, message):
    with pytest.raises(nj.DataError, match=message):
        attempt()


def test_a_volunteer_who_lacks_a_covariate_is_left_out_of_the_sample_and_not_the_population():
    own = files()[0]
    gappy = own.assign(z=own["z"].mask(np.arange(len(own)) < 20))
    expected = nj.fit(CALIBRATION, survey(own.iloc[20:])).total()
    for choice in ("drop", "indicator"):
        found = nj.fit(CALIBRATION, survey(gappy, missing_covariates=choice)).total()
        assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-7)
