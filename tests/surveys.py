"""One simulated survey under each kind of design, for tests of sums that must follow any of them."""

import numpy as np
import pandas as pd

import nmar_jax as nj


def households(rows=900, levels=36, seed=0):
    """Simulate households with a large factor `area` and a small one `work`. Response depends on `y`."""
    rng = np.random.default_rng(seed)
    area, work, x = rng.permutation(rows) % levels, rng.integers(6, size=rows), rng.normal(size=rows)
    y = x + 0.3 * np.sin(area) + 0.1 * work + 0.6 * rng.normal(size=rows)
    seen = rng.random(rows) < 1 / (1 + np.exp(-1.0 + 0.4 * y))
    columns = {"area": [f"a{code:02}" for code in area], "work": pd.Categorical(work), "x": x}
    design = {"w": rng.uniform(20, 60, rows), "stratum": rng.integers(5, size=rows), "psu": rng.integers(30, size=rows)}
    return pd.DataFrame(columns | design).assign(y=np.where(seen, y, np.nan), full=y)


def _replicated(frame):
    factors = np.random.default_rng(1).choice([0.5, 1.5], (len(frame), 60))
    columns = pd.DataFrame(factors * frame.w.to_numpy()[:, None], frame.index).add_prefix("r")
    return nj.Survey(frame.join(columns), "y", weights="w", replicate_weights=list(columns), replicate_scale=1 / 15)


def _lonely(frame):
    lonely = frame.assign(psu=frame.psu.where(frame.stratum > 0, 0))
    return nj.Survey(lonely, "y", weights="w", strata="stratum", clusters="psu", single_cluster="adjust")


def with_eligibility(frame):
    """Mark some nonrespondents as ineligible in the column `inside`, and others as unknown, mostly in later strata."""
    chance = np.random.default_rng(2).random(len(frame))
    inside = np.select([frame.y.notna(), chance < 0.2, chance < 0.3 + 0.1 * frame.stratum], [1, 0, np.nan], 1)
    return frame.assign(inside=inside)


def _partly_eligible(frame):
    design = {"weights": "w", "strata": "stratum", "clusters": "psu"}
    return nj.Survey(with_eligibility(frame), "y", **design, eligible="inside", eligibility_classes="work")


def _volunteers(frame):
    reference = nj.Reference(frame.drop(columns="y"), weights="w", strata="stratum", clusters="psu")
    return nj.Survey(frame.dropna().drop(columns="w"), "y", reference=reference)


DESIGNS = {
    "simple": lambda frame: nj.Survey(frame, "y"),
    "counted": lambda frame: nj.Survey(frame.assign(n=1 + frame.psu % 3), "y", counts="n", weights="w"),
    "stratified": lambda frame: nj.Survey(frame.assign(f=0.3), "y", weights="w", strata="stratum", fpc="f"),
    "clustered": lambda frame: nj.Survey(frame, "y", weights="w", strata="stratum", clusters="psu"),
    "poisson": lambda frame: nj.Survey(frame, "y", weights="w", sampling="poisson"),
    "lonely": _lonely,
    "replicated": _replicated,
    "partly eligible": _partly_eligible,
    "volunteers": _volunteers,
}
