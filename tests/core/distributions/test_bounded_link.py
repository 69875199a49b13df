import math
import pickle

import numpy as np
import pytest
from samples import wages

import nmar_jax as nj
from nmar_jax.core.compile.identity import describe
from nmar_jax.core.distributions.links import LINKS

LINK = nj.bounded_link(1.3, 2.2)


@pytest.mark.usefixtures("float64")
def test_the_adjustment_falls_from_one_limit_to_the_other():
    index = np.array([-800.0, -2.0, 1.0, 800.0])
    expected = [2.2, 1.3 + 1 / (np.exp(-2) + 1 / 0.9), 1.3 + 1 / (np.e + 1 / 0.9), 1.3]
    np.testing.assert_allclose(1 / LINK.probability(index), expected, rtol=1e-14)
    np.testing.assert_allclose(np.exp(LINK.log_complement(index)), 1 - 1 / np.array(expected), rtol=1e-14)
    np.testing.assert_allclose(LINK.index_at(1 / np.array(expected[1:3])), index[1:3], rtol=1e-12)
    np.testing.assert_allclose(nj.bounded_link(1, math.inf).odds(index[1:]), LINKS["logit"].odds(index[1:]))


def test_another_process_knows_the_link_by_its_limits():
    copy = pickle.loads(pickle.dumps(LINK))
    assert (copy, hash(copy), describe(copy, {})) == (LINK, hash(LINK), describe(LINK, {}))
    assert describe(nj.bounded_link(1.3, 2.3), {}) != describe(LINK, {})
    assert nj.bounded_link(1.3, 2.3) != LINK


def test_against_r():
    survey = nj.Survey(frame := wages(), "wage", weights="w")

    def calibrated(response, link):
        fit = nj.fit(nj.Calibration(response=response, auxiliary="experience + education", link=link), survey)
        adjustments = (fit.weights / frame["w"])[frame["wage"].notna()]
        return adjustments.min(), adjustments.max(), np.average(frame["wage"].fillna(0), weights=fit.weights)

    # survey::calibrate(calfun = "logit", bounds = c(1.3, 2.2) / 1.6), on the weights times 1.6.
    assert calibrated("experience + education", LINK) == pytest.approx(
        (1.30741244119, 2.15637628187, 549.6351980087), 1e-9
    )
    # sampling::gencalib(method = "logit", bounds = c(1, 2.5), C = 1.6), which meets the totals to about 1e-6.
    found = calibrated("experience + log(wage)", nj.bounded_link(1, 2.5))
    assert found == pytest.approx((1.00969140277, 2.43456601941, 601.894849188), 1e-4)


@pytest.mark.parametrize(
    ("limits", "message"),
    [((0.5, 3), "at least 1"), ((3, 2), "lower first"), ((1, math.nan), "two"), ((1, "5"), "two")],
)
def test_bad_limits(limits, message):
    with pytest.raises(nj.NmarError, match=message):
        nj.bounded_link(*limits)


def test_limits_that_are_too_tight_are_named_with_the_least_that_would_do():
    frame = wages().assign(wage=lambda frame: frame["wage"].where(frame.index % 3 + (frame["region"] != "west") > 0))
    needed = frame["w"].groupby(frame["region"]).sum() / frame.dropna().groupby("region")["w"].sum()
    model = nj.Calibration(response="region", auxiliary="region", link=nj.bounded_link(1, 2))
    with pytest.raises(nj.DataError, match=f"between 1 and 2. Those with region = 'west'.*above {needed.max():.4g}"):
        nj.fit(model, nj.Survey(frame, "wage", weights="w"))
