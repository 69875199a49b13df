"""A study's measures, paired comparisons and plots, on invented replicates whose laws are known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from invented import run, study
from scipy.stats import norm, t

import nmar_jax as nj
from nmar_jax.studies.measures import summarised
from nmar_jax.studies.paired import differences, efficiencies
from nmar_jax.studies.stopping import checked_targets, next_count

Z = norm.ppf(0.975)


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("truth_varies", [False, True])
def test_bias_eliminated_coverage_tells_bias_from_a_small_standard_error(truth_varies):
    noise, truth = np.random.default_rng(1).normal(size=(2, 20_000))
    truth *= 5 * truth_varies
    table = study(run(("biased",), truth + 1 + noise, 1, truth), run(("narrow",), truth + noise, 0.5, truth)).table
    narrow = 2 * norm.cdf(Z / 2) - 1
    assert list(table["coverage"]) == pytest.approx([norm.cdf(Z - 1) - norm.cdf(-Z - 1), narrow], abs=0.01)
    assert np.all(abs(table["bias_eliminated_coverage"] - [0.95, narrow]) < 3 * table["bias_eliminated_coverage_mcse"])
    assert table["bias_eliminated_coverage_mcse"].iloc[0] == pytest.approx(np.sqrt(0.95 * 0.05 / 20_000), rel=0.05)


def test_length_leaves_out_failures_and_needs_no_truth():
    row = study(run(("a",), [0, 1, 8, 50], [1, 2, 3, 99], np.nan, failed=[3])).table.iloc[0]
    assert list(row[["length", "length_mcse", "replicates"]]) == pytest.approx([4 * Z, 2 * Z / np.sqrt(3), 4])
    assert row["bias_eliminated_coverage"] == pytest.approx(2 / 3)


def test_paired_errors_match_the_spread_of_repeated_studies():
    rng, found = np.random.default_rng(2), []
    for _ in range(200):
        shared, own, size = rng.normal(size=(3, 300))
        first = run(("a",), 0.3 + shared, np.exp(0.2 * size), failed=np.flatnonzero(rng.random(300) < 0.1))
        second = run(("b",), 1.1 * shared + 0.3 * own, np.exp(0.1 * size))
        found.append(differences(first.columns(0, 0.95), second.columns(0, 0.95)))
    expected = {"bias": 0.3, "empirical_se": 1 - 1.3**0.5, "rmse": 1.09**0.5 - 1.3**0.5, "failure_rate": 0.1}
    for name in (*expected, "coverage", "length"):
        values, errors = np.transpose([[row[name], row[f"{name}_mcse"]] for row in found])
        assert errors.mean() == pytest.approx(values.std(), rel=0.15), name
        assert name not in expected or values.mean() == pytest.approx(expected[name], abs=0.005)


def assert_calibrated(rows, expected):
    """Repeated studies centre on each measure's true value, and spread as its Monte Carlo error says."""
    for name, truth in expected.items():
        values, errors = np.transpose([[row[name], row[f"{name}_mcse"]] for row in rows])
        assert errors.mean() == pytest.approx(values.std(), rel=0.15), name
        assert values.mean() == pytest.approx(truth, abs=0.25 * values.std()), name


def test_relative_measures_and_efficiencies_have_their_values_and_errors():
    rng, rows = np.random.default_rng(4), []
    for _ in range(300):
        shared, own = rng.normal(size=(2, 500))
        # The standard errors are large where the errors are, which a Monte Carlo error must allow for.
        draws = run(("a",), -4.3 + shared, np.sqrt(0.5 + 0.3 * shared**2), -4).columns(0, 0.95)
        reference = run(("b",), -4 + 1.1 * shared + 0.5 * own, truth=-4).columns(0, 0.95)
        rows.append(summarised(draws) | efficiencies(draws, reference))
    assert_calibrated(
        rows, {"relative_bias": 0.075, "variance_bias": -0.2, "efficiency": 1.46 / 1.09, "variance_efficiency": 1.46}
    )


def test_median_measures_hold_where_the_errors_have_no_variance():
    rng, rows = np.random.default_rng(5), []
    for _ in range(300):
        error = rng.standard_cauchy(500)
        draws = run(("a",), 2 + error, np.exp(rng.normal(size=500)), 2).columns(0, 0.95)
        reference = run(("b",), 2 + 2 * rng.standard_t(3, 500), truth=2).columns(0, 0.95)
        rows.append(summarised(draws) | efficiencies(draws, reference))
    expected = {"median_bias": 0, "median_absolute_error": 1, "iqr_se": 1 / norm.ppf(0.75), "median_se": 1}
    assert_calibrated(rows, expected | {"median_efficiency": (2 * t.ppf(0.75, 3)) ** 2})


