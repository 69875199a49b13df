"""Random sampling designs, and their variances written out in plain NumPy."""

import numpy as np
import pandas as pd


def random_design(seed, *, lone=False):
    """A shuffled frame and the arguments of its `Survey`. Labels start again inside every stratum and unit."""
    rng = np.random.default_rng(seed)
    depth, is_poisson = 1 + seed % 3, seed % 4 == 3

    def units(position):
        if position == depth:
            return [{}] * rng.integers(1, 3)
        sampled = rng.integers(1 if lone else 2, 5)
        size = sampled + rng.choice([0, 1, 3, 20])
        rows = []
        for unit in range(sampled):
            fpc = size if seed % 2 else sampled / size
            if is_poisson and not position:
                fpc = rng.uniform(0.1, 1)
            rows += [{f"unit{position}": unit, f"fpc{position}": fpc} | row for row in units(position + 1)]
        return rows

    frame = pd.DataFrame([{"stratum": stratum} | row for stratum in range(rng.integers(3, 6)) for row in units(0)])
    frame = frame.sample(frac=1, random_state=seed).reset_index(drop=True)
    rows, first = len(frame), frame["stratum"] * 10 + frame["unit0"]
    weightless = (rng.random(rows) < 0.1) | (first == 11) | ((frame["stratum"] == 2) & (seed % 5 == 0))
    chance = frame.filter(like="fpc").pipe(lambda fpc: fractions(frame, list(fpc), is_poisson))
    frame = frame.assign(
        w=np.where(weightless, 0.0, rng.uniform(0.9, 1.1, rows) / chance),
        y=np.where(rng.random(rows) < 0.8, 10 + np.sin(first) + rng.normal(size=rows), np.nan),
        domain=np.where(frame["stratum"] < 2, rng.choice(["a", "b"], rows), "c"),
    )
    design = {"weights": "w", "strata": "stratum", "stages": [f"unit{position}" for position in range(depth)]}
    design |= {"fpc": [f"fpc{position}" for position in range(depth)], "sampling": "poisson" if is_poisson else "fixed"}
    return frame, design | ({"single_cluster": "adjust"} if lone else {})


def fractions(frame, fpc, is_poisson):
    """Per row: the product of the stages' sampling fractions."""
    chance, keys = np.ones(len(frame)), ["stratum"]
    for position, name in enumerate(fpc):
        sampled = frame.groupby(keys)[f"unit{position}"].transform("nunique")
        chance *= frame[name] if frame[name].max() <= 1 or (is_poisson and not position) else sampled / frame[name]
        keys.append(f"unit{position}")
    return chance


def total_variance(frame, design, values):
    """The covariance of the totals of `values`, which has a row for each of the frame's, by recursion over stages."""
    values, stages = np.reshape(values, (len(frame), -1)), design["stages"]
    columns = {name: frame[name].to_numpy() for name in ("stratum", *stages, *design["fpc"])}

    def within(rows, position):
        parts = [rows[columns[stages[position]][rows] == unit] for unit in set(columns[stages[position]][rows])]
        totals, n = np.array([values[part].sum(axis=0) for part in parts]), len(parts)
        fpc = columns[design["fpc"][position]]
        chances = np.array([fpc[part[0]] if fpc.max() <= 1 else n / fpc[part[0]] for part in parts])
        if design["sampling"] == "poisson" and not position:
            found = (totals.T * (1 - chances)) @ totals
        elif n == 1:
            deviation = totals - values.sum(axis=0) / len(frame[["stratum", *stages[: position + 1]]].drop_duplicates())
            found = (1 - chances[0]) * deviation.T @ deviation
        else:
            deviations = totals - totals.mean(axis=0)
            found = (1 - chances[0]) * n / (n - 1) * deviations.T @ deviations
        if position + 1 < len(stages):
            found = found + sum(
                chance * within(part, position + 1) for chance, part in zip(chances, parts, strict=True)
            )
        return found

    return sum(within(np.flatnonzero(columns["stratum"] == stratum), 0) for stratum in set(columns["stratum"]))


def degf(frame):
    """First-stage units less strata, among the rows with a weight."""
    weighted = frame[frame["w"] > 0]
    return len(weighted[["stratum", "unit0"]].drop_duplicates()) - weighted["stratum"].nunique()
