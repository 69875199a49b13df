"""How long a replicate of the bounds' bootstrap takes, against a loop of R's glm and a sort.

python -m benchmarks.speed.bounds
"""

import tempfile
from functools import partial
from pathlib import Path

import nmar_jax as nj
from benchmarks.harness import (
    arguments,
    describe_machine,
    finish_r,
    has_r_package,
    least_seconds,
    report,
    seconds,
    simulated,
    start_r,
)

RATIO, GRID, TARGET = 2.0, [1 + step / 5 for step in range(20)], 50


def interval(fit: nj.Fit, odds_ratio: float | list[float], replicates: int) -> object:
    return fit.bounds(odds_ratio, replicates=replicates, seed=1).ci


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 2000, 10_000])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--peer-replicates", type=int, default=200)
    options = parser.parse_args()
    describe_machine()
    has_peer, count = has_r_package("stats"), options.replicates
    for rows in options.rows:
        frame = simulated(rows, 3)
        fit = nj.fit(nj.MarWeighting(response="x1 + x2 + x3"), nj.Survey(frame, "y"))
        first = seconds(partial(interval, fit, RATIO, count))
        one, grid = (least_seconds(partial(interval, fit, ratio, count)) / count for ratio in (RATIO, GRID))
        lines = {
            "the first interval, compiling included": f"{first:.2f} s",
            "per replicate": f"{1e3 * one:.4f} ms",
            f"per replicate, for {len(GRID)} ratios at once": f"{1e3 * grid:.4f} ms",
        }
        if has_peer:
            with tempfile.TemporaryDirectory() as folder:
                frame.to_csv(file := Path(folder) / "survey.csv", index=False)
                peer = finish_r(start_r("bounds.R", file, options.peer_replicates, RATIO))
            ours = fit.bounds(RATIO)
            gap = max(abs(ours.lower - peer["lower"]), abs(ours.upper - peer["upper"]))
            lines["R, per replicate, on one core"] = f"{1e3 * peer['per_replicate']:.3f} ms"
            lines[f"times faster than R (the target is {TARGET})"] = f"{peer['per_replicate'] / one:.0f}"
            lines["largest difference from R's bounds"] = f"{gap:.1e}"
        report(f"{rows:,} rows, {count:,} replicates", lines)


if __name__ == "__main__":
    main()
