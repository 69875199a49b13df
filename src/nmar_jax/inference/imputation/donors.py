"""Drawing respondents to stand in for nonrespondents.

Among units with the same covariates, the nonrespondents' law is the respondents' times the odds of nonresponse. So a
donor is drawn in proportion to its odds, from the respondents whose covariates predict the same outcome.
"""

import numpy as np

NEIGHBOURS = 10
"""About how many donors a nonrespondent chooses among, where no respondents share its prediction exactly."""


def _near(rng: np.random.Generator, mass: np.ndarray, donors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted score, the position of a donor with a score near it."""
    order = np.argsort(donors, kind="stable")
    running = np.cumsum(mass[order]) / mass.sum()
    low, high = (np.append(0.0, running)[np.searchsorted(donors[order], wanted, side)] for side in ("left", "right"))
    width = min(1.0, NEIGHBOURS * np.sum((mass / mass.sum()) ** 2))
    half = np.maximum(high - low, width) / 2
    # Reflected at both ends, so that the extreme donors keep their share.
    point = 1 - np.abs(1 - np.abs((low + high) / 2 + half * rng.uniform(-1, 1, len(wanted))))
    return order[np.minimum(np.searchsorted(running, point, "right"), len(order) - 1)]


def _matched(
    rng: np.random.Generator, mass: np.ndarray, values: np.ndarray, donors: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    root, spread = np.sqrt(mass), values.std() or 1.0
    slopes = np.linalg.lstsq(donors * root[:, None], (values - values.mean()) / spread * root)[0]
    return _near(rng, mass, np.round(donors @ slopes, 9), np.round(wanted @ slopes, 9))


def draw_donors(
    rng: np.random.Generator, mass: np.ndarray, outcome: np.ndarray, donors: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """A donor for each row of covariates in `wanted`. An outcome of integers is taken as codes of categories."""
    if outcome.dtype.kind == "f":
        return _matched(rng, mass, outcome, donors, wanted)
    # Categories have no one prediction, so each is set against all the later ones in turn.
    chosen, waiting = np.zeros(len(wanted), int), np.arange(len(wanted))
    for level in np.unique(outcome[mass > 0]):
        pool = np.flatnonzero((outcome >= level) & (mass > 0))
        chosen[waiting] = pool[_matched(rng, mass[pool], (outcome[pool] == level) * 1.0, donors[pool], wanted[waiting])]
        waiting = waiting[outcome[chosen[waiting]] != level]
    return chosen
