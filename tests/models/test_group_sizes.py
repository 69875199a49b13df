import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import expit

import nmar_jax as nj

MODEL = nj.Calibration(response="y", auxiliary="area", weighting="group_sizes")


def by_area(areas, rows=4000):
    rng = np.random.default_rng(areas)
    area = (areas * rng.random(rows) ** 1.5).astype(int)
    y = 1.5 * np.sin(area) + rng.normal(size=rows)
    seen = rng.random(rows) < expit(1.2 - 0.7 * y)
    return pd.DataFrame({"area": [f"a{code}" for code in area], "y": np.where(seen, y, np.nan)})


def by_scipy(frame):
    sizes, seen = frame.groupby("area").size(), frame.dropna()

    def gaps(at):
        return ((1 / expit(at[0] + at[1] * seen.y)).groupby(seen.area).sum() - sizes) / np.sqrt(sizes)

    return least_squares(gaps, [1.0, 0.0], jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14).x


@pytest.mark.slow
@pytest.mark.parametrize("areas", [8, 40])
def test_the_fit_minimises_the_criterion_of_korinek_mistiaen_and_ravallion(areas):
    frame = by_area(areas)
    np.testing.assert_allclose(nj.fit(MODEL, nj.Survey(frame, "y")).params, by_scipy(frame), rtol=1e-6)


@pytest.mark.slow
def test_each_replicate_has_its_own_sizes():
    frame = by_area(8).assign(psu=np.arange(4000) % 12)
    draws = nj.fit(MODEL, nj.Survey(frame, "y", clusters="psu")).jackknife().draws
    np.testing.assert_allclose(draws["response/y"].iloc[3], by_scipy(frame[frame.psu != 3])[1], rtol=1e-6)


@pytest.mark.slow
def test_a_table_of_the_numbers_sampled_gives_the_errors_of_the_whole_sample():
    frame = by_area(8)
    listed = nj.fit(MODEL, nj.Survey(frame, "y", strata="area"))
    tabled = nj.fit(MODEL, nj.Survey(frame.dropna(), "y", totals={"area": frame.area.value_counts()}))
    np.testing.assert_allclose(tabled.params, listed.params, rtol=1e-7)
    np.testing.assert_allclose(tabled.tidy()["se"], listed.tidy()["se"], rtol=0.01)


def test_an_area_with_more_respondents_than_were_sampled_is_named():
    frame = by_area(8)
    totals = frame.area.value_counts().to_dict() | {"a0": frame.y[frame.area == "a0"].count() - 1}
    with pytest.raises(nj.DataError, match="More units responded than were sampled in area = 'a0'"):
        nj.fit(MODEL, nj.Survey(frame.dropna(), "y", totals={"area": totals}))


def test_other_auxiliaries_are_refused():
    model = nj.Calibration(response="y", auxiliary="area + x", weighting="group_sizes")
    with pytest.raises(nj.DataError, match="needs one factor"):
        nj.fit(model, nj.Survey(by_area(8).assign(x=np.sin(np.arange(4000))), "y"))
