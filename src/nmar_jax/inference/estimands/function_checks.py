"""Two trials of a user's function on the survey's rows, for faults that would give a wrong answer in silence.

It must depend on the rows only through their weighted distribution, since counts, replicates and padding all act
through the weights. And for a linearised error, its derivative must add up to its change as the weights move. That of
a weighted quantile does not: it is zero wherever it exists.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.programs import Program
from nmar_jax.core.functionals import Values
from nmar_jax.errors import NmarError
from nmar_jax.inference.estimands.own_functions import OwnFunction

MOST_ROWS = 4096
"""A larger survey is tried on this many of its rows, unless the function is undefined on those."""

STEPS, RANDOM_PATHS = 64, 2

REACH, MOST_TILT = 14.0, 3.0
"""Over the root of the rows, the first tilts the weights far enough to move a mean by about eight standard errors."""

UNEXPLAINED = 0.02
"""The share of a function's change that its derivative may miss. Kinks, which do no harm, stay well below it."""

SAME = 1e-8

_REMEDY = (
    "Use fit.bootstrap(1000).statistic(...), with interval='percentile' if the instrument is weak. Or have a quantile "
    "estimated in a column's expression, as in columns['income < 0.6 * median(income)'], whose error is counted."
)

Weighted = tuple[tuple[np.ndarray, ...], np.ndarray]
"""Some columns, and their weights."""


class _Compared(NamedTuple):
    """A function's values on all the rows, and on three statements of one distribution that lacks some of them."""

    whole: Float[np.ndarray, " k"]
    zeroed: Float[np.ndarray, " k"]
    faint: Float[np.ndarray, " k"]
    """With negligible weights in place of the zeros."""
    restated: Float[np.ndarray, " k"]


def _compare(
    function: OwnFunction, columns: Values, weights: Float[Array, "3 n"], restated: tuple[Values, Array]
) -> Array:
    return jnp.vstack([jax.vmap(function, (None, 0))(columns, weights), function(*restated)])


def _follow(
    function: OwnFunction, columns: Values, weights: Array, tilts: Float[Array, "paths n"]
) -> tuple[Array, ...]:
    """Return the function and its slope at points along each path of the weights, and its gradient."""

    def along(tilt: Array) -> tuple[Array, Array]:
        def at(distance: Array) -> Array:
            return function(columns, weights * jnp.exp(distance * tilt))

        return jax.vmap(lambda point: jax.jvp(at, (point,), (jnp.ones(()),)))(jnp.linspace(-1.0, 1.0, STEPS + 1))

    return *jax.lax.map(along, tilts), jax.grad(lambda at: function(columns, at).sum())(weights)


_compared, _followed = Program(_compare, static=(0,)), Program(_follow, static=(0,))


def _padded(columns: np.ndarray, weights: np.ndarray, rows: int) -> Weighted:
    return tuple(pad(column, rows, column[-1]) for column in columns), pad(weights, rows)


def _compared_on(function: OwnFunction, columns: np.ndarray, weights: np.ndarray, is_sorted: bool) -> _Compared:
    """Drop some rows, the extreme ones among them, by zero weights. Then remove them, and split the others in two."""
    rng = np.random.default_rng(0)
    rows = _room(len(weights))
    kept = rng.random(len(weights)) < 0.8
    kept[columns.argmin(axis=1)] = kept[columns.argmax(axis=1)] = False
    kept[len(kept) // 2] = True
    twice = np.repeat(np.flatnonzero(kept), 2)
    halves = weights[twice] * np.resize([0.3, 0.7], len(twice))
    order = np.arange(len(twice)) if is_sorted else rng.permutation(len(twice))
    restated = _padded(columns[:, twice[order]], halves[order], 2 * rows)
    versions = np.stack([pad(weights * np.where(kept, 1.0, rest), rows) for rest in (1.0, 0.0, 1e-30)])
    return _Compared(*np.asarray(_compared(function, _padded(columns, weights, rows)[0], versions, restated)))


def _room(rows: int) -> int:
    return max(1024, 2 ** (rows - 1).bit_length())


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    return not np.allclose(one, other, rtol=SAME, atol=1e-12, equal_nan=True)


def _why_no_derivative(function: OwnFunction, columns: np.ndarray, weights: np.ndarray, tilt: float) -> str | None:
    """Tilt the weights toward each column's high values, and at random, and compare the changes with the slopes."""
    count, rows = len(weights), _room(len(weights))
    ranks = (columns.argsort(axis=1).argsort(axis=1) + 0.5) / count
    shares = np.vstack([ranks, np.random.default_rng(1).random((RANDOM_PATHS, count))])
    tilts = pad(tilt * (2 * shares.T - 1), rows).T
    try:
        values, slopes, gradient = jax.device_get(_followed(function, *_padded(columns, weights, rows), tilts))
    except (ValueError, TypeError, NotImplementedError) as error:
        return f"cannot be differentiated by JAX ({str(error).partition('.')[0]})"
    if not np.isfinite(gradient[:count]).all() or not np.isfinite(slopes).all():
        return "has a derivative that is not finite, as when jnp.where hides a log of zero"
    changes = np.diff(values, axis=1)
    explained = (slopes[:, 1:] + slopes[:, :-1]) / STEPS
    missed, moved = (np.abs(part).sum(axis=1).max(axis=0) for part in (changes - explained, changes))
    if np.all(missed <= UNEXPLAINED * moved + SAME * np.abs(values[0, 0]) + 1e-12):
        return None
    return (
        "jumps as the weights move, as a weighted quantile does, or a comparison with an estimate, or a ratio at a pole"
    )


def try_function(
    function: OwnFunction, columns: Float[np.ndarray, "c n"], weights: np.ndarray, fewest: int, is_sorted: bool
) -> str | None:
    """Refuse a function that is none of a distribution, and return the message if it has no linearised error.

    `fewest` is the number of rows in the smallest domain, where the estimate can stray farthest.
    """
    order = np.argsort(columns[0], kind="stable") if is_sorted else np.arange(len(weights))
    rng = np.random.default_rng(2)
    # With equal weights, a quantile can fall exactly on a step, where rounding decides it.
    columns, weights = columns[:, order], weights[order] * rng.uniform(0.95, 1.05, len(weights))
    for size in dict.fromkeys([min(MOST_ROWS, len(weights)), len(weights)]):
        rows = np.sort(rng.choice(len(weights), size, replace=False))
        tried = columns[:, rows], weights[rows] * len(weights) / size
        found = _compared_on(function, *tried, is_sorted)
        if np.isfinite(found.whole).all():
            break
    else:
        raise NmarError(
            f"{function.name} is not finite on the respondents. Look for a division by zero, or the log or root of a "
            "value that is not positive. Rows of weight zero must do no harm."
        )
    if _differ(found.zeroed, found.restated):
        raise NmarError(
            f"{function.name} changes when rows are reordered, split in two or given no weight, so it describes the "
            "file and not the population. Use the rows only through weighted sums and weighted ranks: not len(), an "
            "unweighted mean, squared weights, or interpolation between rows. For sorted rows, pass sort_by=."
        )
    if _differ(found.zeroed, found.faint):
        cause: str | None = "jumps when a row's weight reaches zero, as a maximum does"
    else:
        cause = _why_no_derivative(function, *tried, min(REACH / np.sqrt(min(fewest, size)), MOST_TILT))
    return cause and f"{function.name} {cause}. So it has no linearised error, and no jackknife. {_REMEDY}"
