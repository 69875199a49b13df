"""The simulated survey of `benchmarks.speed.agency`, and its bootstrap as a plain NumPy script that imports no JAX.

It sums by level with `bincount`, skips the rows that a resample lacks, and takes Newton's steps from the fit.
"""

import json
import sys
import time

import numpy as np
import pandas as pd

CLUSTERS, CELLS, OCCUPATIONS = 20, 8, 20
"""Clusters and cells are per region."""


def households(rows: int, levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    cell, size, past = rng.integers(levels, size=rows), rng.integers(1, 6, rows), rng.normal(size=rows)
    y = 0.1 * size + 0.6 * past + 0.6 * rng.normal(size=rows)
    responds = rng.random(rows) < 1 / (1 + np.exp(0.5 * y - 1.4))
    design = {"region": cell // CELLS, "psu": rng.integers(CLUSTERS, size=rows), "w": rng.uniform(50, 150, rows)}
    factors = {"cell": pd.Categorical(cell), "work": pd.Categorical(rng.integers(OCCUPATIONS, size=rows))}
    return pd.DataFrame(design | factors).assign(size=size, past=past, y=np.where(responds, y, np.nan))


def solve(columns: dict[str, np.ndarray], weight: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the parameters and the mean. They are the response's, then the multipliers of numbers, cells and work."""
    levels = len(params) - 5 - OCCUPATIONS
    share = weight / weight.sum()
    by_level = np.bincount(columns["cell"], share, levels), np.bincount(columns["work"], share, OCCUPATIONS)
    means = np.concatenate([[0, 0, 0, share @ columns["size"], share @ columns["past"]], *by_level])
    kept = np.flatnonzero((weight > 0) & ~np.isnan(columns["y"]))
    share, size, past, y, cell, work = (part[kept] for part in (share, *columns.values()))
    response, numbers, pair = np.stack([np.ones(len(y)), size, y]), np.stack([size, past]), cell * OCCUPATIONS + work

    def totals(values: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [numbers @ values, np.bincount(cell, values, levels), np.bincount(work, values, OCCUPATIONS)]
        )

    for _ in range(50):
        odds = np.exp(-params[:3] @ response)
        tilt = params[3:5] @ numbers + params[5:-OCCUPATIONS][cell] + params[-OCCUPATIONS:][work]
        inverse, level = 1 / (1 + tilt * (1 + odds)), 1 + params @ means
        final, moved = share * (1 + odds) * inverse, tilt * odds * inverse
        gradient = np.append(-response @ (share * moved), totals(final)) - means / level
        bend = -final * (1 + odds) * inverse
        lower = np.zeros((len(params), len(params)))
        lower[:3, :3] = (response * share * moved * (1 - moved)) @ response.T
        lower[3:, :3] = np.column_stack([totals(-share * odds * inverse**2 * term) for term in response])
        lower[3:, 3:5] = np.column_stack([totals(bend * number) for number in numbers])
        table = np.bincount(pair, bend, levels * OCCUPATIONS).reshape(levels, -1)
        lower[5:, 5:] = np.diag(np.append(table.sum(axis=1), table.sum(axis=0)))
        lower[-OCCUPATIONS:, 5:-OCCUPATIONS] = table.T
        hessian = np.tril(lower) + np.tril(lower, -1).T + np.outer(means, means) / level**2
        # The last occupation repeats the cells.
        step = np.append(np.linalg.solve(hessian[:-1, :-1], -gradient[:-1]), 0.0)
        params = params + step
        if np.abs(step).max() < 1e-6:
            break
    odds = np.exp(-params[:3] @ response)
    tilt = params[3:5] @ numbers + params[5:-OCCUPATIONS][cell] + params[-OCCUPATIONS:][work]
    final = share * (1 + odds) / (1 + tilt * (1 + odds))
    return params, final @ y / final.sum()


def main(rows: int, levels: int, count: int) -> None:
    frame, rng = households(rows, levels), np.random.default_rng(1)
    columns = {name: frame[name].to_numpy(float) for name in ("size", "past", "y")}
    columns |= {name: frame[name].cat.codes.to_numpy(int) for name in ("cell", "work")}
    weight, cluster = frame["w"].to_numpy(), (frame["region"] * CLUSTERS + frame["psu"]).to_numpy()
    params, mean = solve(columns, weight, np.append([1.4, 0, -0.5], np.zeros(2 + levels + OCCUPATIONS)))
    began, draws = time.perf_counter(), []
    for _ in range(count):
        times = rng.multinomial(CLUSTERS - 1, np.full(CLUSTERS, 1 / CLUSTERS), levels // CELLS).ravel()
        draws.append(solve(columns, weight * times[cluster], params)[1])
    each = 1e3 * (time.perf_counter() - began) / count
    print(json.dumps({"mean": mean, "se": np.std(draws, ddof=1), "replicate, ms": each}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
