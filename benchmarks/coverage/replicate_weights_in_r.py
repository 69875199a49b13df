"""Whether R's `svrepdesign` gets our standard errors from a file of our final and replicate weights.

The data are the NHANES extract of R's survey package, in which high cholesterol is missing for some of the examined.

python -m benchmarks.coverage.replicate_weights_in_r [--replicates 200]
"""

import io
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, finish_r, has_r_package, show, start_r

MODEL = nj.MarWeighting(response="agecat + female + C(race)")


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


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    count = parser.parse_args().replicates
    if not has_r_package("survey"):
        return
    frame = nhanes()
    fit = nj.fit(MODEL, nj.Survey(frame, "HI_CHOL", weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU"))
    for replicates in (fit.bootstrap(count, seed=1), fit.jackknife()):
        table = pd.DataFrame({"here": our_errors(replicates)})
        table["R"] = pd.Series(errors_in_r(frame, fit.weights, replicates.replicate_weights()))
        table["relative difference"] = (table["R"] / table["here"] - 1).map("{:.0e}".format)
        show(repr(replicates), table, digits=6)


if __name__ == "__main__":
    main()
