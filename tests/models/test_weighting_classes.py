import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.models.weighting_classes import WeightingClasses


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(4)
    group = rng.integers(4, size=120)
    answers = rng.random(120) < np.array([1.0, 0.7, 0.4, 0.0])[group]
    y = np.where(answers, group + rng.normal(size=120), np.nan)
    return pd.DataFrame({"y": y, "group": np.array(list("abcd"))[group], "w": rng.uniform(1, 3, 120)})


def test_the_mean_and_its_error_match_their_closed_forms(frame):
    frame = frame[frame["group"] != "d"]
    w, answered, by = frame["w"], frame["y"].notna(), frame["group"]
    responding = (w * answered).groupby(by).transform("sum")
    class_mean = (w * frame["y"]).groupby(by).transform("sum") / responding
    mean, rate = np.average(class_mean, weights=w), responding / w.groupby(by).transform("sum")
    influence = w * (class_mean - mean + (frame["y"] - class_mean).fillna(0) / rate) / w.sum()
    found = nj.fit(WeightingClasses(by="group"), nj.Survey(frame, "y", weights="w")).mean()
    np.testing.assert_allclose([found.estimate, found.se], [mean, np.sqrt(len(w)) * influence.std()])


def test_a_silent_class_is_refused_or_spread_over_the_others(frame):
    survey = nj.Survey(frame, "y", weights="w")
    with pytest.raises(nj.DataError, match="Nobody responded in the class 'd'"):
        nj.fit(WeightingClasses(by="group"), survey)
    spread = nj.fit(WeightingClasses(by="group", empty="spread"), survey).weights.groupby(frame["group"]).sum()
    sizes = frame["w"].groupby(frame["group"]).sum()
    np.testing.assert_allclose(spread, sizes * [1, 1, 1, 0] * sizes.sum() / sizes[:3].sum())


@pytest.mark.parametrize("proper", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_donors_come_from_the_class_even_if_it_is_small_and_has_a_number(frame, proper):
    coded = frame.assign(group=np.arange(120) % 30, y=frame["w"].where(np.arange(120) % 119 < 60))
    (copy,) = nj.fit(WeightingClasses(by="group"), nj.Survey(coded, "y", weights="w")).impute(seed=1, proper=proper)
    np.testing.assert_array_equal(copy["y"].map(coded.set_index("w")["group"]), coded["group"])
