"""A unit to which the question did not apply is outside the population, but stays in the design."""

import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj

pyreadstat = pytest.importorskip("pyreadstat")

HOURS = [2.0, 7.0, 3.0, 8.0, 4.0, 6.0]


@pytest.mark.filterwarnings("ignore:.*read as missing")
@pytest.mark.parametrize(
    ("suffix", "skipped", "refused", "label", "options"),
    [
        ("dta", "a", "b", "Not applicable", {"missing_user_values": {"y": ["a", "b"]}}),
        ("sav", -1, -9, "Nie dotyczy", {"missing_ranges": {"y": [{"lo": -9, "hi": -1}]}}),
        ("dta", 0, 99, "Inapplicable", {}),
    ],
)
def test_a_unit_that_was_not_asked_is_no_nonrespondent(tmp_path, suffix, skipped, refused, label, options):
    frame, path = pd.DataFrame({"y": [*HOURS, refused, refused, *[skipped] * 4], "w": 10}), tmp_path / f"s.{suffix}"
    labels = {"y": {skipped: label, refused: "Refused"}}
    getattr(pyreadstat, f"write_{suffix}")(frame, path, variable_value_labels=labels, **options)

    def total(**reading):
        joined = nj.read(path, **reading).iloc[::-1].merge(pd.DataFrame({"w": [10], "more": [1]}))
        return nj.fit(nj.RespondentMean(), nj.Survey(joined, "y", weights="w")).total()

    with pytest.raises(nj.DataError, match=r"In 4 rows.*--inapplicable"):
        total()
    assert total(missing=label).estimate == pytest.approx(120 * np.mean(HOURS))
    # Each unit's linearised share of the total, which is zero outside the population.
    shares = 10 * np.array([*(5 + 8 / 6 * (np.array(HOURS) - 5)), 5, 5, 0, 0, 0, 0])
    found = total(inapplicable=label)
    assert (found.estimate, found.se) == pytest.approx((400, np.sqrt(12 * shares.var(ddof=1))))
