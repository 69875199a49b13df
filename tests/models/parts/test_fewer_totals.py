"""Too many totals are tested in combinations. Those must be the totals of a factor that is pooled by hand."""

import numpy as np
import pandas as pd
import pytest
from surveys import households

import nmar_jax as nj
from nmar_jax.core.sums.terms import dense
from nmar_jax.core.variance import row_sums
from nmar_jax.data.templates import realise
from nmar_jax.data.units import arrange_sample

MODEL = nj.Calibration(response="y", auxiliary="x + area")


def survey(levels, first=0):
    """The design's 15 degrees of freedom allow five combinations. `runs` has the five runs that x leaves to `area`."""
    frame = households(1400, levels)
    labels = sorted(set(frame.area))
    runs = frame.area.map({label: f"r{5 * place // levels}" for place, label in enumerate(labels)})
    area = pd.Categorical(frame.area, np.roll(labels, -first))
    return nj.Survey(frame.assign(area=area, runs=runs), "y", weights="w", clusters="psu", degrees_of_freedom=15)


@pytest.mark.parametrize(("levels", "first"), [(20, 0), (20, 7), (35, 0), (35, 11)])
def test_the_combinations_span_runs_of_labels_whichever_is_first(levels, first):
    sample = survey(levels, first)._checked.sample
    prepared = nj.Calibration(response="1", auxiliary="x + area")._prepare(sample)
    assert prepared.fewer_totals(levels) is None
    found = dense(realise(prepared.fewer_totals(15), arrange_sample(sample)).arrays.columns.blocks[1])
    frame = sample.table.frame.iloc[sample.respondents]
    expected = np.column_stack([frame.x, pd.get_dummies(frame.runs)]).astype(float)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found @ np.linalg.lstsq(found, expected)[0], expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("most_tabulated", [1000, 0], ids=["by table", "one by one"])
def test_the_robust_interval_is_that_of_the_pooled_factor(monkeypatch, most_tabulated):
    monkeypatch.setattr(row_sums, "MOST_TABULATED", most_tabulated)
    monkeypatch.setattr(row_sums, "LEVELS_PER_PASS", 1)
    # The sizes differ, so that the second case does not reuse the first one's programs.
    data = survey(35 if most_tabulated else 40)
    fit, pooled = nj.fit(MODEL, data), nj.fit(nj.Calibration(response="y", auxiliary="x + runs"), data)
    assert fit.mean(interval="robust").ci == pytest.approx(pooled.mean(interval="robust").ci, rel=1e-6)
    assert fit.test_overidentification().df == 5


@pytest.mark.slow
def test_many_totals_need_a_larger_f_for_the_normal_interval():
    fit = nj.fit(MODEL, nj.Survey(households(18_000, 700), "y"))
    assert 30 < fit.diagnostics.identification_f < 70
    assert fit.mean().ci == fit.mean(interval="robust").ci
