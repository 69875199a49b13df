"""Tables 4 to 7 of Pfeffermann and Sikov (2011), at the paper's size and beside its figures.

    python -m benchmarks.papers.pfeffermann_sikov_tables

The paper's data are not public. These are simulated from its fitted model with invented covariates, so the tables can
agree in pattern and in test size, but not digit by digit.
"""

import time

import numpy as np
import pandas as pd
from scipy import stats

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show
from nmar_jax.core.statistics import Totals
from nmar_jax.replicate.refit import Remeasure
from nmar_jax.replicate.running.runner import Options, run_batches

Households = nj.scenarios.HouseholdIncome
MODEL = nj.RespondentsLikelihood(outcome=Households.outcome_formula, response=Households.response_formula)
ESTIMATORS = {"Y1": "weighting", "Y2": "imputation", "Y3": "imputed_covariates"}
TESTS, LEVELS = ["KS", "AD", "CM", "C3", "C4"], [0.01, 0.025, 0.05, 0.10]

# Standard errors of Y1 with known probabilities, and then of Y1 to Y3. The paper's true mean is 7,215.06.
TABLES_4_AND_5 = {"conditional": [174.16, 147.38, 140.81, 146.58], "unconditional": [347.39, 179.83, 148.00, 152.43]}
TABLE_6_P_VALUES = [0.67, 0.45, 0.47, 0.89, 0.13]
TABLE_6_SIZES = [0.053, 0.058, 0.051, np.nan, np.nan]
TABLE_7 = {
    "skewed": [
        [832, 892, 936, 960],
        [936, 964, 984, 988],
        [924, 948, 980, 988],
        [876, 932, 956, 984],
        [112, 188, 264, 356],
    ],
    "flat": [[245, 549, 637, 775], [588, 725, 784, 853], [490, 696, 765, 843], [0, 0, 20, 88], [480, 647, 716, 823]],
}


def with_known_probabilities(fit, replicates) -> np.ndarray:
    """Y1 in each replicate at the original fit's coefficients. The package itself always refits, so this reaches in."""
    asked, count = fit._builder(None, None), len(replicates)
    sources = replicates._plan.sources(asked.statistic(Totals, asked.expression(None), True))
    job = Remeasure(*sources, np.tile(fit._solved.solution.params, (count, 1)), replicates._results["slow"], 16)
    return run_batches(job, count, Options())["values"][:, 0]


def means(seed: int) -> None:
    index = next(i for i in range(1000) if Households().sample(seed, i).data["income"].count() == 629)
    fit = nj.fit(MODEL, Households().sample(seed, index))
    truth = Households().sample(seed, index, complete=True).data["income"].mean()
    for number, (kind, published) in enumerate(TABLES_4_AND_5.items(), 4):
        replicates = fit.bootstrap(500, seed=seed, kind=kind)
        known = with_known_probabilities(fit, replicates)
        rows = {"Y1, P-K": (np.nan, known.std(ddof=1))}
        for name, estimator in ESTIMATORS.items():
            mean = replicates.mean(estimator=estimator)
            rows[name] = mean.estimate, mean.se
        table = pd.DataFrame(rows, ["estimate", "se"]).T
        table["se, % of truth"], table["paper's"] = 100 * table["se"] / truth, np.array(published) / 72.1506
        show(f"Table {number}: {kind}, {replicates.failed} of 500 failed; the true mean is {truth:.2f}", table, 2)
    printed, default = (
        100 * fit.conditional_mean(residuals=kind).se / truth for kind in ("least_squares", "instrumental")
    )
    print(f"Variance (29) gives Y1 an error of {printed:.2f}% of the truth; the paper has {185.24 / 72.1506:.2f}%.")
    print(f"With instrumental residuals it is {default:.2f}%.")
    print(
        f"The linearised error, which also counts the sampling of covariates, is {100 * fit.mean().se / truth:.2f}%.\n"
    )


def tests(law: str, size: int, seed: int) -> None:
    began = time.perf_counter()
    study = nj.simulate(
        Households(residuals=law, fixed_respondents=True), {law: MODEL}, size, seed=seed, goodness_of_fit=size
    )
    p_values = study.test_draws.loc[law, "p_value"].unstack("test")[TESTS].dropna()
    failed = study.table.iloc[0][["failed", "inner_failed"]].astype(int)
    title = f"{law} residuals, {size} x {size} in {time.perf_counter() - began:.0f} s; {failed.sum()} fits failed"
    rates = pd.DataFrame({level: (p_values <= level).mean() for level in LEVELS})
    if law in TABLE_7:
        paper = pd.DataFrame(np.array(TABLE_7[law]) / 1000, TESTS, LEVELS)
        show(f"Table 7, {title}: rejection rates", pd.concat({"here": rates, "paper": paper}, axis=1))
        return
    edges = np.array([0, 0.05, *np.arange(1, 10) / 10, 0.95, 1])
    counts = np.array([np.histogram(p_values[test], edges)[0] for test in TESTS])
    shares = pd.DataFrame(counts / len(p_values), TESTS, np.round(edges[1:], 2))
    uniform = stats.chisquare(counts, np.diff(edges) * len(p_values), axis=1).pvalue
    show(f"Table 6, {title}: shares of p-values", shares.assign(p_uniform=uniform, papers=TABLE_6_P_VALUES))
    error = np.sqrt(0.05 * 0.95 / size)
    show(f"Sizes; the Monte Carlo error at 0.05 is {error:.3f}", rates.assign(papers_at_5=TABLE_6_SIZES))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", default=["means", "normal", "skewed", "flat"])
    parser.add_argument("--size", type=int, default=250)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    describe_machine()
    for part in options.parts:
        means(options.seed) if part == "means" else tests(part, options.size, options.seed)


if __name__ == "__main__":
    main()
