"""Comparisons, tables, notebook display and plots."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, MAR, fitted, simulated, toy

import nmar_jax as nj

HOSTILE = r"<b>$\x_1$ & 5% | *a*"
SURVEY = nj.Survey(simulated(), "y", weights="w")


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def comparison():
    weak = nj.Calibration(response="x + y", auxiliary="x + w")
    models = {HOSTILE: CALIBRATION, "mar": MAR, "short": nj.Calibration(response="x + y", auxiliary="x"), "weak": weak}
    return nj.compare(models, SURVEY)


def test_a_comparison_keeps_a_method_that_fails(comparison):
    table = comparison.table
    assert list(table["status"][:3]) == ["ok", "ok", "failed"]
    assert "fewer auxiliaries" in table.loc["short", "note"]
    assert "identified" in table.loc["weak", "note"]
    assert table.loc["mar", "estimate"] == fitted(MAR).mean().estimate == comparison.fits["mar"].mean().estimate


def test_a_question_that_no_model_could_answer_is_an_error():
    with pytest.raises(nj.DataError, match="no column 'v'"):
        nj.compare([CALIBRATION, MAR], SURVEY, of="v")


def test_html_shows_users_text_as_text(comparison):
    texts, tags = [], []
    parser = HTMLParser()
    parser.handle_data, parser.handle_starttag = texts.append, lambda tag, _: tags.append(tag)
    parser.feed(comparison._repr_html_() + fitted(MAR)._repr_html_())
    assert HOSTILE in texts
    assert "b" not in tags
    assert f"{fitted(MAR).mean().estimate:.6g}" in texts


def test_markdown_and_latex():
    table = pd.DataFrame({"ci_low": [-1.23456, 2e-7], "n": [12345, 6]}, pd.Index([HOSTILE, "[a]\nb"], name="term"))
    assert [[cell.strip() for cell in line.split(" | ")] for line in nj.to_markdown(table).splitlines()[::2]] == [
        ["| term", "ci_low", "n |"],
        [r"| \<b\>\$\\x_1\$ \& 5% \| \*a\*", "-1.235", "12345 |"],
    ]
    assert [" ".join(line.split()) for line in nj.to_latex(table).splitlines()] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"term & ci\_low & n \\",
        r"\midrule",
        r"\textless{}b\textgreater{}\$\textbackslash{}x\_1\$ \& 5\% \textbar{} {*}a{*} & $-1.235$ & $12345$ \\",
        r"{[}a{]} b & $2 \times 10^{-7}$ & $6$ \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    assert len(nj.to_markdown(fitted(MAR)).splitlines()) == 2 + 1 + 3


@pytest.mark.parametrize("write", [nj.to_markdown, nj.to_latex])
def test_labels_that_look_like_numbers_stay_as_written(write):
    table = pd.DataFrame({"code": ["007", "1.10", "1e3"]}, pd.Index(["01", "2.50", "3"], name="id"))
    assert {"007", "1.10", "1e3", "01", "2.50"} <= set(write(table).split())
    assert "code" in write(table.iloc[:0])


def test_the_forest_plot_draws_each_interval(comparison):
    ax = nj.plot.forest(comparison)
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.collections[0].get_segments()[1][:, 0], fitted(MAR).mean().ci)
    assert "failed" in [text.get_text() for text in ax.texts]


def test_plots_of_a_fit_draw_its_numbers():
    fit = fitted(CALIBRATION)
    curve, seen = fit.sensitivity(threshold=0.9), fit.weights > 0
    np.testing.assert_array_equal(nj.plot.sensitivity(curve).lines[0].get_ydata(), curve.table["estimate"])
    points = nj.plot.response(fit).collections[0].get_offsets()
    np.testing.assert_array_equal(points[:, 1], fit.response_probabilities[seen])
    assert nj.plot.weights(fit).containers[0].datavalues.sum() == seen.sum()
    assert nj.plot.bootstrap(fit.bootstrap(50, seed=1), "response/y").containers[0].datavalues.sum() == 50
    assert len(nj.plot.imputations(fit, m=3).lines) == 4
    with pytest.raises(nj.NmarError, match=r"takes the result of fit\.sensitivity"):
        nj.plot.sensitivity(fit)


def test_plots_of_a_study_draw_its_numbers():
    study = nj.simulate(toy(), CALIBRATION, 20, seed=1)
    assert nj.plot.study(study)[0].lines[1].get_xdata()[0] == study.table["bias"].iloc[0]
    np.testing.assert_array_equal(nj.plot.qq(study).lines[1].get_ydata(), np.sort(study.test_draws["p_value"]))
