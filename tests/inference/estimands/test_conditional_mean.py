"""The variance given the constraints, against its formula in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from reference import matrix
from samples import RESPONDENTS, fitted, simulated

import nmar_jax as nj

FRAME = simulated()
SEEN = FRAME.dropna()


@pytest.mark.parametrize("gamma", ["constraints", "calibration"])
@pytest.mark.slow
def test_both_kinds_of_residual(gamma):
    fit = fitted(replace(RESPONDENTS, gamma=gamma))
    y, w, a = SEEN["y"].to_numpy(), SEEN["w"].to_numpy(), fit.weights[SEEN.index].to_numpy()
    terms, columns = matrix(SEEN, "x + y"), matrix(SEEN, "x + z + u")
    if gamma == "constraints":
        columns = met = np.column_stack([columns[:, :2], columns @ fit.params["outcome"].to_numpy()])
    else:
        met = columns @ np.linalg.solve((a * (a - w) * columns.T) @ columns, ((a - w) * columns.T) @ terms)

    def error(on, instruments):
        return np.linalg.norm(a * (y - on @ np.linalg.solve(instruments @ on, instruments @ y))) / FRAME["w"].sum()

    found, printed = fit.conditional_mean(), fit.conditional_mean(residuals="least_squares")
    assert found.estimate == printed.estimate == pytest.approx(a @ y / FRAME["w"].sum())
    assert found.se == pytest.approx(error(met, (a - w) * terms.T), rel=1e-8)
    assert printed.se == pytest.approx(error(columns, a**2 * columns.T), rel=1e-8)
    with pytest.raises(nj.NmarError, match="residuals='ols' is not known"):
        fit.conditional_mean(residuals="ols")
