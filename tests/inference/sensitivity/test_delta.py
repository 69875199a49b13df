"""Delta adjustment, against closed forms."""

from functools import cache

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import MAR, REGRESSION, fitted, simulated

import nmar_jax as nj
from nmar_jax.core.distributions.families import FAMILIES
from nmar_jax.core.distributions.laws import Tilted


@cache
def regression():
    return fitted(REGRESSION)


def test_the_curve_moves_by_the_share_that_is_shifted_and_has_that_shares_error():
    frame, fit = simulated(), regression()
    shifted = frame["y"].isna() * frame["group"].map({"a": 1.0, "b": 0.0, "c": -0.5})
    share, mean = np.average(shifted, weights=frame["w"]), fit.mean()
    curve = fit.delta_adjustment([-2, 0, 2], pattern={"group": {"a": 1, "c": -0.5}}, threshold=mean.estimate + 0.05)
    table = curve.table
    assert table["estimate"].tolist() == pytest.approx([mean.estimate + delta * share for delta in (-2, 0, 2)])
    assert table.loc[0.0, ["ci_low", "ci_high"]].tolist() == pytest.approx(mean.ci)
    # The variance is quadratic in delta, and its leading term is the share's.
    variance = len(frame) * (frame["w"] * (shifted - share) / frame["w"].sum()).var()
    assert table["se"] ** 2 @ [1, -2, 1] / 8 == pytest.approx(variance, rel=1e-8)
    assert curve.tipping_point() == pytest.approx(0.05 / share)
    assert curve.tipping_point(100) is None
    assert f"at {0.05 / share:.4g}" in curve.summary()
    axes = nj.plot.delta_adjustment(curve, ax=plt.Figure().subplots())
    assert axes.lines[0].get_ydata() == pytest.approx(table["estimate"])


def test_the_default_grid_reaches_a_standard_deviation():
    assert regression().delta_adjustment().table.index[[0, 10, -1]].tolist() == [-1, 0, 1]


def test_imputations_move_by_delta_and_respondents_do_not():
    frame, (usual,) = simulated(), regression().impute(seed=1, proper=False)
    shifts = [(0.5, 0.5), ("0.2 * x - (group == 'b')", 0.2 * frame["x"] - (frame["group"] == "b"))]
    for delta, expected in [*shifts, ({"group": {"a": 2}}, 2 * (frame["group"] == "a"))]:
        (moved,) = regression().impute(seed=1, proper=False, delta=delta)
        assert (moved["y"] - usual["y"]).tolist() == pytest.approx((expected * frame["y"].isna()).tolist(), abs=1e-10)


@pytest.mark.parametrize(
    ("family", "on_scale"),
    [("normal", lambda mean: mean), ("gamma", np.log), ("bernoulli", lambda mean: np.log(mean / (1 - mean)))],
)
def test_a_tilted_law_moves_on_its_links_scale(family, on_scale, float64):
    law = Tilted(FAMILIES[family], jnp.array([-0.3, 0.4]), jnp.asarray(0.5), jax.nn.sigmoid, 32)
    before, after = jax.jit(lambda: (law.mean(), law.shifted(jnp.array([0.7, -1.0])).mean()))()
    assert on_scale(np.array(after)) - on_scale(np.array(before)) == pytest.approx([0.7, -1.0], rel=1e-8)


def test_a_shifted_count_keeps_its_tail(float64):
    law = Tilted(FAMILIES["poisson"], jnp.log(jnp.array([3.0])), jnp.zeros(()), None, 16)
    assert jax.jit(lambda: law.shifted(jnp.array([2.0])).mean())().item() == pytest.approx(3 * np.exp(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": []}, "list of finite"),
        ({"pattern": {"group": {"d": 1}}}, "no level 'd'"),
        ({"pattern": {"a": 1}}, "numbers by level"),
        ({"pattern": "y > 0"}, "cannot depend on the outcome"),
        ({"pattern": "x > 99"}, "No nonrespondent"),
        ({"of": "x"}, "cannot change"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(nj.NmarError, match=message):
        regression().delta_adjustment(**options)


def test_a_weighting_model_has_no_law_to_shift():
    with pytest.raises(nj.NmarError, match="no law of the outcome"):
        fitted(MAR).impute(delta=1)
