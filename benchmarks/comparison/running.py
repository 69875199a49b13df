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
THINNED = {"PseudoLikelihood": 4}
"""This method's work grows with the square of the rows, so it gets only the first quarter of the replicates."""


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


def run(cells: list[Cell], methods: list[str], replicates: int, folder: Path) -> pd.DataFrame:
    """Return one row per cell, method and replicate. What the folder holds already is read from there."""
    folder.mkdir(parents=True, exist_ok=True)
    room, parts = max(cell.n for cell in cells), {}
    for cell in cells:
        drawn = scenario(cell, room)
        for method in methods:
            count = max(replicates // THINNED.get(method, 1), 2)
            path = folder / f"{'-'.join(map(str, (*cell, method, count, room)))}.csv"
            if not path.exists():
                began, draft = time.perf_counter(), path.with_suffix(".part")
                _replicates(drawn, method, count).to_csv(draft)
                draft.replace(path)
                print(f"{path.stem}: {time.perf_counter() - began:.1f} s", file=sys.stderr, flush=True)
            parts[*cell, method] = pd.read_csv(path, index_col="replicate")
    return pd.concat(parts, names=[*Cell._fields, "method"]).reset_index()
