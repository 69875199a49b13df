"""Curves, delta adjustments and bounds correct their intervals for few clusters, as a fit does."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from samples import EXACT, RESPONDENTS, TRUE_MEANS, simulated
from scipy import stats

import nmar_jax as nj

pytestmark = pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")


@cache
def clustered_fit(model=RESPONDENTS):
    """The six clusters differ in x and z, so meeting those totals absorbs much of their residuals."""
    frame = simulated()
    frame["school"] = 3 * (frame["x"] > 0) + pd.qcut(frame["z"], 3, labels=False)
    return nj.fit(model, nj.Survey(frame, "y", weights="w", clusters="school", means=TRUE_MEANS))


def corrected_critical_value():
    mean = clustered_fit().mean()
    critical = (mean.ci[1] - mean.estimate) / mean.se
    assert critical > 1.25 * stats.t.ppf(0.975, 5)
    return critical


@pytest.mark.slow
def test_a_curve_reaches_as_many_errors_as_its_fit():
    fit = clustered_fit()
    curve = fit.sensitivity([fit.params["response", "y"]])
    estimate, se, low, high = curve.table.iloc[0]
    assert estimate == pytest.approx(fit.mean().estimate)
    # The curve's own error differs from the fit's, since it takes the coefficient as known.
    assert [(estimate - low) / se, (high - estimate) / se] == pytest.approx([corrected_critical_value()] * 2)
    assert np.ptp(curve.mar.ci) / (2 * curve.mar.se) == pytest.approx(corrected_critical_value())


@pytest.mark.slow
def test_a_curve_without_a_fit_is_corrected_at_its_own_weights():
    fit = clustered_fit()
    mar = nj.sensitivity(RESPONDENTS, fit.survey, [0.0]).mar
    assert np.ptp(mar.ci) / (2 * mar.se) == pytest.approx(corrected_critical_value(), rel=0.1)


@pytest.mark.slow
def test_a_delta_of_zero_gives_the_fits_interval():
    fit = clustered_fit()
    mean = fit.mean(estimator="imputation")
    assert fit.delta_adjustment([0.0]).table.iloc[0].tolist() == pytest.approx([mean.estimate, mean.se, *mean.ci])


@pytest.mark.filterwarnings("ignore::nmar_jax.ReplicateWarning")
@pytest.mark.slow
def test_bounds_at_an_odds_ratio_of_one_give_the_bootstraps_interval():
    fit = clustered_fit(nj.Calibration(response=EXACT, auxiliary=EXACT))
    mean = fit.bootstrap(20, seed=1).mean()
    assert mean.ci[1] - mean.estimate > 1.25 * stats.t.ppf(0.975, 5) * mean.se
    table = fit.bounds([1, 2], replicates=20, seed=1).table
    assert table.loc[1].tolist() == pytest.approx([mean.estimate, mean.estimate, *mean.ci], rel=1e-5)
