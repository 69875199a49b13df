"""Yuan and Little's (2008) simulation: Tables 1 and 2 beside the published figures, and the cases of Figures 1 to 3.

    python -m benchmarks.papers.yuan_little_tables
    python -m benchmarks.papers.yuan_little_tables --table 1 --samples 100

Bias, root mean squared error and coverage are times 100. The population is not the paper's, so figures differ by more
than their Monte Carlo errors. The paper's REG2 drops clusters with under two respondents; here they use REG's line.
Intervals here use Student's t; the rows marked normal use 1.96 standard errors instead.
"""

import time
from pathlib import Path

import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine

CASES = {
    "1": {"mean": "fixed_slope", "propensity": "linear"},
    "2": {"mean": "random_slope", "propensity": "linear"},
    "figure1": {"mean": "cubic", "propensity": "linear"},
    "figure2": {"mean": "fixed_slope", "propensity": "cubic"},
    "figure3": {"mean": "cubic", "propensity": "cubic"},
}
MECHANISMS = ["mcar", "mar", "cluster", "mixed", "outcome"]
MODELS = {"RE": "ignorable", "RERR": "response_rate", "PCNI": "cluster", "PONI": "outcome"}
PUBLISHED = pd.read_csv(Path(__file__).with_name("yuan_little_published.csv"), comment="#", index_col=[0, 1, 2])


def estimators(draws: int, prior_unit: float | None) -> dict[str, object]:
    found = {
        "BD": nj.RespondentMean(),
        "WT": nj.WeightingClasses(by="cluster", empty="spread"),
        "REG": nj.RegressionImputation(outcome="y ~ x"),
        "REG2": nj.RegressionImputation(outcome="y ~ x", by="cluster", small_groups="pooled"),
    }
    settings = {"imputations": 30, "chains": 1, "warmup": draws // 3, "draws": draws, "prior_unit": prior_unit}
    for name, mechanism in MODELS.items():
        for suffix, slopes in (("", False), ("2", True)):
            found[name + suffix] = nj.ClusterModel(
                outcome="y ~ x", mechanism=mechanism, random_slopes=slopes, **settings
            )
    return found


def run(case: str, models: dict[str, object], samples: int, seed: int) -> None:
    began, parts = time.perf_counter(), []
    for name, model in models.items():
        scenario = nj.scenarios.TwoStageClusters(**CASES[case], complete=name == "BD", population_seed=seed)
        study = nj.simulate(scenario, {name: model}, samples, seed=seed, grid={"mechanism": MECHANISMS})
        covered = (study.draws["estimate"] - study.draws["truth"]).abs() < 1.96 * study.draws["se"]
        parts.append(study.table.assign(normal=covered.groupby(level=[0, 1, 2]).mean()))
    means = pd.concat(parts).xs("mean", level="quantity")

    rows = {}
    for mechanism in MECHANISMS:
        for measure in ("bias", "rmse", "coverage"):
            rows[mechanism, measure, "here"] = 100 * means.xs(mechanism)[measure]
            if case.isdigit():
                rows[mechanism, measure, "paper"] = PUBLISHED.loc[int(case), mechanism, measure][list(models)]
        rows[mechanism, "coverage", "normal"] = 100 * means.xs(mechanism)["normal"]
    shown = pd.DataFrame(
        {key: row.map(("{:.1f}" if "coverage" in key else "{:.0f}").format) for key, row in rows.items()}
    )
    title = f"Table {case}" if case.isdigit() else f"Figure {case[-1]}"
    print(f"{title}: {CASES[case]['mean']} mean, {CASES[case]['propensity']} propensity, {samples} samples")
    print(shown.T[list(models)].to_string(col_space=6))
    print(
        f"Monte Carlo errors of the bias are at most {100 * means['bias_mcse'].max():.0f}. "
        f"{means['failed'].sum()} fits failed. {time.perf_counter() - began:.0f} s, with any compiling.\n",
        flush=True,
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--table", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--methods", nargs="+", choices=list(PUBLISHED), default=list(PUBLISHED))
    parser.add_argument("--draws", type=int, default=600, help="sweeps kept per fit, after a third as many")
    parser.add_argument("--default-prior", action="store_true", help="the unit-free prior, in place of the paper's")
    parser.add_argument("--seed", type=int, default=1, help="of the population and the samples")
    options = parser.parse_args()
    describe_machine()
    models = estimators(options.draws, None if options.default_prior else 1.0)
    for case in options.table:
        run(case, {name: models[name] for name in options.methods}, options.samples, options.seed)


if __name__ == "__main__":
    main()
