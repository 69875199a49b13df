"""The variances of all domains at once, against a reverse pass for each entry."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from surveys import DESIGNS, households

import nmar_jax as nj
from nmar_jax.core.variance import by_domain
from nmar_jax.core.variance.by_domain import domain_variances
from nmar_jax.core.variance.sandwich import total_derivative
from nmar_jax.inference.estimands import catalogue, variances
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.variances import derivative_at

pytestmark = pytest.mark.usefixtures("float64")

CALIBRATION = nj.Calibration(response="x", auxiliary="x")


def _frame():
    """Domains of twelve rows, and a few `uneven` ones with too few respondents for a regression of their own."""
    frame = households(rows=960, levels=80)
    return frame.assign(uneven=frame.area.where(frame.psu > 0, frame.area + "x"), other=np.arange(960) // 6, one=1.0)


def _question(fit, name, *arguments, by, estimator=None):
    solved = solved_model(fit)
    asked = EstimandBuilder(solved.sample, solved.prepared, None, estimator).within(by, dropna=False)
    (query,) = catalogue.BY_NAME[name](asked, *arguments).parts
    statistic = query.shares_below(query.estimate(solved)) if name == "quantile" else query.statistic
    return solved.point, solved.design.summing, solved.realised(statistic)


@jax.jit
def _entry_by_entry(point, design, statistic):
    return (design.root(total_derivative(statistic, *point)[1]) ** 2).sum(axis=1)


@jax.jit
def _at_once(point, design, statistic):
    return domain_variances(derivative_at(point, statistic), design)


def _assert_same(found, question):
    """A variance that should be zero is only rounding, so its error is measured against a typical one."""
    expected = np.asarray(_entry_by_entry(*question))
    kept = np.asarray(found.is_exact)
    np.testing.assert_allclose(found.variances[kept], expected[kept], rtol=1e-7, atol=1e-12 * np.mean(expected))


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_gives_the_variances_of_a_pass_for_each_domain(design):
    question = _question(nj.fit(CALIBRATION, DESIGNS[design](_frame())), "mean", by="area")
    found = _at_once(*question)
    assert found.is_exact.all()
    _assert_same(found, question)


class Case(NamedTuple):
    model: object
    question: tuple
    by: str = "area"
    estimator: str | None = None
    trim: float | None = None


LEVELS = {"response": "y", "auxiliary": "x + area"}
ABSORBING = nj.EmpiricalLikelihood(**LEVELS)
POOLED = nj.RegressionImputation(outcome="y ~ x", by="uneven", small_groups="pooled")
LIKELIHOOD = nj.RespondentsLikelihood(outcome="y ~ x + other", response="y")

CASES = {
    "proportions": Case(CALIBRATION, ("proportions", "work"), "uneven"),
    "ratio": Case(CALIBRATION, ("ratio", "y", "exp(x)")),
    "quantile": Case(CALIBRATION, ("quantile", [0.25, 0.5])),
    "aliased regression": Case(CALIBRATION, ("regress", "y ~ x + work")),
    "logistic regression": Case(CALIBRATION, ("regress", "I(y > 0) ~ x", "bernoulli")),
    "estimated line": Case(CALIBRATION, ("mean", "y < median(y)")),
    "trimmed": Case(CALIBRATION, ("total",), trim=1.3),
    "multipliers": Case(nj.EmpiricalLikelihood(response="y", auxiliary="x + work"), ("total",)),
    "absorbed domains": Case(ABSORBING, ("mean",)),
    "totals of absorbed domains": Case(ABSORBING, ("total",)),
    "absorbed, of respondents": Case(nj.RespondentsEL(**LEVELS, sampling="weights"), ("total",)),
    "crossing classes": Case(nj.WeightingClasses(by="work"), ("total",)),
    "nested classes": Case(nj.WeightingClasses(by="uneven", empty="spread"), ("mean",)),
    "raked": Case(nj.RegressionImputation(outcome="y ~ x"), ("mean",)),
    "pooled groups": Case(POOLED, ("mean",), "uneven"),
    "imputed regression": Case(POOLED, ("regress", "y ~ x"), "uneven"),
    "imputation": Case(LIKELIHOOD, ("mean",), "other", "imputation"),
    "imputed covariates": Case(LIKELIHOOD, ("total",), "other", "imputed_covariates"),
    "prediction": Case(LIKELIHOOD, ("mean",), "other", "prediction"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.parametrize("name", CASES)
def test_no_estimator_needs_a_pass_for_each_domain(name):
    case = CASES[name]
    fit = nj.fit(case.model, DESIGNS["stratified"](_frame()), trim=case.trim)
    question = _question(fit, *case.question, by=case.by, estimator=case.estimator)
    found = _at_once(*question)
    assert found.is_exact.all()
    _assert_same(found, question)


@pytest.mark.slow
def test_entries_are_not_called_exact_where_many_classes_cross_the_domains():
    fit = nj.fit(nj.WeightingClasses(by="area"), DESIGNS["clustered"](_frame()))
    question = _question(fit, "mean", by="other")
    found = _at_once(*question)
    assert found.is_exact.mean() < 0.5
    _assert_same(found, question)


@pytest.mark.slow
def test_totals_that_the_weights_reproduce_have_no_variance():
    frame = _frame().assign(block=np.arange(960) % 10)
    fit = nj.fit(nj.WeightingClasses(by="block"), nj.Survey(frame.assign(w=3.7), "y", weights="w", strata="block"))
    found = _at_once(*_question(fit, "total", "one", by="block"))
    assert found.is_exact.all()
    assert not found.variances.any()


def _both_ways(monkeypatch, ask):
    expected = ask()
    monkeypatch.setattr(by_domain, "LITTLE_WORK", 0)
    monkeypatch.setattr(variances, "LARGE_ROOT", 0)
    np.testing.assert_allclose(ask(), expected, rtol=1e-9, atol=1e-12)


def test_a_fit_gives_the_same_table_by_either_route(monkeypatch):
    fit = nj.fit(nj.RespondentMean(), DESIGNS["clustered"](_frame()))
    _both_ways(monkeypatch, lambda: fit.total(by="area"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.parametrize(
    ("model", "ask"),
    [
        (nj.WeightingClasses(by="area"), lambda fit: fit.mean(by="other")),
        (CALIBRATION, lambda fit: fit.ratio("y", "x", by="area")),
        (CALIBRATION, lambda fit: fit.covariance("mean", by="area")),
        (POOLED, lambda fit: fit.tidy()),
    ],
    ids=["remaining entries", "Fieller", "covariance", "groups' parameters"],
)
def test_other_results_are_the_same_by_either_route(monkeypatch, model, ask):
    fit = nj.fit(model, DESIGNS["clustered"](_frame()))
    _both_ways(monkeypatch, lambda: ask(fit))


def _largest_array(jaxpr):
    sizes = [variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars]
    parts = [part for equation in jaxpr.eqns for part in jax.tree.leaves(list(equation.params.values()))]
    inner = [getattr(part, "jaxpr", part) for part in parts]
    return max([0, *sizes, *(_largest_array(part) for part in inner if hasattr(part, "eqns"))])


@pytest.mark.slow
@pytest.mark.parametrize("asked", [("proportions", "work"), ("regress", "y ~ x")])
def test_no_array_grows_like_rows_times_domains(asked):
    fit = nj.fit(CALIBRATION, DESIGNS["clustered"](households(rows=20_000, levels=200)))
    traced = jax.make_jaxpr(_at_once)(*_question(fit, *asked, by="area"))
    assert 20_000 < _largest_array(traced.jaxpr) < 20_000 * 20
