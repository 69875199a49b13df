"""The figures are those of R 4.2.2: splines::bs, splines::ns, poly, scale, cut and lm."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from samples import EXACT, RESPONSE, simulated, toy, wages

import nmar_jax as nj
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.formulas.parsing import parse_equation, parse_terms, written
from nmar_jax.data.survey import checked
from nmar_jax.data.table import Table
from nmar_jax.data.targets import read_auxiliaries
from nmar_jax.data.templates import realise
from nmar_jax.data.units import table_rows
from nmar_jax.models.base import prepare
from nmar_jax.models.parts.outcome import outcome_terms
from nmar_jax.models.parts.response import full_response_terms
from nmar_jax.models.parts.split_response import split_response

X = np.array([3.0, 18, 21, 21, 25, 30, 34, 41, 47, 52, 60, 77])
TABLE = Table(pd.DataFrame({"x": X, "g": list("abc") * 4, "k": [0] * 6 + [1, 1, 2, 2, 3, 9]}))
ELSEWHERE = np.array([-5.0, 28, 90])

PREDICTED = {
    "bs(x, df=5)": [
        [-1.946536874, 0.286080378, -0.008369659983, 0, 0],
        [0.1091056034, 0.639291123, 0.250123613, 0.00147966056, 0],
        [0, -0.01637271463, 0.3543201762, -1.979485219, 2.641537757],
    ],
    "bs(x, knots=c(20, 40), degree=2, intercept=TRUE)": [
        [2.162629758, -1.264378565, 0.1017488076, 0, 0],
        [0, 0.1945945946, 0.7492650545, 0.05614035088, 0],
        [0, 0, 0.08013276434, -0.9062832391, 1.826150475],
    ],
    "ns(x, 3)": [
        [0.1180739859, -0.3032880813, 0.1852140955],
        [0.02373524546, 0.5829870359, -0.3551190079],
        [-0.627761639, 0.4654269551, 1.162334684],
    ],
    "ns(x, knots = 30, Boundary.knots = c(10, 70), intercept = T)": [
        [-1.143417057, 0.7381399634, -0.4428839781],
        [0.3091669059, 0.4282043668, -0.2083226201],
        [-0.7498753816, 0.4212101734, 1.347273896],
    ],
    "poly(x, 3)": [
        [-0.5955254335, 1.035778041, -1.42466724],
        [-0.1132594383, -0.1655155384, 0.1981594286],
        [0.7928160679, 1.312048257, 2.184256726],
    ],
    "poly(x, deg=2, raw=True)": [[-5, 25], [28, 784], [90, 8100]],
    "I(-x^2 + 2^3^0)": [[-23], [-782], [-8098]],
}


def matrix(formula, table=TABLE):
    return build_matrix(parse_terms(formula, table, "response"), table, lambda _: np.ones(len(table), bool), "the test")


def column(text):
    return parse_expression(text, TABLE).on(TABLE, np.ones(len(X), bool), "the test")


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("term", PREDICTED)
def test_a_term_keeps_its_knots_at_other_values_as_in_r(term):
    coding = matrix(f"0 + {term}").coding
    traced = jax.jit(lambda x: coding.evaluate(lambda _: x, jnp, x.shape))(ELSEWHERE)
    for found in (traced, coding.evaluate(lambda _: ELSEWHERE, np, (3,))):
        np.testing.assert_allclose(found, PREDICTED[term], rtol=1e-9, atol=1e-12)


def test_scale_is_rs():
    found = [column(text)[0] for text in ("scale(x)", "scale(x, center=FALSE)", "scale(x, 1, 4)")]
    np.testing.assert_allclose(found, [-1.587377966, 0.07032284098, 0.5], rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("cut(x, 3)", {"(2.93,27.7]": 5, "(27.7,52.3]": 5, "(52.3,77.1]": 2}),
        ("cut(x, quantile(x), include.lowest=TRUE)", {"[3,21]": 4, "(21,32]": 2, "(32,48.2]": 3, "(48.2,77]": 3}),
        ("cut(x, c(0, 21, 60, 77), right=FALSE, include.lowest=TRUE)", {"[0,21)": 2, "[21,60)": 8, "[60,77]": 2}),
        ("cut(100 * x, seq(0, 8000, by=4000))", {"(0,4e+03]": 7, "(4e+03,8e+03]": 5}),
        ("cut(100 * x, seq(from=0, to=8000, length.out=3), dig.lab=4)", {"(0,4000]": 7, "(4000,8000]": 5}),
        ("cut(x, [-Inf, 21, 60, Inf], labels=c('out', 'in', 'out'))", {"out": 5, "in": 7}),
        ("factor(cut(x, 3, labels=FALSE))", {1: 5, 2: 5, 3: 2}),
        ("as.factor(k)", {0: 6, 1: 2, 2: 2, 3: 1, 9: 1}),
        ("factor(g, levels=c('c', 'z', 'a', 'b'))", {"c": 4, "a": 4, "b": 4}),
        ("factor(g, labels=c('x', 'y', 'x'))", {"x": 8, "y": 4}),
        ("relevel(factor(k), ref=2)", {1: 2, 0: 6, 2: 2, 3: 1, 9: 1}),
        ("relevel(factor(k), ref='2')", {2: 2, 0: 6, 1: 2, 3: 1, 9: 1}),
        ("relevel(k, ref=9)", {9: 1, 0: 6, 1: 2, 2: 2, 3: 1}),
        ("relevel(relevel(g, 'c'), 3)", {"b": 4, "c": 4, "a": 4}),
        ("factor(relevel(factor(k > 0), 2), labels=c('some', 'none'))", {"some": 6, "none": 6}),
        ("factor(factor(k, levels=c(9, 3, 2, 1, 0)), labels=c('x', 'y', 'y', 'z', 'z'))", {"x": 1, "y": 3, "z": 8}),
        ("factor(k, levels=c('9', '3', '2', '1', '0'))", {9: 1, 3: 1, 2: 2, 1: 2, 0: 6}),
    ],
)
def test_levels_are_rs(text, counts):
    assert list(column(text).value_counts().items()) == list(counts.items())


@pytest.mark.usefixtures("float64")
def test_only_the_ends_that_came_from_the_data_are_open_to_other_values():
    def codes(text, values):
        return jax.jit(lambda x: parse_expression(text, TABLE).evaluate(lambda _: x, jnp).codes)(values).tolist()

    assert codes("cut(x, 3)", np.append(ELSEWHERE, np.nan)) == [0, 1, 2, -1]
    assert codes("cut(x, c(0, median(x), max(x)))", ELSEWHERE) == [-1, 0, 1]
    tied = "cut(log(x), quantile(log(x)), include.lowest=TRUE)"
    assert codes(tied, X * (1 + 2e-15)) == column(tied).codes.tolist()


def test_columns_are_named_as_written_and_can_be_written_again():
    formula = "poly(x, 2):factor(g) + I(k^2) + cut(x, 2, include.lowest=TRUE)"
    found = matrix(f"{formula} + ns(x, 2) - ns(x, 2)")
    assert found.names[1:4] == ["I(k^2)", "cut(x, 2, include.lowest=TRUE)[T.(40,77.1]]", "poly(x, 2)[1]:factor(g)[a]"]
    assert matrix(written(found.terms, TABLE)).names == found.names


def test_in_is_an_interaction_between_terms_and_a_test_inside_one():
    assert matrix("g + x %in% g").names == matrix("g + x:g").names
    np.testing.assert_array_equal(matrix("x %in% g").values[:, 1:], pd.get_dummies(list("abc" * 4)).mul(X, axis=0))
    found = matrix("I(!g %in% c('a', 'b')) + I(1 + x %in% 21) + I(sqrt(x - 20) %in% c(1, 2))")
    np.testing.assert_array_equal(found.values.T[1:], [np.arange(12) % 3 == 2, 1 + (X == 21), X == 21])
    assert matrix(written(found.terms, TABLE)).names == found.names


def test_a_summary_in_a_models_term_is_the_samples_own():
    found = matrix("0 + I((x - mean(x)) / sd(x)) + I(x > median(x)) + I(x / max(x))").values.T
    np.testing.assert_allclose(found, [(X - X.mean()) / X.std(ddof=1), np.median(X) < X, X / 77])


def test_a_knot_that_falls_on_the_boundary_moves_inside():
    with pytest.warns(nj.NmarWarning, match="moved inside"):
        assert np.linalg.matrix_rank(matrix("ns(k, 3)").values) == 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("bs(x, df=2)", "df must be a whole number from 3"),
        ("ns(x, df=5, knots=30)", "give 2 columns"),
        ("ns(x, knots=100)", "between the boundary knots"),
        ("ns(x, spar=1)", "cannot place spar="),
        ("ns(g, 2)", "needs numbers"),
        ("ns(age, 2)", "no column 'age'"),
        ("ns()", "needs a variable"),
        ("ns(0 * x, 2)", "only one value"),
        ("ns(k > 2, 3)", "every knot falls there"),
        ("poly(k, 5)", "distinct values, which is 5"),
        ("poly(x, k)", "several variables"),
        ("I(2 * poly(x, 2))", "2 columns where one is needed"),
        ("bs(x, 50):ns(x, 50)", "more than 2,000 columns"),
        ("scale(0 * x + 0.1)", "scale is zero"),
        ("cut(x)", "needs breaks="),
        ("cut(x, c(3, 30, 77))", r"1 row \(0\) are outside the breaks"),
        ("cut(k, quantile(k))", "must all differ"),
        ("cut(x, 3, labels=c('a', 'b'))", "3 intervals, and 2 labels"),
        ("cut(x, 3, right=2)", "TRUE or FALSE"),
        ("cut(x, seq(0, 1e12))", "at most 1,000 steps"),
        ("factor(g, levels=c('b', 'a'))", "leave out 'c'"),
        ("relevel(k, 2)", "both a level and a position. For the level, write ref='2'"),
        ("relevel(factor(g, labels=c('B', 'a', 'c')), 2)", "capitals come first"),
        ("x %in% (g + k)", "one term on its right"),
        ("I(2 * x %in% c(6, 36))", "unclear what stands on the left"),
        ("I(x - quantile(x))", "5 numbers where one is needed"),
        ("relevel(g, ref='z')", "names the level 'z'"),
        ("ns(x, knots=__import__('os').getpid())", "must be numbers"),
        ("ns(x.sum(), 2)", "Cannot compute"),
        ("cut(x, **x)", "cannot place"),
    ],
)
def test_bad_terms_are_refused(formula, message):
    with pytest.raises(nj.DataError, match=message):
        matrix(formula)


def test_knots_follow_units_and_not_rows():
    formula = "ns(x, 3) + poly(x, 2) + scale(x) + cut(x, quantile(x), include.lowest=TRUE)"
    counts = np.random.default_rng(0).integers(1, 5, len(X))
    frame = pd.DataFrame({"x": X, "y": 1.0, "n": counts, "w": 1.0})
    ignored = pd.DataFrame({"x": [50.0], "y": 1.0, "n": 9, "w": 0.0})
    survey = nj.Survey(pd.concat([frame, ignored]), "y", counts="n", weights="w")
    repeated = matrix(formula, Table(frame.loc[frame.index.repeat(counts)][::-1])).values[::-1]
    found = matrix(formula, checked(survey).sample.table).values[:-1]
    np.testing.assert_allclose(np.repeat(found, counts, axis=0), repeated, atol=1e-12)


@pytest.mark.slow
def test_a_regression_and_domains_on_real_wages():
    frame = wages()
    fit = nj.fit(nj.RespondentMean(), nj.Survey(frame, "wage", weights="w"))
    school = "cut(education, c(-Inf, 11, 12, Inf))"
    scaled = f"scale(experience, {frame['experience'].mean()}, {frame['experience'].std()})"
    terms = f"ns(experience, 3) + poly(education, 2) * factor(smsa) + {school} + I({scaled}^3)"
    expected = [4.876771573, 0.7969524718, 2.86789072, 1.273848261, 4.070688142, -1.255811973, 0.1439143691]
    expected += [0.04195035092, 0.009841660675, -0.06740104949, 3.027244407, 3.080861712]
    np.testing.assert_allclose(fit.regress(f"log(wage) ~ {terms}")["estimate"], expected, rtol=1e-7)

    seen = frame.dropna()
    groups = pd.cut(seen["education"], [-np.inf, 11, 12, np.inf])
    weights, totals = (values.groupby(groups, observed=True).sum() for values in (seen["w"], seen["w"] * seen["wage"]))
    means = fit.mean("scale(wage)", by=school)["estimate"]
    assert list(means.index) == ["(-Inf,11]", "(11,12]", "(12,Inf]"]
    centre = totals.sum() / weights.sum()
    variance = np.average((seen["wage"] - centre) ** 2, weights=seen["w"]) * len(seen) / (len(seen) - 1)
    np.testing.assert_allclose(means, (totals / weights - centre) / np.sqrt(variance))


def test_terms_in_the_outcome_keep_their_constants_at_outcomes_that_nobody_gave():
    frame = pd.DataFrame({"y": [*X, np.nan], "u": np.arange(13) % 5})
    sample = checked(nj.Survey(frame, "y")).sample
    outcome = outcome_terms(sample, "scale(y) ~ u", "normal", sample.active)
    split = split_response(sample, full_response_terms(sample, "the test", "ns(y, 3)"))
    back, terms = realise((outcome.back, split.at_outcome("y")), table_rows(sample.table, np.arange(3)))
    outcomes = back.inverse((ELSEWHERE - X.mean()) / X.std(ddof=1), np)
    np.testing.assert_allclose(terms(outcomes, np), split.outcome_scaling.apply(PREDICTED["ns(x, 3)"]), rtol=1e-7)


def test_a_likelihood_refuses_to_integrate_over_a_cut():
    with pytest.raises(nj.DataError, match=r"'cut\(y, 2\)' jumps"):
        nj.fit(nj.SelectionModel(outcome="y ~ x + z", response="x + cut(y, 2)"), nj.Survey(simulated(), "y"))


@pytest.mark.slow
def test_a_study_fixes_its_centres_once():
    models = {
        "plain": nj.Calibration(response=RESPONSE, auxiliary=EXACT),
        "fixed": nj.Calibration(response="x + scale(y)", auxiliary="x + bs(z, degree=1)"),
    }
    draws = nj.simulate(toy(), models, 4, seed=0).draws["estimate"]
    np.testing.assert_allclose(draws["fixed", "mean"], draws["plain", "mean"], rtol=1e-7)
    ratio = draws["fixed", "response/scale(y)"] / draws["plain", "response/y"]
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-7)


def prepared(auxiliary, frame=None, **known):
    survey = nj.Survey(simulated() if frame is None else frame, "y", weights="w", **known)
    return prepare(nj.Calibration(response="y", auxiliary=auxiliary), checked(survey).sample)


def test_known_totals_cannot_serve_a_term_that_the_sample_defines():
    with pytest.raises(nj.DataError, match=r"cannot serve 'ns\(z, 2\)'.*knots=c\(.*Boundary.knots=c\("):
        prepared("ns(z, 2)", simulated().dropna(), means={"z": 0.0}, population_size=12_000)
    with pytest.raises(nj.DataError, match=r"cannot serve 'scale\(z\)'.*center="):
        prepared("scale(z)", means={"scale(z)": 0.0})
    with pytest.raises(nj.DataError, match=r"for each, such as 'poly\(z, 2, raw=TRUE\)\[1\]'"):
        prepared("poly(z, 2, raw=TRUE)", means={"poly(z, 2, raw=TRUE)": 0.0})


def test_known_totals_serve_terms_whose_constants_are_stated():
    halves, spline = "cut(z, c(-Inf, 0, Inf))", "bs(u, degree=1, knots=0, Boundary.knots=c(-4, 4))"
    means = {halves: {"(-Inf,0]": 0.5, "(0,Inf]": 0.5}, f"{spline}[1]": 0.8, f"{spline}[2]": 0.1, "I(x**2)": 1.0}
    means["group"] = {"a": 0.3, "b": 0.3, "c": 0.4}
    auxiliary = f"{halves} + {spline} + I(x^2) + factor(group)"
    survey = nj.Survey(simulated().dropna(), "y", weights="w", means=means, population_size=12_000)
    sample = checked(survey).sample
    found = read_auxiliaries(sample, parse_terms(auxiliary, sample.table, "auxiliary"))
    np.testing.assert_allclose(found.means, [1, 0.5, 0.8, 0.1, 1, 0.3, 0.4])


def test_intervals_between_estimated_breaks_are_not_merged_for_having_one_name():
    breaks = "c(-Inf, quantile(k, 0.5), quantile(x / 2, 0.5), quantile(x, 0.5), Inf)"
    with pytest.raises(nj.DataError, match=r"would share names.*labels="):
        parse_equation(f"k ~ cut(x, {breaks})", TABLE, "formula", estimates=True)
    parse_equation(f"k ~ cut(x, {breaks}, labels=c('a', 'b', 'c', 'd'))", TABLE, "formula", estimates=True)
