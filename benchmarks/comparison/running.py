"""Each method's replicates in each cell are computed once, and kept as a file."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.comparison.cells import METHODS, Cell, scenario

SEED, CHUNK = 1, 50


def _replicates(drawn: nj.Scenario, method: str, count: int) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nj.NmarWarning)
            study = nj.simulate(drawn, {method: METHODS[method]}, count, seed=SEED, chunk_size=CHUNK, progress=False)
    except (nj.ConvergenceError, nj.IdentificationError) as error:
        # A study does not start without one solution, so the whole cell counts as failed.
        print(error, file=sys.stderr)
        unknown = dict.fromkeys(["estimate", "se", "ci_low", "ci_high", "truth"], np.nan)
        return pd.DataFrame(unknown | {"status": "not started", "weak": False}, pd.RangeIndex(count, name="replicate"))
    draws = study.draws.loc[method, "mean"]
    if (method, "overidentification") in study.test_draws.index:
        draws = draws.assign(p_value=study.test_draws.loc[(method, "overidentification"), "p_value"])
    return draws


def run(plan: dict[Cell, dict[str, int]], folder: Path) -> pd.DataFrame:
    """Run each cell's methods for their numbers of replicates, or read them from the folder. Return a row for each."""
    folder.mkdir(parents=True, exist_ok=True)
    room, parts = max(cell.n for cell in plan), {}
    for cell, counts in plan.items():
        drawn = scenario(cell, room)
        for method, count in counts.items():
            path = folder / f"{'-'.join(map(str, (*cell, method, count, room)))}.csv"
            if not path.exists():
                began, draft = time.perf_counter(), path.with_suffix(".part")
                _replicates(drawn, method, count).to_csv(draft)
                draft.replace(path)
                print(f"{path.stem}: {time.perf_counter() - began:.1f} s", file=sys.stderr, flush=True)
            parts[*cell, method] = pd.read_csv(path, index_col="replicate")
    return pd.concat(parts, names=[*Cell._fields, "method"]).reset_index()
