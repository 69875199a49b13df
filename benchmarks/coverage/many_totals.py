"""The test of over-identification and the robust interval, where the totals are tested in combinations.

    python -m benchmarks.coverage.many_totals [--samples 400] [CASE ...]

The data are simulated. A factor is the only instrument, and response depends on the outcome alone.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, show


class Case(NamedTuple):
    rows: int
    levels: int
    effect: float
    """The standard deviation of the levels' means. That of the outcome within a level is one."""
    clusters: int | None = None


CASES = {
    "levels": Case(25_200, 2100, 0.5),
    "clusters": Case(3000, 40, 0.4, 16),
}


def one_sample(case: Case, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    means = case.effect * np.random.default_rng(case.levels).normal(size=case.levels)
    area, psu = rng.integers(case.levels, size=case.rows), np.arange(case.rows) % (case.clusters or case.rows)
    # Half of the rows are spread evenly, so that each level has respondents.
    area[: case.rows // 2] = np.arange(case.rows // 2) % case.levels
    y = means[area] - means.mean() + rng.normal(size=case.rows) + 0.2 * rng.normal(size=case.rows)[psu]
    seen = rng.random(case.rows) < expit(1.3 - 0.5 * y)
    frame = pd.DataFrame({"area": pd.Categorical(area), "psu": psu, "y": np.where(seen, y, np.nan)})
    survey = nj.Survey(frame, "y", clusters="psu" if case.clusters else None)
    try:
        fit = nj.fit(nj.EmpiricalLikelihood(response="y", auxiliary="area"), survey)
    except nj.NmarError:
        return {"fitted": 0.0}
    robust, normal = (fit.mean(interval=kind).ci for kind in ("robust", "normal"))
    return {
        "fitted": 1.0,
        "F": fit.diagnostics.identification_f,
        "test rejects": fit.test_overidentification().p_value < 0.05,
        "robust covers": robust[0] <= 0 <= robust[1],
        "normal covers": normal[0] <= 0 <= normal[1],
        "robust width": robust[1] - robust[0],
        "normal width": normal[1] - normal[0],
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--samples", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nj.NmarWarning)
    for name in options.cases or CASES:
        results = pd.DataFrame([one_sample(CASES[name], seed) for seed in range(options.samples)], dtype=float)
        show(f"{CASES[name]}, {options.samples} samples", results.mean().to_frame(name).T)


if __name__ == "__main__":
    main()
