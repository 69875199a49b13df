"""More equations than parameters, against Calibration and closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import matrix
from samples import CHANG_KOTT, fitted, simulated

import nmar_jax as nj

pytestmark = pytest.mark.slow


def chance(params, unit):
    return jax.nn.sigmoid(unit.response @ params.response)


def gap(params, unit):
    return unit.c * (1 / chance(params, unit) - 1 if unit.responded else -1)


def deviations(params, unit):
    return unit.c * jnp.sqrt(1 - chance(params, unit)) / chance(params, unit) if unit.responded else 0.0


def instrumented(params, unit):
    return unit.c * (unit.y - unit.beta @ params.beta)


GMM = nj.EstimatingEquations(
    function=gap, parameters={"response": "x + y"}, terms={"c": "x + z + u"}, probability=chance
)
LINEAR = nj.EstimatingEquations(
    function=instrumented, parameters={"beta": "z"}, terms={"c": "z + I(z**3) + group"}, values={"y": "complete"}
)


@pytest.mark.parametrize(
    ("options", "weighting"),
    [({"weighting": "iterated", "deviations": deviations}, "optimal"), ({"weighting": "identity"}, "identity")],
)
def test_calibration_with_surplus_totals_as_ones_own(options, weighting):
    models = replace(GMM, **options), replace(CHANG_KOTT, weighting=weighting)
    ours, theirs = (fitted(model, strata="stratum", clusters="psu") for model in models)
    pd.testing.assert_frame_equal(ours.tidy(interval="normal"), theirs.tidy(interval="normal"), rtol=1e-6)
    assert ours.test_overidentification().p_value == pytest.approx(theirs.test_overidentification().p_value)
    pd.testing.assert_frame_equal(ours.bootstrap(10, seed=1).draws, theirs.bootstrap(10, seed=1).draws, rtol=1e-6)


def test_two_steps_have_the_closed_form_in_any_units_order_and_counts():
    frame = simulated().assign(times=lambda f: 1 + f.index % 3)
    long = frame.loc[frame.index.repeat(frame["times"])].reset_index(drop=True)
    x, y, w = matrix(long, "z"), long["complete"].to_numpy(), long["w"].to_numpy()
    c = np.column_stack([x, long["z"] ** 3, long["group"] == "b", long["group"] == "c"]).astype(float)
    slopes, totals, beta = (c.T * w) @ x, (c.T * w) @ y, np.zeros(2)
    for _ in range(2):
        weight = np.linalg.inv((c.T * (w * (y - x @ beta)) ** 2) @ c)
        beta = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ totals)
    fit = fitted(LINEAR, long)
    np.testing.assert_allclose(fit.params, beta, rtol=1e-7)
    assert fit.test_overidentification().df == 3

    other = frame.sample(frac=1, random_state=1).assign(w=lambda f: 50 * f["w"], complete=lambda f: 1e4 * f["complete"])
    columns = ["estimate", "se"]
    np.testing.assert_allclose(
        fitted(LINEAR, other, counts="times").tidy()[columns], 1e4 * fit.tidy()[columns], rtol=1e-6
    )


def test_a_weight_matrix_gives_two_stage_least_squares():
    frame = simulated()
    x, w = matrix(frame, "z"), frame["w"].to_numpy()
    c = np.column_stack([frame["x"] ** 0, frame["complete"] - frame["z"], frame["z"] ** 3])
    weight = np.linalg.inv((c.T * w) @ c)
    fit = fitted(replace(LINEAR, terms={"c": "I(complete - z) + I(z**3)"}, weighting=weight))
    projected = (c @ weight @ (c.T * w) @ x).T * w
    np.testing.assert_allclose(fit.params, np.linalg.solve(projected @ x, projected @ frame["complete"]), rtol=1e-7)
    assert fit.test_overidentification().p_value < 1e-6


def test_a_repeated_equation_is_refused():
    with pytest.raises(nj.DataError, match="linearly dependent"):
        fitted(replace(GMM, function=lambda params, unit: (gap(params, unit), gap(params, unit)[0])))


@pytest.mark.parametrize("options", [{}, {"weighting": "identity"}, {"terms": {"c": "x + z"}}])
def test_merged_rows_change_no_replicate(options, monkeypatch):
    frame = simulated(1500).assign(
        **{name: lambda f, name=name: np.sign(f[name] - f[name].median()) for name in "xzuy"}
    )
    frame["w"] = 10.0 + 30 * (frame.index % 3)
    quick = fitted(replace(GMM, **options), frame)
    assert len(quick._solved.patterns.respondents) <= (81 if options else 243)
    found = quick.tidy(interval="normal"), quick.bootstrap(10, seed=1).draws
    monkeypatch.setattr("nmar_jax.data.merging.WORTH_MERGING", 0.0)
    plain = fitted(replace(GMM, **options), frame)
    pd.testing.assert_frame_equal(found[0], plain.tidy(interval="normal"), rtol=1e-7)
    pd.testing.assert_frame_equal(found[1], plain.bootstrap(10, seed=1).draws, rtol=1e-7)


def test_a_replicate_may_lose_an_equation_with_its_rare_level():
    frame = simulated().assign(rare=lambda f: f.index.isin(f.index[:2]))
    replicates = fitted(replace(LINEAR, terms={"c": "z + I(z**3) + rare"}), frame).bootstrap(40, seed=1)
    assert replicates.failed == 0