def test_a_truth_of_zero_or_none_gives_no_relative_bias():
    table = study(run(("zero",), [1, 2, 4]), run(("none",), [1, 2, 4], truth=np.nan)).table
    assert table[["relative_bias", "relative_bias_mcse"]].isna().all(axis=None)
    assert list(table["variance_bias"]) == pytest.approx([3 / 7 - 1] * 2)
    assert table["median_bias"].tolist() == pytest.approx([2, np.nan], nan_ok=True)


def test_efficiency_is_over_the_replicates_that_both_solved():
    both = study(run(("a",), [1, -1, 9], failed=[2]), run(("b",), [2, 2, 50]))
    assert both.efficiency("b")[["efficiency", "pairs"]].to_numpy().tolist() == [[4, 2], [1, 3]]
    with pytest.raises(nj.NmarError, match="no model 'c'"):
        both.efficiency("c")


def test_a_pair_needs_both_solutions_and_the_rest_are_counted():
    both = study(run(("a",), [1, 2, 4, 9, 9, 9], failed=[3, 5]), run(("b",), [0, 0, 1, 7, 7, 7], failed=[4, 5]))
    row = both.paired("a", "b").loc["mean"].squeeze()
    assert list(row[["bias", "bias_mcse", "failure_rate"]]) == pytest.approx([2, 1 / np.sqrt(3), 0])
    assert list(row[["pairs", "only_first_failed", "only_second_failed", "both_failed"]]) == [3, 1, 1, 1]
    with pytest.raises(nj.NmarError, match="two different models of 'a', 'b'"):
        both.paired("a", "c")


def test_models_that_never_both_solve_or_never_vary_are_paired_quietly():
    odd = study(run(("a",), [0, 0], failed=[0, 1]), run(("b",), [0, 0]), run(("c",), [0, 0]))
    assert list(odd.paired("a", "b").iloc[0][["pairs", "failure_rate"]]) == [0, 1]
    assert odd.paired("b", "c")["rmse"].item() == 0


def test_intervals_that_all_miss_do_not_stop_a_study_at_once():
    targets = checked_targets({"coverage": 0.005})
    assert next_count(targets, {"a": run(("a",), np.full(100, 9.0))}, 100, 1000, 0.95) == 400


def test_a_model_without_solutions_runs_to_the_cap():
    targets, runs = checked_targets({"bias": 0.1}), {"a": run(("a",), np.zeros(100), failed=range(100))}
    assert next_count(targets, runs, 100, 150, 0.95) == 150
    with pytest.warns(nj.NmarWarning, match="Too few have a solution"):
        assert next_count(targets, runs, 150, 150, 0.95) == 150


@pytest.mark.parametrize(
    ("mcse", "message"),
    [
        (0.01, "as in {'coverage'"),
        ({"covrage": 0.01}, "Choose from 'bias'"),
        ({"bias": 0}, "positive number"),
        ({"coverage": 0.5}, "half a point"),
        ({"bias": {"maen": 0.1}}, "Did you mean 'mean'"),
        ({"coverage": 0.01}, "State that truth"),
    ],
)
def test_bad_targets(mcse, message):
    with pytest.raises(nj.NmarError, match=message):
        next_count(checked_targets(mcse), {"a": run(("a",), np.zeros(100), truth=np.nan)}, 100, 1000, 0.95)


@pytest.fixture
def grid():
    noise = np.random.default_rng(3).normal(size=100)
    runs = [
        run((shift, se, name), 3 + sign * shift + noise, se, 3, failed=range(5 * (sign < 0)))
        for shift in (1.0, 0.0)
        for se in (1.0, 0.5, 2.0)
        for name, sign in (("up", 1), ("down", -1))
    ]
    return study(*runs, grid=["shift", "se"])


def test_a_zip_plot_changes_colour_at_the_coverage(grid):
    (ax,) = nj.plot.zip_plot(grid, at={"shift": 1, "se": 1, "model": "down"})
    covering, missing = (np.array(lines.get_segments()) for lines in ax.collections)
    assert len(covering) / 95 == grid.table.loc[(1, 1, "down", "mean"), "coverage"] == 1 - len(missing) / 95
    assert covering[:, 0, 1].max() < missing[:, 0, 1].min()
    assert np.all(missing[:, 0, 0] * missing[:, 1, 0] > 0)
    assert "5 failed" in ax.get_title()
    with pytest.raises(nj.NmarError, match="no shift=2"):
        nj.plot.zip_plot(grid, at={"shift": 2})


def test_a_nested_loop_plot_follows_the_grids_order(grid):
    ax = nj.plot.nested_loop(grid, "coverage")
    steps = [patch.get_data().values for patch in ax.patches if hasattr(patch, "get_data")]
    np.testing.assert_array_equal(steps[1], grid.table.xs("down", level="model")["coverage"])
    assert [list(np.unique(step, return_inverse=True)[1]) for step in steps[2:]] == [[0, 0, 0, 1, 1, 1], [0, 1, 2] * 2]
    with pytest.raises(nj.NmarError, match="needs a study with a grid"):
        nj.plot.nested_loop(study(run(("a",), [0, 1])))
