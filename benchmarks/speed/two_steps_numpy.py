"""The job of `benchmarks.speed.two_steps` as a plain NumPy script that imports no JAX.

It solves the response model by Newton's method from the fit, and rakes by iterative proportional fitting.
"""

import json
import sys
import time

import numpy as np

from benchmarks.speed.agency_numpy import CELLS, CLUSTERS, households

TOLERANCE = 1e-8


def main(rows: int, levels: int, count: int) -> None:
    frame, rng = households(rows, levels), np.random.default_rng(1)
    seen, cluster = frame["y"].notna().to_numpy(), (frame["region"] * CLUSTERS + frame["psu"]).to_numpy()
    everyone = np.stack([np.ones(rows), frame["size"], frame["past"]])
    y, auxiliaries = frame["y"].to_numpy()[seen], np.ascontiguousarray(everyone[:, seen])
    response = np.vstack([auxiliaries[:2], y])
    margins = [frame[name].cat.codes.to_numpy(int) for name in ("cell", "work")]
    own_margins = [codes[seen] for codes in margins]

    def solve(design: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, float]:
        responded = design[seen]
        lacking = everyone @ design - auxiliaries @ responded
        step = np.inf
        while np.max(np.abs(step)) > TOLERANCE:
            odds = responded * np.exp(-gamma @ response)
            step = np.linalg.solve((auxiliaries * odds) @ response.T, auxiliaries @ odds - lacking)
            gamma = gamma + step
        weights = responded * (1 + np.exp(-gamma @ response))
        totals, change = [np.bincount(codes, design) for codes in margins], np.inf
        while change > TOLERANCE:
            change = 0.0
            for codes, total in zip(own_margins, totals, strict=True):
                factors = total / np.bincount(codes, weights)
                weights *= factors[codes]
                change = max(change, np.abs(factors - 1).max())
        return gamma, weights @ y / weights.sum()

    design = frame["w"].to_numpy()
    gamma, mean = solve(design, np.array([1.0, 0.0, 0.0]))
    began, draws = time.perf_counter(), []
    for _ in range(count):
        times = rng.multinomial(CLUSTERS - 1, np.full(CLUSTERS, 1 / CLUSTERS), levels // CELLS).ravel()
        draws.append(solve(design * (times * CLUSTERS / (CLUSTERS - 1))[cluster], gamma)[1])
    each = 1e3 * (time.perf_counter() - began) / count
    print(json.dumps({"mean": mean, "se": np.std(draws, ddof=1), "replicate, ms": each}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
