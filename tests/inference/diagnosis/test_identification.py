"""The signs of weak identification, against first-stage regressions by statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from reference import matrix
from samples import CALIBRATION, CHANG_KOTT, SELECTION, fitted, simulated, toy

import nmar_jax as nj
from nmar_jax.inference.diagnosis.diagnostics import shown_f

FRAME = simulated()
SEEN = FRAME.dropna()


def effective_f(frame, weights, instruments):
    """Montiel Olea and Pflueger's, for y on x and the instruments, with the design's factor n / (n - 1)."""
    root = np.sqrt(weights.to_numpy())[:, None]
    columns = np.linalg.qr(root * matrix(frame, f"x + {instruments}"))[0] / root
    found = sm.WLS(frame["y"].to_numpy(), columns, weights).fit(cov_type="HC0")
    return found.params[2:] @ found.params[2:] / np.sum(found.bse[2:] ** 2) * (1 - 1 / len(FRAME))


@pytest.mark.parametrize(("model", "instruments"), [(CALIBRATION, "z"), (CHANG_KOTT, "z + u"), (SELECTION, "z + u")])
@pytest.mark.slow
def test_the_f_is_that_of_the_first_stage(model, instruments):
    fit = fitted(model)
    odds = 1 if model is SELECTION else 1 / fit.response_probabilities[SEEN.index] - 1
    assert fit.diagnostics.identification_f == pytest.approx(effective_f(SEEN, SEEN["w"] * odds, instruments), rel=1e-6)


def test_one_respondent_with_large_odds_does_not_make_a_strong_instrument_weak():
    frame = FRAME.copy()
    frame.loc[SEEN.index[0], ["x", "z", "y"]] = 0.0, 7.0, 6.6
    fit = fitted(CALIBRATION, frame)
    assert fit.diagnostics.smallest_response_probability < 0.15
    assert fit.diagnostics.identification_f > 100


@pytest.mark.slow
def test_a_study_flags_weak_instruments_and_no_strong_ones():
    assert nj.simulate(toy(), CALIBRATION, 40, seed=1).table["weak"].max() == 0
    with pytest.warns(nj.ReplicateWarning):
        row = nj.simulate(toy().with_parameters(strength=0.03), CALIBRATION, 40, seed=1).table.iloc[0]
    assert row["weak"] > 0.9 * (40 - row["failed"]) > 0


def test_a_poorly_known_nuisance_level_is_not_weak_identification():
    """One unit of the level does not respond, and the level's known total is far less certain than that."""
    level = np.arange(len(FRAME)) < 300
    frame = FRAME.assign(x=level * 1.0, y=FRAME["y"].where(~level, FRAME["complete"]))
    frame.loc[0, "y"] = np.nan
    totals = {name: frame["w"] @ frame[name] for name in ("x", "z")}
    fit = fitted(CALIBRATION, frame, totals=totals, population_size=frame["w"].sum())
    assert fit.tidy().loc[("response", "x"), "se"] * frame["x"].std() > 3
    assert not fit.diagnostics.weakly_identified


def test_the_warning_names_the_term_and_its_instrument():
    frame = FRAME.assign(z=np.roll(FRAME["z"], 1) + 0.35 * FRAME["z"])
    with pytest.warns(nj.WeakIdentificationWarning, match=r"'y' is hardly predicted by 'z' \(the identification F is"):
        fitted(CALIBRATION, frame)


def test_an_f_below_ten_never_reads_as_ten():
    assert [shown_f(value) for value in (9.96, 9.999999, 10.0, 1234.56)] == ["9.9", "9.9", "10.0", "1,234.5"]
