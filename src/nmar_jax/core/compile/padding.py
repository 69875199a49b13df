"""Padding arrays to a few sizes, so that a new data set rarely needs a new compilation."""

import math
import threading
from collections.abc import Hashable
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from nmar_jax.core.compile.pytrees import Tree


class Slack(NamedTuple):
    """How much padding to accept."""

    headroom: float
    """A new size leaves at least this share of room for larger data sets."""
    reuse: float
    """A size already in use serves data sets down to this many times smaller."""
    least: int
    chance: float = 3.0
    """How many standard deviations of a count to leave room for."""
    steps: int = 4
    """How many sizes there are per doubling."""


GENEROUS = Slack(headroom=0.25, reuse=3.0, least=1024)
"""For programs that run once, where compiling costs far more than padding."""

SPARING = Slack(headroom=0.03, reuse=3.0, least=1024, steps=16)
"""For such programs from `MANY_ROWS` on, where padding would cost every run a noticeable time."""

PAIRWISE = Slack(headroom=0.1, reuse=1.5, least=256)
"""For programs that run once and whose work grows with the square of the rows."""

TIGHT = Slack(headroom=0.03, reuse=1.35, least=64)
"""For programs that run once per replicate."""

SNUG = Slack(headroom=0.0, reuse=1.12, least=64, chance=0.5, steps=16)
"""For a run of replicates so long that a tenth of its time matters more than another compilation."""

MANY_ROWS, MANY_REPLICATES = 10_000, 500


def slack_for_fit(rows: int, *, pairwise: bool) -> Slack:
    return PAIRWISE if pairwise else SPARING if rows >= MANY_ROWS else GENEROUS


def slack_for(replicates: int) -> Slack:
    return SNUG if replicates >= MANY_REPLICATES else TIGHT


MOST_REMEMBERED = 1024
"""How many programs' sizes are kept. A program may hold a user's function, with all that it closes over."""

_in_use: dict[Hashable, list[tuple[int, ...]]] = {}
_lock = threading.Lock()


def _rounded_up(size: int, slack: Slack) -> int:
    wanted = max(size * (1 + slack.headroom) + slack.chance * math.sqrt(size), slack.least)
    grain = 2 ** int(math.log2(wanted)) // slack.steps
    return math.ceil(wanted / grain) * grain


def padded_sizes(program: Hashable, sizes: tuple[int, ...], slack: Slack) -> tuple[int, ...]:
    """Choose sizes to pad to, preferring those that `program` has run at: a fixed ladder would part neighbours."""
    fresh = tuple(_rounded_up(size, slack) for size in sizes)
    with _lock:
        known = _in_use[program, slack, len(sizes)] = _in_use.pop((program, slack, len(sizes)), [])
        if len(_in_use) > MOST_REMEMBERED:
            del _in_use[next(iter(_in_use))]
        for used in known:
            if all(size <= old <= slack.reuse * new for size, old, new in zip(sizes, used, fresh, strict=True)):
                return used
        known.append(fresh)
    return fresh


def signature(template: object) -> Hashable:
    """Return a key for all that a template's compiled program depends on, apart from the numbers of rows."""
    leaves, structure = jax.tree.flatten(template)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def pad(array: ArrayLike, rows: int, fill: float | None = 0) -> np.ndarray:
    """Lengthen the first axis with `fill`, or with copies of the first row if that is None."""
    array = np.asarray(array)
    padded = np.empty((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[0] if fill is None else fill
    return padded


def pad_all(tree: Tree, rows: int) -> Tree:
    """Lengthen every array of a pytree with zeros."""
    return jax.tree.map(lambda part: pad(part, rows), tree)


def resized(values: jax.Array, size: int, xp: ModuleType = jax.numpy) -> jax.Array:
    """Cut or lengthen a vector that is padded with zeros, so that it has `size` entries."""
    return xp.pad(values[:size], (0, max(size - len(values), 0)))


def power_of_two(at_most: int) -> int:
    return 2 ** (max(at_most, 1).bit_length() - 1)
