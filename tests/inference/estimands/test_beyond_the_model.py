"""Questions that an outcome model cannot answer by imputing: they go to weights, or are refused. Data are simulated."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import OUTCOME, SELECTION, fitted, simulated
from scipy import optimize

import nmar_jax as nj
from nmar_jax.data.survey import checked
from nmar_jax.inference.estimands import catalogue
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.models.base import prepare

FRAME = simulated().assign(
    y=lambda frame: frame["y"] + 2 * (frame["group"] == "b"),
    rent=lambda frame: frame["y"] / 3,
    item=lambda frame: frame["u"].mask(np.arange(600) % 4 == 0),
    has=lambda frame: frame["item"].notna(),
    points=lambda frame: frame["y"].round(),
)
PROXY = nj.ProxyPatternMixture(outcome=OUTCOME)


def asked(model, name, *arguments, frame=FRAME, outcome="y", by=None, estimator=None, dropna=False):
    """The query, which takes no fit to build."""
    sample = checked(nj.Survey(frame, outcome, weights="w")).sample
    builder = EstimandBuilder(sample, prepare(model, sample), None, estimator).within(by, dropna)
    return catalogue.BY_NAME[name](builder, *arguments).parts[0]


OMITTED = [
    ("mean", (), {"by": "group"}),
    ("total", (), {"by": ["x > 0", "group"]}),
    ("quantile", (0.5,), {"by": "stratum"}),
    ("mean", ("y * w",), {}),
    ("regress", ("y ~ x + group",), {}),
    ("regress", ("y ~ x * z + I(u^2)",), {}),
    ("regress", ("y ~ x + offset(log(w))",), {}),
    ("regress", ("y ~ x",), {"by": "z > 0"}),
]


@pytest.mark.parametrize(("name", "arguments", "options"), OMITTED)
def test_what_the_model_omits_goes_to_weights_or_is_refused_with_the_terms_to_add(name, arguments, options):
    assert asked(SELECTION, name, *arguments, **options).asked.estimator == "weighting"
    with pytest.raises(nj.DataError, match="leave estimator= out"):
        asked(SELECTION, name, *arguments, **options, estimator="prediction")
    with pytest.raises(nj.DataError, match="outcome model omits") as refusal:
        asked(PROXY, name, *arguments, **options)
    terms = re.search("Add (.*) to outcome=", str(refusal.value))[1]
    wider = replace(PROXY, outcome=f"{OUTCOME} + {terms}")
    assert asked(wider, name, *arguments, **options).asked.estimator == "imputation"


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("mean", (), {"by": "cut(x, 3)"}),
        ("mean", ("y > x",), {}),
        ("mean", ("w",), {"by": "group"}),
        ("mean", ("item",), {"dropna": True}),
        ("ratio", ("y", "w"), {}),
        ("regress", ("y ~ I(x + z) + poly(u, 1)",), {}),
    ],
)
def test_what_the_model_has_is_imputed(name, arguments, options):
    assert asked(SELECTION, name, *arguments, **options).asked.estimator == "imputation"


def test_outcomes_drawn_from_the_model_cannot_answer_what_it_omits():
    asked(SELECTION, "mean", "x", by="y > 1").asked.require_drawable()
    for query in (asked(SELECTION, "mean", by="group"), asked(SELECTION, "mean", "rent")):
        with pytest.raises(nj.DataError, match=r"Use bootstrap\(\) without kind="):
            query.asked.require_drawable()


@pytest.mark.parametrize("dropna", [False, True])
def test_an_item_that_only_respondents_have_is_weighted_or_refused(dropna):
    assert asked(SELECTION, "mean", "rent", dropna=dropna).asked.estimator == "weighting"
    with pytest.raises(nj.DataError, match="most often for nonrespondents") as refusal:
        asked(PROXY, "mean", "rent", dropna=dropna)
    assert "dropna" not in str(refusal.value)


def test_dropna_is_advised_only_where_it_gives_an_answer():
    with pytest.raises(nj.DataError, match="a column that marks those units"):
        asked(PROXY, "ratio", "y", "item")
    marked = replace(PROXY, outcome=f"{OUTCOME} + has")
    with pytest.raises(nj.DataError, match="Pass dropna=True"):
        asked(marked, "ratio", "y", "item")
    assert asked(marked, "ratio", "y", "item", dropna=True).asked.dropped == 150


@pytest.mark.parametrize(
    "text", ["points == 2", "points %in% c(1, 2)", "points >= 2", "cut(points, c(-9, 1, 9), labels=FALSE)"]
)
def test_a_continuous_law_does_not_count_units_at_a_value(text):
    model = replace(PROXY, outcome="points ~ x + z")
    with pytest.raises(nj.DataError, match="cannot count the nonrespondents at a given value"):
        asked(model, "mean", text, outcome="points")
    assert asked(model, "mean", "points > 2.5", outcome="points").asked.imputes


@pytest.mark.slow
def test_regression_imputation_rakes_its_respondents_for_a_domain_that_it_omits():
    seen = FRAME["y"].notna().to_numpy()
    terms, w = np.column_stack([np.ones(600), FRAME[["x", "z", "u"]]]), FRAME["w"].to_numpy()

    def weights(slopes):
        return w[seen] * (1 + np.exp(terms[seen] @ slopes))

    raked = weights(optimize.root(lambda at: weights(at) @ terms[seen] - w @ terms, np.zeros(4), tol=1e-12).x)
    groups = pd.get_dummies(FRAME["group"][seen]).to_numpy(float)
    found = fitted(nj.RegressionImputation(outcome=OUTCOME), FRAME).mean(by="group")
    np.testing.assert_allclose(found["estimate"], (raked * FRAME["y"][seen]) @ groups / (raked @ groups), rtol=1e-6)


@pytest.mark.slow
def test_raking_has_the_errors_of_weighting_classes_where_it_is_that():
    frame = FRAME.assign(y=FRAME["y"].fillna(FRAME["complete"].where(FRAME["stratum"] == 0)))
    models = nj.RegressionImputation(outcome="y ~ 1", by="stratum"), nj.WeightingClasses(by="stratum")
    np.testing.assert_allclose(*(fitted(model, frame).total(by="group") for model in models), rtol=1e-5)


@pytest.mark.slow
def test_raking_is_refused_where_no_respondent_is_like_the_nonrespondents():
    fit = fitted(nj.RegressionImputation(outcome=OUTCOME), FRAME.assign(y=FRAME["complete"].where(FRAME["x"] < 0)))
    with pytest.raises(nj.DataError, match="do not cover the nonrespondents'"):
        fit.mean(by="group")


POSITIVE = FRAME.assign(y=np.exp(FRAME["y"] / 2))


@pytest.mark.parametrize(
    ("left", "text"),
    [("y", "1 / y"), ("I(y^-1)", "y"), ("log(y)", "x / (y - 2)"), ("log(y)", "abs(y - 2)^-2")],
)
def test_a_mean_across_a_pole_is_refused(left, text):
    with pytest.raises(nj.DataError, match="no finite mean"):
        asked(nj.RegressionImputation(outcome=f"{left} ~ x + z + u"), "mean", text, frame=POSITIVE)


@pytest.mark.slow
def test_a_lognormal_has_the_mean_of_every_power_but_not_of_its_exponential():
    fit = fitted(nj.RegressionImputation(outcome="log(y) ~ x + z + u"), POSITIVE)
    slopes, sigma = fit.params["outcome"].to_numpy(), fit.params["ancillary", "sigma"]
    centre = slopes[0] + POSITIVE[["x", "z", "u"]] @ slopes[1:]
    for text, power in {"1 / y": -1, "y^3": 3}.items():
        filled = (POSITIVE["y"] ** power).fillna(np.exp(power * centre + (power * sigma) ** 2 / 2))
        assert fit.mean(text).estimate == pytest.approx(np.average(filled, weights=POSITIVE["w"]))
    assert 0 < fit.mean(f"maximum(y - {2 * POSITIVE['y'].max()}, 0)").estimate < 0.01
    with pytest.raises(nj.DataError, match="no finite mean"):
        fit.mean("exp(y)", by="x > 0")


@pytest.mark.slow
def test_what_is_undefined_at_imputed_values_is_refused_by_every_estimand():
    fit = fitted(nj.RegressionImputation(outcome=OUTCOME), POSITIVE)
    for ask in (lambda: fit.quantile(0.5, "log(y)"), lambda: fit.regress("log(y) ~ x")):
        with pytest.raises(nj.DataError, match="undefined at some values that the model imputes"):
            ask()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With df at")
def test_no_power_of_a_log_t_outcome_has_a_mean():
    rng = np.random.default_rng(3)
    (latent, noise), spread = rng.normal(size=(2, 600)), np.sqrt(4 / rng.chisquare(4, 600))
    outcome = np.exp(0.3 * FRAME["x"] + 0.3 * spread * (0.4 * latent + noise))
    frame = FRAME.assign(y=outcome.where(0.6 + FRAME["z"] + spread * latent > 0))
    fit = fitted(nj.Heckman(outcome="log(y) ~ x + u", response="x + z", family="student_t"), frame)
    for text in ("y / 1000", "1 / y"):
        with pytest.raises(nj.DataError, match=r"no finite mean.*estimator='weighting'"):
            fit.mean(text, estimator="imputation")
    assert fit.mean("log(y)", estimator="imputation").estimate == pytest.approx(np.log(outcome).mean(), abs=0.1)
