"""Sverchkov's equation (3.2a), with each way of averaging over a nonrespondent's outcome written out in NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import law, matrix, newton_step
from samples import OUTCOME, RESPONSE, TILTING, fitted, simulated
from scipy import special, stats

import nmar_jax as nj

FRAME = simulated()
SEEN, SILENT = FRAME.dropna(), FRAME[FRAME["y"].isna()]
BANDWIDTHS = {"x": 0.8, "z": 0.4, "u": 0.6}


def atoms(respondents):
    """Outcomes and their weights under the respondents' law, one column per nonrespondent."""
    terms, y, w = matrix(SEEN, "x + z + u"), SEEN["y"].to_numpy(), SEEN["w"].to_numpy()
    beta = np.linalg.solve(terms.T * w @ terms, terms.T * w @ y)
    sigma, index = np.average((y - terms @ beta) ** 2, weights=w) ** 0.5, matrix(SILENT, "x + z + u") @ beta
    if respondents == "parametric":
        return law("normal", index, sigma)[1:]
    if respondents == "kernel":
        parts = [stats.norm.pdf(SEEN[[name]].values - SILENT[name].values, 0, h) for name, h in BANDWIDTHS.items()]
        return y[:, None], w[:, None] * np.prod(parts, axis=0)
    overall = stats.norm.pdf(y[:, None], terms @ beta, sigma) @ w
    return y[:, None], (w / overall)[:, None] * stats.norm.pdf(y[:, None], index, sigma)


@pytest.mark.parametrize("respondents", ["parametric", "kernel", "tilting"])
def test_the_expected_score_is_zero(respondents):
    values, masses = atoms(respondents)

    def equations(gamma):
        own = (SEEN["w"] * special.expit(-matrix(SEEN, "x + y") @ gamma)).to_numpy() @ matrix(SEEN, "x + y")
        index = matrix(SILENT, "x") @ gamma[:2] + gamma[2] * values
        tilted = masses * np.exp(-index)
        part = SILENT["w"].to_numpy() * tilted / tilted.sum(axis=0) * special.expit(index)
        return own - [part.sum(), np.sum(part * SILENT["x"].to_numpy()), np.sum(part * values)]

    fit = fitted(replace(TILTING, respondents=respondents, bandwidths=BANDWIDTHS if respondents == "kernel" else None))
    assert newton_step(equations, fit.params) < 1e-6
    assert fit.test_mar().p_value < 0.01


def table(silent):
    return pd.DataFrame(
        {"z": list("aaabbb"), "y": ["no", "yes", None] * 2, "n": [600, 200, silent[0], 200, 600, silent[1]]}
    )


CELLS = nj.MissingInformation(outcome="y ~ z", response="y", respondents="cells")


def test_a_saturated_table_has_its_closed_form():
    # The odds of nonresponse solve 600 a + 200 b = 350 and 200 a + 600 b = 650, so they are 1/4 and 1.
    fit = nj.fit(CELLS, nj.Survey(table([350, 650]), "y", counts="n"))
    np.testing.assert_allclose(fit.params, [np.log(4), -np.log(4)], atol=1e-7)
    np.testing.assert_allclose(fit.proportions()["estimate"], np.array([1000, 1600]) / 2600)


def test_a_solution_on_the_boundary_gives_its_proportions_and_a_warning():
    with pytest.warns(nj.BoundaryWarning, match="boundary"):
        fit = nj.fit(CELLS, nj.Survey(table([100, 900]), "y", counts="n"))
    np.testing.assert_allclose(fit.proportions(interval="normal")["estimate"], np.array([800, 1800]) / 2600, rtol=1e-5)


def test_a_cell_without_respondents_is_named():
    frame = pd.concat([table([350, 650]), pd.DataFrame({"z": ["c"], "y": [None], "n": [5]})])
    with pytest.raises(nj.DataError, match="No respondent is in the cell 'c'"):
        nj.fit(CELLS, nj.Survey(frame, "y", counts="n"))


@pytest.mark.slow
def test_interpolated_replicates_of_tilting_equal_exact_fits():
    model = nj.MissingInformation(outcome="y ~ x + z + u", response="y", respondents="tilting")
    factors = np.random.default_rng(0).poisson(1.0, (len(FRAME), 8))
    frame = FRAME.assign(**{f"r{i}": FRAME["w"] * factor for i, factor in enumerate(factors.T)})
    replicates = fitted(model, frame, replicate_weights=[f"r{i}" for i in range(8)]).bootstrap()
    assert replicates._solved.quick_problem.nodes < 100
    assert not replicates._results["slow"].any()
    exact = fitted(model, frame.assign(n=factors[:, 3]), counts="n")
    np.testing.assert_allclose(replicates.draws.iloc[3], [exact.mean().estimate, *exact.params], atol=1e-8)


def test_an_fpc_takes_its_fraction_of_the_complete_datas_variance_off_a_weighted_mean():
    frame, model = simulated(), nj.MissingInformation(outcome=OUTCOME, response=RESPONSE)
    plain, corrected = (nj.fit(model, nj.Survey(frame, "y", fpc=fpc)).mean().se for fpc in (None, 0.8))
    assert plain**2 - corrected**2 == pytest.approx(0.8 * frame["complete"].sem() ** 2, rel=0.1)
