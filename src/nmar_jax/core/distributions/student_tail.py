"""The tail of Student's t law, with two derivatives by df, which JAX's incomplete beta function lacks.

The density's kernel is (1 + x^2 / df) ^ -((df + 1) / 2). Its integral beyond x is the kernel times 1 + x^2 / df times

    A = the integral over s > 0 of exp(-s) / sqrt(x^2 + q),    q = df (1 - exp(-2 s / df)).

A is tabulated once, as a polynomial in x whose coefficients are series in df. All rows share one df, so each costs
only the polynomial. From df = 0.3 on, the tail's log is accurate to about 1e-12.
"""

from functools import cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import gammainc

X_TERMS, DF_TERMS, DF_PIVOT = 32, 32, 4.0
"""The series in df are Chebyshev's, in (df - pivot) / (df + pivot)."""

Triple = tuple[Array, Array, Array]
Degrees = TypeVar("Degrees", Array, np.ndarray)


def _pivot(df: Degrees) -> Degrees:
    """Return the pivot for which (x - pivot) / (x + pivot) maps x > 0 to (-1, 1), and the kernel's poles far away."""
    return 4 * (df / (df + 12)) ** 0.5


def _scaled(x: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return A and the first two derivatives of its log by df, times factors that keep them bounded."""
    # Equal steps in log s resolve every scale of x, and nothing here cancels.
    s = np.exp(np.arange(-320, 18) / 4)
    df_along = df[..., None]
    y = 2 * s / df_along
    inverse = 1 / (x[..., None] ** 2 - df_along * np.expm1(-y))
    mass = s / 4 * np.exp(-s) * np.sqrt(inverse)
    rise = gammainc(2, y) * inverse
    whole = mass.sum(axis=-1)
    score = -np.sum(mass * rise, axis=-1) / (2 * whole)
    bend = np.sum(mass * (1.5 * rise**2 + y**2 * np.exp(-y) / df_along * inverse), axis=-1) / (2 * whole) - score**2
    return np.stack([whole * (x + _pivot(df)), score * df * (df + 1), bend * df**2 * (df + 1)], axis=-1)


@cache
def _table() -> np.ndarray:
    """Return the series in df of `_scaled` at x = 0, and then of its coefficients of each power of the mapped x."""
    by_df, by_x = chebyshev.chebpts1(DF_TERMS), chebyshev.chebpts1(X_TERMS)
    df = DF_PIVOT * (1 + by_df[:, None]) / (1 - by_df[:, None])
    mapped = np.append(-1.0, by_x)
    values = _scaled(_pivot(df) * (1 + mapped) / (1 - mapped), df)
    table = np.einsum("kd,dxv->kxv", np.linalg.inv(chebyshev.chebvander(by_df, DF_TERMS - 1)), values)
    # One matrix from the values to the powers would lose most digits.
    series = np.linalg.solve(chebyshev.chebvander(by_x, X_TERMS - 1), table[:, 1:])
    to_powers = [np.pad(chebyshev.cheb2poly(unit), (0, X_TERMS))[:X_TERMS] for unit in np.eye(X_TERMS)]
    return np.concatenate([table[:, :1], np.transpose(to_powers) @ series], axis=1)


@jax.jit
def _coefficients(df: Array) -> Array:
    terms = jnp.cos(2 * np.arange(DF_TERMS) * jnp.arctan(jnp.sqrt(DF_PIVOT / df)))
    # This is a copy, since JAX would reuse an array that it had rounded to 32 bits.
    return jnp.tensordot(terms, _table().copy(), 1)


def _unscaled(scaled: Array, x: Array | float, df: Array) -> Triple:
    factor = 1 / (df * (df + 1))
    return jnp.log(scaled[0] / (x + _pivot(df))), scaled[1] * factor, scaled[2] * factor / df


@jax.jit
def log_half(df: Array) -> Triple:
    """Return the log of the kernel's integral beyond zero, and its first two derivatives by df."""
    return _unscaled(_coefficients(df)[0], 0.0, df)


@jax.jit
def log_tail(x: Array, df: Array) -> Triple:
    """Return the log of the kernel's integral beyond x >= 0, and its first two derivatives by df."""
    powers = _coefficients(df).reshape(-1, 3, *[1] * jnp.ndim(x))
    scaled = powers[-1]
    mapped = ((x - _pivot(df)) / (x + _pivot(df)))[None]
    for row in range(X_TERMS - 1, 0, -1):
        scaled = scaled * mapped + powers[row]
    value, score, bend = _unscaled(scaled, x, df)
    height = jnp.log1p(x**2 / df)
    share = x**2 / (df + x**2)
    return (
        value + (1 - df) / 2 * height,
        score + ((df - 1) / df * share - height) / 2,
        bend + share * (2 + (df - 1) * share) / (2 * df**2),
    )
