"""How often each kind of 95% bootstrap interval covers the mean of a skewed outcome, in small simulated surveys.

python -m benchmarks.coverage.bootstrap_intervals [--samples 1000] [--replicates 499]
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, show

UNITS, CLUSTER_SIZE, TRUE_MEAN = 240, 6, np.exp(0.5)
KINDS = ("normal", "percentile", "bca", "studentised")
MODEL = nj.Calibration(response="log(y)", auxiliary="z")
DESIGNS = {
    "240 units": {},
    "40 clusters": {"clusters": "psu"},
    "20 strata of 2 clusters": {"strata": "pair", "clusters": "psu"},
}


def survey(seed: int, design: dict[str, str]) -> nj.Survey:
    """The outcome is standard lognormal. In clusters, half of its log's variance is between them."""
    rng, psu = np.random.default_rng(seed), np.arange(UNITS) // CLUSTER_SIZE
    own, shared, noise = rng.normal(size=(3, UNITS))
    log = (own + shared[psu]) / np.sqrt(2) if design else own
    y = np.where(rng.random(UNITS) < expit(0.8 - 0.4 * log), np.exp(log), np.nan)
    return nj.Survey(pd.DataFrame({"y": y, "z": log + 0.5 * noise, "psu": psu, "pair": psu // 2}), "y", **design)


def intervals(seed: int, design: dict[str, str], count: int) -> list[tuple[float, float]]:
    """A fit that fails has intervals of NaN, which count as misses."""
    try:
        replicates = nj.fit(MODEL, survey(seed, design)).bootstrap(count, seed=seed, progress=False)
    except nj.NmarError:
        return [(np.nan, np.nan)] * len(KINDS)
    return [replicates.mean(interval=kind).ci for kind in KINDS]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=499)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nj.NmarWarning)
    for name, design in DESIGNS.items():
        low, high = np.transpose([intervals(seed, design, options.replicates) for seed in range(options.samples)])
        shares = {"covers": (low <= TRUE_MEAN) & (high >= TRUE_MEAN), "too low": high < TRUE_MEAN}
        table = pd.DataFrame({label: 100 * hits.mean(axis=1) for label, hits in shares.items()}, KINDS)
        show(name, table.assign(median_length=np.nanmedian(high - low, axis=1)), digits=2)
    error = 100 * np.sqrt(0.0475 / options.samples)
    print(f"Per cent of {options.samples:,} samples; the Monte Carlo error is {error:.1f}.")


if __name__ == "__main__":
    main()
