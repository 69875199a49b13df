import numpy as np
import pytest
from samples import REGRESSION, fitted, simulated


@pytest.mark.parametrize("fraction", [0.5, 1.0])
def test_an_fpc_removes_sampling_variance_and_leaves_that_of_nonresponse(fraction):
    """Kim and Rao's (2009) variance, in which a respondent's residual counts as often as the regression makes it."""
    frame = simulated().assign(w=1 / fraction)
    filled, factor = np.zeros(600), np.zeros(600)
    for rows in frame.groupby("group").indices.values():
        terms, y = np.column_stack([np.ones(600), frame[["x", "z", "u"]]])[rows], frame["y"].to_numpy()[rows]
        seen = terms[~np.isnan(y)]
        filled[rows] = terms @ np.linalg.lstsq(seen, y[~np.isnan(y)])[0]
        factor[rows] = terms @ np.linalg.solve(seen.T @ seen, terms.sum(axis=0))
    residual = (frame["y"] - filled).fillna(0)
    variance = (1 - fraction) * (filled + factor * residual).var() + fraction * np.mean(
        factor * (factor - 1) * residual**2
    )
    assert fitted(REGRESSION, frame, fpc=fraction).mean().se == pytest.approx(np.sqrt(variance / 600), rel=0.02)
