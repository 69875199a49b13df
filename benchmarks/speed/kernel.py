"""Time a study's replicate of RespondentsEL with smoothed weights, beside the least that its kernel could take.

The design is that of Pfeffermann, Preminger and Sikov. Every replicate cross-validates its own bandwidths.
"""

from dataclasses import replace
from functools import partial

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, least_seconds, one_core, report
from benchmarks.speed.floor import Work, floor_seconds
from nmar_jax.core.sums.gridding import WINDOW

MODEL = nj.RespondentsEL(response="x + y", auxiliary="c0 + c1 + c2 + c3 + c4 + c5", gamma="calibration")

PASSES = 17
"""A typical number of steps in the search for the bandwidths. The floors leave out the smoothing that follows it."""

PRODUCTS = 2 + 6
"""At each node a point adds two columns, and reads their sums and the sums' derivatives by two bandwidths."""


def per_replicate(model: nj.RespondentsEL, scenario: nj.scenarios.InformativeSampling, count: int) -> float:
    """Time a warm study, which includes its pilot fit."""
    study = partial(nj.simulate, scenario, {"model": model}, count, seed=5, progress=False)
    study()
    return least_seconds(study, 3) / count


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 3500, 14_000])
    args = parser.parse_args()
    describe_machine()
    for n in args.sizes:
        scenario = nj.scenarios.InformativeSampling(population_size=n * 20 // 7, n=n)
        rows = len(scenario.sample(seed=1).data)
        nodes, pairs = PASSES * rows * WINDOW, PASSES * rows**2 // 2
        everywhere = per_replicate(MODEL, scenario, args.replicates)
        with one_core() as pinned:
            smoothed = per_replicate(MODEL, scenario, args.replicates)
            unsmoothed = per_replicate(replace(MODEL, sampling="weights"), scenario, args.replicates)
            on_grid, on_pairs = (floor_seconds(Work(0, count, PRODUCTS * count)) for count in (nodes, pairs))
        results = {
            "per replicate, warm": f"{1e3 * everywhere:.1f} ms",
            "on one core" if pinned else "again": f"{1e3 * smoothed:.1f} ms",
            "the same with sampling='weights'": f"{1e3 * unsmoothed:.1f} ms",
            "floor of sums over all pairs": f"{1e3 * on_pairs:.1f} ms",
            "floor of sums on the grid; the kernel's distance from it": (
                f"{1e3 * on_grid:.1f} ms; {(smoothed - unsmoothed) / on_grid:.1f}x"
            ),
        }
        report(f"{rows:,} respondents", results)


if __name__ == "__main__":
    main()
