"""One process fits and bootstraps hundreds of different models, and its memory maps and memory stay bounded.

python -m benchmarks.speed.many_models --models 300
"""

import itertools
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, peak_mebibytes

ROWS, COLUMNS = 800, 15


def main(count: int) -> None:
    rng = np.random.default_rng(0)
    x, names = rng.normal(size=(ROWS, COLUMNS)), [f"x{i}" for i in range(COLUMNS)]
    y = x[:, 0] + 0.5 * rng.normal(size=ROWS)
    frame = pd.DataFrame(x, columns=names).assign(y=np.where(rng.random(ROWS) < expit(1 - 0.5 * y), y, np.nan))
    survey, maps, most = nj.Survey(frame, "y"), Path("/proc/self/maps"), 0
    widths = [(shared, total) for total in range(1, COLUMNS + 1) for shared in range(total)]
    shapes = itertools.product(widths, ("logit", "probit", "cloglog"), (nj.Calibration, nj.EmpiricalLikelihood))
    for number, ((shared, total), link, kind) in enumerate(itertools.islice(shapes, count), 1):
        response, auxiliary = " + ".join(["y", *names[1 : 1 + shared]]), " + ".join(names[:total])
        found = nj.fit(kind(response=response, auxiliary=auxiliary, link=link), survey).bootstrap(20, seed=1).mean()
        most = max(most, maps.read_text().count("\n") if maps.exists() else 0)
        if number % 25 == 0 or number == count:
            print(f"{number:4} models: at most {most:,} maps and {peak_mebibytes():,.0f} MiB; mean {found}", flush=True)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--models", type=int, default=300, help="up to 720, each with programs of its own")
    os.environ["NMAR_JAX_CACHE"] = "off"
    warnings.simplefilter("ignore", nj.NmarWarning)
    describe_machine()
    main(parser.parse_args().models)
