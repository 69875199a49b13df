"""Work that is done for all domains at once, against the same work on each domain alone."""

import jax
import numpy as np
import pandas as pd
import pytest
from surveys import DESIGNS, households

import nmar_jax as nj
from nmar_jax.core.distributions.families import FAMILIES
from nmar_jax.core.solvers.regression import fit_by_group, fit_indexed
from nmar_jax.core.sums.index_sums import Columns
from nmar_jax.data.design.freedom import rows_by_code
from nmar_jax.inference.estimands import leverage
from nmar_jax.inference.estimands.base import solved_model

pytestmark = pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")


def test_rows_by_code_leaves_out_other_codes():
    found = rows_by_code(np.array([2, -1, 0, 2, 3]), 3)
    assert [rows.tolist() for rows in found] == [[2], [], [0, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "bernoulli", "poisson", "gamma"])
def test_groups_fitted_together_are_as_if_fitted_alone(float64, family):
    """The first group is empty, the second collinear, and in the third a term separates the outcomes."""
    rng, groups = np.random.default_rng(0), 40
    group = rng.integers(1, groups + 1, size=800)
    x = np.where(group == 1, 0.5, rng.normal(size=800))
    y = np.where(group == 2, x > 0, rng.random(800) < 0.5) + 0.2 * (family == "gamma")
    terms, start = np.column_stack([np.ones(800), x]), np.zeros(2)

    def loss(values, index):
        return FAMILIES[family].loss(index, values)

    def together(weights):
        return fit_by_group(loss, start, weights, terms, y, group, groups)

    def alone(weights):
        within = weights * (group == np.arange(groups)[:, None])
        return jax.lax.map(lambda own: fit_indexed(loss, start, own, Columns((terms,), {}), y), within)

    at = (rng.uniform(1, 3, 800),), (rng.normal(size=800),)
    found, expected = (jax.jit(lambda *at, fit=fit: jax.jvp(fit, *at))(*at) for fit in (together, alone))
    assert np.isnan(found[0][:, 0]).tolist()[:4] == [True, True, family == "bernoulli", False]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_each_domain_leaves_out_the_levels_that_it_lacks():
    frame = households(rows=600, levels=40)
    table = nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", weights="w")).regress("y ~ x + work", by="area")
    assert table.estimate.isna().any()
    for area, own in frame.dropna().groupby("area"):
        levels = pd.get_dummies(own.work.cat.remove_unused_categories(), drop_first=True, dtype=float)
        terms, root = np.column_stack([np.ones(len(own)), own.x, levels]), np.sqrt(own.w.to_numpy())
        expected = np.linalg.lstsq(terms * root[:, None], own.y * root)[0]
        np.testing.assert_allclose(table.estimate[area].dropna(), expected, rtol=1e-6, atol=1e-7)


def test_the_rank_of_replicate_weights_in_small_and_large_domains():
    frame = households(rows=300)
    factors = np.random.default_rng(1).choice([0.5, 1.5], (30, 20))[frame.psu]
    columns = pd.DataFrame(factors * frame.w.to_numpy()[:, None]).add_prefix("r")
    survey = nj.Survey(frame.join(columns), "y", weights="w", replicate_weights=list(columns), replicate_scale=0.2)
    solved = solved_model(nj.fit(nj.RespondentMean(), survey))
    domain = np.searchsorted([1, 5, 23, 45, 200], np.arange(300), side="right")
    expected = [np.linalg.matrix_rank(factors[solved.sample.order][domain == code]) for code in range(6)]
    assert solved.design.freedom.units(domain, 7).tolist() == [*expected, 0]


def test_a_domains_leverage_needs_only_the_clusters_that_it_reaches():
    solved = solved_model(nj.fit(nj.RespondentMean(), DESIGNS["clustered"](households())))
    units, rng = leverage._first_stage(solved), np.random.default_rng(3)
    rows = rng.choice(solved.respondents, 40, replace=False)
    regression = rng.normal(size=(40, 3)), rng.uniform(1, 3, 40), np.ones(40), np.eye(3)
    expected = leverage._shrinkage(units._replace(sums=units.sums[:, rows]), *regression)
    np.testing.assert_allclose(leverage._shrinkage(leverage._stage_of(units, rows), *regression), expected, rtol=1e-10)


@pytest.mark.slow
def test_each_domains_error_comes_from_the_replicates_that_reach_it():
    fit = nj.fit(nj.RespondentMean(), DESIGNS["clustered"](households(rows=400, levels=60)))
    replicates = fit.bootstrap(50, seed=1)
    draws = replicates.draws_of("mean", by="area")
    se = replicates.mean(by="area").se.dropna()
    assert draws[se.index].isna().any(axis=None)
    np.testing.assert_allclose(se, draws.std()[se.index], rtol=1e-10)
