"""Whether R's `svrepdesign` gets our standard errors from a file of our final and replicate weights.

The data are the NHANES extract of R's survey package, in which high cholesterol is missing for some of the examined.
First come the library's weights, and then those that `nmar-jax weights` writes after raking, trimming and raking again.

python -m benchmarks.coverage.replicate_weights_in_r [--replicates 200]
"""

import io
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, finish_r, has_r_package, show, start_r

MODEL = nj.MarWeighting(response="agecat + female + C(race)")

SPECIFICATION = f"""
method = "mar-weighting"
outcome = "HI_CHOL"
response = "{MODEL.response}"
weights = "WTMEC2YR"
strata = "SDMVSTRA"
clusters = "SDMVPSU"
steps = [
    {{ step = "calibrate", terms = "agecat:C(female) + C(race)", distance = "raking" }},
    {{ step = "trim", multiple = 3 }},
    {{ step = "calibrate", terms = "agecat:C(female)", distance = "logit", bounds = [0.7, 1.4] }},
]
"""


def nhanes() -> pd.DataFrame:
    export = ["Rscript", "-e", "data(nhanes, package = 'survey'); write.csv(nhanes, row.names = FALSE)"]
    frame = pd.read_csv(io.BytesIO(subprocess.run(export, capture_output=True, check=True).stdout))
    return frame.assign(female=1 * (frame["RIAGENDR"] == 2))


def our_errors(replicates: nj.Replicates) -> dict[str, float]:
    return {
        "mean": replicates.mean().se,
        "total": replicates.total().se,
        "ratio": replicates.ratio("HI_CHOL", "female").se,
        "domain": replicates.mean(by="female").loc[1, "se"],
        "contrast": replicates.contrast({1: 1, 0: -1}, by="female").se,
        "slope": replicates.regress("HI_CHOL ~ female").loc["female", "se"],
    }


def errors_in_r(frame: pd.DataFrame, final: pd.Series, weights: pd.DataFrame) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        pd.concat([frame, final, weights], axis=1).to_csv(path := Path(folder, "weights.csv"), index=False)
        return finish_r(start_r("svrepdesign.R", path, weights.attrs["centre"], *pd.Series(weights.attrs["scale"])))


def errors_in_r_from_command(frame: pd.DataFrame, *flags: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "survey.csv"), index=False)
        Path(folder, "weighting.toml").write_text(SPECIFICATION)
        command = [sys.executable, "-c", "from nmar_jax.cli.main import command; command()", "weights", "survey.csv"]
        command += ["--spec", "weighting.toml", "-o", "weights.csv", "--json", *flags]
        told = json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout)
        return finish_r(
            start_r("svrepdesign.R", Path(folder, "weights.csv"), told["centre"], *pd.Series(told["scale"]))
        )


def compare(title: str, replicates: nj.Replicates, in_r: dict[str, float]) -> None:
    table = pd.DataFrame({"here": our_errors(replicates), "R": in_r})
    table["relative difference"] = (table["R"] / table["here"] - 1).map("{:.0e}".format)
    show(f"{title}: {replicates!r}", table, digits=6)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    count = parser.parse_args().replicates
    if not has_r_package("survey"):
        return
    frame = nhanes()
    fit = nj.fit(MODEL, nj.Survey(frame, "HI_CHOL", weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU"))
    for replicates in (fit.bootstrap(count, seed=1), fit.jackknife()):
        compare("The library", replicates, errors_in_r(frame, fit.weights, replicates.replicate_weights()))
    final = fit.calibrate("agecat:C(female) + C(race)", distance="raking").trim(3)
    final = final.calibrate("agecat:C(female)", distance="logit", bounds=(0.7, 1.4))
    resampled = errors_in_r_from_command(frame, "--bootstrap", str(count), "--seed", "1")
    compare("The command, with steps", final.bootstrap(count, seed=1), resampled)
    compare("The command, with steps", final.jackknife(), errors_in_r_from_command(frame, "--jackknife"))


if __name__ == "__main__":
    main()
