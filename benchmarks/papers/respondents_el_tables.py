"""The simulations of Pfeffermann, Preminger and Sikov (2025), section 7, beside the published figures.

    python -m benchmarks.papers.respondents_el_tables
    python -m benchmarks.papers.respondents_el_tables --parts table3 --runs 100

The paper smooths the weights, as --sampling kernel does at many times the cost. By default tau is 1 / w, which in this
design is nearly the same. `z` is the gap from the paper over that gap's Monte Carlo error.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

Design = nj.scenarios.InformativeSampling
MODEL = nj.RespondentsEL(response="x + y", auxiliary="c0 + c1 + c2 + c3 + c4 + c5", gamma="calibration")
BETA = {"beta": nj.Regression("y ~ x", "bernoulli")}
BETAS, GAMMAS = ["beta/Intercept", "beta/x"], ["response/Intercept", "response/x", "response/y"]

# Per quantity: the mean, the empirical error and the root of the mean bootstrap variance.
TABLE_1 = [(0.723, 0.225, 0.231), (0.490, 0.203, 0.224), (-1.511, 0.332, 0.338)]
TABLE_2 = {
    "FR UW": [(-1.902, 0.073, 0.073), (0.802, 0.071, 0.071)],
    "FR PW": [(-0.798, 0.073, 0.075), (0.799, 0.072, 0.072)],
    "IGR UW": [(-2.665, 0.105, 0.111), (0.966, 0.093, 0.095)],
    "IGR PW": [(-1.559, 0.106, 0.113), (0.962, 0.093, 0.097)],
    "C-K and REL": [(-0.802, 0.177, 0.186), (0.800, 0.104, 0.110)],
}
# Per set of constraints: the five means with sigma_c = 0.5, and with 1.
TABLE_3 = {
    "c0 + c1 + c2 + c3 + c4 + c5": [(-0.807, 0.800, 0.713, 0.489, -1.507), (-0.803, 0.800, 0.723, 0.490, -1.511)],
    "c1 + c2 + c3 + c4 + c5": [(-0.806, 0.806, 0.717, 0.494, -1.509), (-0.808, 0.802, 0.722, 0.493, -1.516)],
    "c2 + c3": [(-0.807, 0.805, 0.716, 0.500, -1.516), (-0.812, 0.779, 0.733, 0.504, -1.526)],
    "c2 + c3 + c5": [(-0.807, 0.804, 0.717, 0.499, -1.509), (-0.810, 0.795, 0.734, 0.504, -1.523)],
    "c1 + c2": [(-0.806, 0.805, 0.726, 0.503, -1.525), (-0.817, 0.796, 0.746, 0.491, -1.552)],
}


def z_of_means(table: pd.DataFrame, published) -> pd.Series:
    return (table["mean"] - np.array(published)) / np.sqrt(table["bias_mcse"] ** 2 + table["empirical_se"] ** 2 / 300)


def beside(table: pd.DataFrame, published) -> pd.DataFrame:
    mean, spread, bootstrap = np.transpose(published)
    columns = {
        ("mean", "here"): table["mean"],
        ("mean", "paper"): mean,
        ("mean", "z"): z_of_means(table, mean),
        ("empirical se", "here"): table["empirical_se"],
        ("empirical se", "paper"): spread,
        ("empirical se", "z"): (table["empirical_se"] - spread)
        / np.hypot(table["empirical_se_mcse"], spread / 600**0.5),
        ("bootstrap se", "here"): table["bootstrap_se"],
        ("bootstrap se", "paper"): bootstrap,
        ("failed", "runs"): table["failed"],
        ("failed", "inner"): table["inner_failed"],
    }
    return pd.DataFrame(columns)


def unweighted(scenario: nj.Scenario) -> nj.Scenario:
    return nj.Scenario(scenario._function, outcome="y", respondents_only=True, parameters=scenario._parameters)


def tables_1_and_2(model: nj.RespondentsEL, runs: int, inner: int) -> None:
    options = {"seed": 1, "estimands": BETA, "bootstrap": inner}
    ours = nj.simulate(Design(), model, runs, kind="multinomial", **options).table.droplevel("model")
    show("Table 1", beside(ours.loc[GAMMAS], TABLE_1))
    everyone = Design(gamma_0=40.0)
    scenarios = {"FR UW": unweighted(everyone), "FR PW": everyone, "IGR UW": unweighted(Design()), "IGR PW": Design()}
    found = {
        name: nj.simulate(s, nj.RespondentMean(), runs, **options).table.droplevel(0) for name, s in scenarios.items()
    }
    found["C-K and REL"] = ours
    show("Table 2", pd.concat({name: beside(table.loc[BETAS], TABLE_2[name]) for name, table in found.items()}))


def table_3(model: nj.RespondentsEL, runs: int, _: int) -> None:
    models = {terms: replace(model, auxiliary=terms) for terms in TABLE_3}
    table = nj.simulate(Design(), models, runs, seed=1, estimands=BETA, grid={"sigma_c": [0.5, 1.0]}).table.sort_index()
    rows = {}
    for column, sigma in enumerate((0.5, 1.0)):
        for terms, published in TABLE_3.items():
            part = table.loc[sigma, terms].loc[BETAS + GAMMAS]
            rows[sigma, terms, "here"] = [*part["mean"], part["failed"].max()]
            rows[sigma, terms, "paper"] = [*published[column], np.nan]
            rows[sigma, terms, "z"] = [*z_of_means(part, published[column]), np.nan]
    show("Table 3", pd.DataFrame(rows, [*BETAS, *GAMMAS, "failed"]).T)


def imputation(model: nj.RespondentsEL, runs: int, _: int) -> None:
    shares = []
    for run in range(runs):
        survey, everyone = Design().sample(1, run), Design().sample(1, run, complete=True).data["y"]
        (completed,), seen = nj.fit(model, survey).impute(seed=run), survey.data["y"]
        silent = (everyone.sum() - seen.sum()) / (len(everyone) - len(seen))
        shares.append([everyone.mean(), completed["y"].mean(), silent, completed["y"][completed["imputed"]].mean()])
    table = pd.DataFrame(100 * np.array(shares), columns=["full sample", "completed", "nonrespondents", "imputed"])
    paper = np.array([22.3, 22.4, 38.7, 39.1])
    z = (table.mean() - paper) / table.std() / np.sqrt(1 / runs + 1 / 300)
    show("Section 7.4: per cent with y = 1", pd.DataFrame({"here": table.mean(), "paper": paper, "z": z}), 1)


def hosmer_lemeshow(model: nj.RespondentsEL, runs: int, _: int) -> None:
    """The test needs tau at both outcomes, so always smooths. The first sample's bandwidths serve all."""
    model = replace(model, bandwidths=nj.fit(MODEL, Design().sample(1)).diagnostics.bandwidths)
    counts = {0.0: runs, -1.0: runs // 5, -3.0: runs // 5}
    studies = {b: nj.simulate(Design(bend=b), model, count, seed=1, goodness_of_fit=19) for b, count in counts.items()}
    null = studies[0.0].test_draws.loc["RespondentsEL", "HL"]["statistic"].dropna()
    degrees, p_value = stats.chi2.fit(null, floc=0, fscale=1)[0], stats.kstest(null, stats.chi2(8).cdf).pvalue
    print(f"Under the model, HL has {degrees:.2f} degrees of freedom (paper: 8.10); p = {p_value:.2f} against 8.")
    rates = pd.DataFrame({bend: study.tests.loc["RespondentsEL", "rejected"] for bend, study in studies.items()})
    show("Rejections at 0.05 when bend * y * (x - 1)^2 is left out. The paper prints no rates.", rates.T)


def application_size(*_: object) -> None:
    """As many respondents and constraints as section 8 has, with a continuous outcome."""
    rng, names = np.random.default_rng(8), [f"c{j}" for j in range(28)]
    frame = pd.DataFrame(rng.normal(size=(12_136, 28)), columns=names)
    y = frame.sum(axis=1) / 7 + 0.6 * rng.normal(size=len(frame))
    rank = stats.rankdata(rng.logistic(size=len(frame)) - 0.3 * frame["c0"] + 0.5 * y)
    frame = frame.assign(y=y.where(rank <= 7827), w=np.exp(5 + 0.2 * np.tanh(y) + 0.1 * rng.normal(size=len(frame))))
    model, began = nj.RespondentsEL(response="c0 + y", auxiliary=" + ".join(names)), time.perf_counter()
    fit = nj.fit(model, nj.Survey(frame, "y", weights="w"))
    print(f"7,827 respondents, 29 constraints: {fit.mean()} in {time.perf_counter() - began:.0f} s")
    print(f"The full sample has {np.average(y, weights=frame['w']):.6f}")
    print(f"Bootstrap of 200: {fit.bootstrap(200, seed=1).mean()}")


PARTS = {
    "tables": tables_1_and_2,
    "table3": table_3,
    "imputation": imputation,
    "test": hosmer_lemeshow,
    "size": application_size,
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--inner", type=int, default=128, help="bootstrap replicates in each run")
    parser.add_argument("--sampling", choices=["weights", "kernel"], default="weights")
    options = parser.parse_args()
    describe_machine()
    for name in options.parts:
        began = time.perf_counter()
        model = replace(MODEL, sampling=options.sampling)
        PARTS[name](model, options.runs, options.inner)
        print(f"({name}: {time.perf_counter() - began:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main()
