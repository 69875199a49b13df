"""Time and peak memory of an empirical-likelihood bootstrap as rows and replicates grow, on simulated data.

    python -m benchmarks.speed.scaling [--plot scaling.svg]

Each case has its own process. Times are warm; memory includes compiling and the kept draws.
"""

import subprocess
import sys

import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, peak_mebibytes, seconds, show, simulated

SERIES = {
    "rows": [(10_000, 400), (100_000, 400), (1_000_000, 400)],
    "replicates": [(2000, 2000), (2000, 20_000), (2000, 200_000)],
}
PAIRWISE = {
    "tilting": nj.MissingInformation(outcome="y ~ x1 + x2", response="y", respondents="tilting"),
    "kernel": nj.MissingInformation(outcome="y ~ x1 + x2", response="y", respondents="kernel"),
}


def one_case(method: str, rows: int, replicates: int) -> None:
    model = PAIRWISE.get(method, nj.EmpiricalLikelihood(response="y", auxiliary="x1 + x2"))
    fit = nj.fit(model, nj.Survey(simulated(rows, 2), "y"))
    # The programs depend on the number of replicates, so only the same call warms them.
    times = [seconds(lambda: fit.bootstrap(replicates, seed=1, progress=False).mean()) for _ in range(2)]
    print(times[1], peak_mebibytes())


def measured(method: str, cases: list[tuple[int, int]]) -> pd.DataFrame:
    command = [sys.executable, "-m", "benchmarks.speed.scaling", "--case", method]
    outputs = (subprocess.check_output([*command, *map(str, case)]) for case in cases)
    index = pd.MultiIndex.from_tuples(cases, names=["rows", "replicates"])
    return pd.DataFrame([list(map(float, output.split())) for output in outputs], index, ["seconds", "peak MiB"])


def plot(tables: dict[str, pd.DataFrame], path: str) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams["svg.fonttype"] = "none"
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for ax, (name, table), fixed in zip(axes, tables.items(), ("400 replicates", "2,000 rows"), strict=True):
        sizes, times = table.index.get_level_values(name).to_numpy(), table["seconds"].to_numpy()
        ax.loglog(sizes, times[1] * sizes / sizes[1], ":", color="grey", label="Linear")
        ax.loglog(sizes, times, "o-", label="Measured")
        ax.set(xlabel=name.capitalize(), ylabel="Seconds, warm", title=fixed)
        ax.minorticks_off()
        ax.legend(frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--plot", help="where to save the figure")
    parser.add_argument("--case", nargs=3, help="run one method, number of rows and number of replicates")
    options = parser.parse_args()
    if options.case:
        return one_case(options.case[0], *map(int, options.case[1:]))
    describe_machine()
    tables = {name: measured("el", cases) for name, cases in SERIES.items()}
    for name, table in tables.items():
        slope = np.polyfit(np.log(table.index.get_level_values(name)), np.log(table["seconds"]), 1)[0]
        show(f"Time grows as {name} to the power {slope:.2f}", table, 2)
    for method in PAIRWISE:
        show(method.capitalize(), measured(method, [(2000, 8), (8000, 8)]), 2)
    if options.plot:
        plot(tables, options.plot)


if __name__ == "__main__":
    main()
