"""A fit that searches on a survey's distinct rows, against the same fit on all of them."""

import numpy as np
import pandas as pd
import pytest
from samples import CHANG_KOTT, LIKELIHOOD, RESPONDENTS, SELECTION, simulated

import nmar_jax as nj
from nmar_jax.inference import solved_model

FRAME = simulated().assign(
    **{name: lambda frame, name=name: np.sign(frame[name]) for name in "xzu"}, y=lambda frame: frame["y"].round()
)
ROW = FRAME.index
ANSWERED = FRAME.dropna()

SURVEYS = {
    "weights": lambda: nj.Survey(FRAME.assign(w=FRAME["w"].mask(ROW % 50 == 0, 0.0)), "y", weights="w"),
    "counts": lambda: nj.Survey(FRAME.assign(n=1 + ROW % 3), "y", weights="w", counts="n", means={"u": 0.0}),
    "gaps": lambda: nj.Survey(FRAME.assign(z=FRAME["z"].mask(ROW % 9 == 0)), "y", missing_covariates="drop"),
    "respondents": lambda: nj.Survey(
        ANSWERED, "y", weights="w", population_size=FRAME["w"].sum(), means=FRAME[["x", "z", "u"]].mean().to_dict()
    ),
    "reference": lambda: nj.Survey(ANSWERED, "y", reference=nj.Reference(FRAME.drop(columns="y"), weights="w")),
}


@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.parametrize(
    ("model", "design"),
    [
        *((CHANG_KOTT, design) for design in SURVEYS),
        *((model, "weights") for model in (LIKELIHOOD, RESPONDENTS)),
        pytest.param(SELECTION, "weights", marks=pytest.mark.slow),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_merging_equal_rows_changes_no_fit(model, design, monkeypatch):
    survey = SURVEYS[design]()
    whole = nj.fit(model, survey)
    monkeypatch.setattr(solved_model, "MERGED_ROWS", 0)
    merged = nj.fit(model, survey)
    assert np.count_nonzero(merged._solved._searched_on()[1].sampled) < 100
    pd.testing.assert_series_equal(merged.params, whole.params, rtol=1e-7)
    assert merged.mean().se == pytest.approx(whole.mean().se, rel=1e-7)
    assert merged._solved.solution.value == pytest.approx(whole._solved.solution.value, rel=1e-7, abs=1e-12)
