"""Student's t law, with derivatives by its degrees of freedom, which all of an array's entries share."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from nmar_jax.core.distributions.families import Continuous
from nmar_jax.core.distributions.student_tail import log_half, log_tail

TABLE_SIZE, TABLE_REACH = 4096, 6.0

Pair = tuple[Array, Array]


def _log_kernel(x: Array, df: Array) -> Array:
    return -(df + 1) / 2 * jnp.log1p(x**2 / df)


def _kernel_score(x: Array, df: Array) -> Array:
    """Return the derivative of the kernel's log by df."""
    return ((df + 1) / df * x**2 / (df + x**2) - jnp.log1p(x**2 / df)) / 2


@jax.custom_jvp
def _log_tail(x: Array, df: Array) -> Pair:
    """Return the log of the kernel's integral beyond x, which is not negative, and its derivative by df."""
    return log_tail(x, df)[:2]


@_log_tail.defjvp
def _log_tail_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    x, df = primals
    dx, ddf = tangents
    value, score, bend = log_tail(x, df)
    by_x = -jnp.exp(_log_kernel(x, df) - value)
    return (value, score), (by_x * dx + score * ddf, by_x * (_kernel_score(x, df) - score) * dx + bend * ddf)


@jax.custom_jvp
def _log_constant(df: Array) -> Pair:
    """Return the log of the kernel's whole integral, and its derivative."""
    half, score, _ = log_half(df)
    return half + math.log(2), score


@_log_constant.defjvp
def _log_constant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    _, score, bend = log_half(*primals)
    return _log_constant(*primals), (score * tangents[0], bend * tangents[0])


def log_density(x: Array, df: Array) -> Array:
    return _log_kernel(x, df) - _log_constant(df)[0]


def density_scores(x: Array, df: Array) -> Pair:
    """Return the derivatives of `log_density` by x and by df."""
    return -(df + 1) * x / (df + x**2), _kernel_score(x, df) - _log_constant(df)[1]


def _smaller_tail(x: Array, df: Array) -> Pair:
    """Return the log of the smaller tail, and its derivative by df."""
    # `where` rather than `abs`, whose derivative at zero belongs to neither branch of the callers.
    tail, score = _log_tail(jnp.where(x > 0, x, -x), df)
    whole, whole_score = _log_constant(df)
    return tail - whole, score - whole_score


def log_cdf(x: Array, df: Array) -> Array:
    tail = _smaller_tail(x, df)[0]
    return jnp.where(x > 0, jnp.log1p(-jnp.exp(tail)), tail)


def tabulated_log_cdf(x: Array, df: Array) -> Array:
    """Return `log_cdf` by interpolation, with an error of about 1e-6 in the probability. It is quicker for many x."""
    table = log_cdf(jnp.sinh(jnp.linspace(-TABLE_REACH, TABLE_REACH, TABLE_SIZE + 1)), df)
    place = (jnp.arcsinh(x) / TABLE_REACH + 1) * TABLE_SIZE / 2
    below = jnp.clip(place.astype(int), 0, TABLE_SIZE - 1)
    return jnp.minimum(table[below] + (place - below) * jnp.diff(table)[below], 0.0)


def cdf_scores(x: Array, df: Array) -> Pair:
    """Return the derivatives of `log_cdf` by x and by df."""
    tail, score = _smaller_tail(x, df)
    odds = jnp.where(x > 0, 1 / jnp.expm1(-jnp.maximum(tail, -300.0)), 1.0)
    return odds * jnp.exp(log_density(x, df) - tail), jnp.where(x > 0, -odds, odds) * score


@dataclass(frozen=True)
class Student(Continuous):
    """The t law about an index, with the log of its scale as `extra`.

    Its normal score is the signed root of df log(1 + t^2 / df).
    """

    df: Array
    support, ancillary = "finite", "sigma"

    def admits(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values)

    def loss(self, index: Array, value: Array | np.ndarray) -> Array:
        return -_log_kernel(index - value, self.df)

    def log_density(self, value: Array, index: Array, extra: Array) -> Array:
        return log_density((value - index) * jnp.exp(-extra), self.df) - extra

    def place(self, score: Array, index: Array, extra: Array) -> Pair:
        # Atoms must hold still, since their weights alone carry derivatives.
        exponent = jnp.clip(score**2 / jax.lax.stop_gradient(self.df), 1e-30, 300.0)
        residual = score * jnp.sqrt(jnp.expm1(exponent) / exponent)
        return index + jnp.exp(extra) * residual, jnp.sqrt(exponent / -jnp.expm1(-exponent))

    def score(self, value: Array, index: Array, extra: Array) -> Array:
        residual = (value - index) * jnp.exp(-extra)
        return jnp.sign(residual) * jnp.sqrt(self.df * jnp.log1p(residual**2 / self.df))

    def quantile(self, share: Array) -> Array:
        """Return the standard law's quantiles, by correcting a normal score, which is already near their probit."""
        target = ndtri(jnp.clip(jnp.minimum(share, 1 - share), 1e-300))
        zero = jnp.zeros(())

        def improve(_: int, score: Array) -> Array:
            return score + target - ndtri(jnp.exp(log_cdf(self.place(score, zero, zero)[0], self.df)))

        return jnp.sign(0.5 - share) * self.place(jax.lax.fori_loop(0, 8, improve, target), zero, zero)[0]

    def sample(self, key: Array, index: Array, extra: Array) -> Array:
        """Draw one coordinate of a spherical bivariate t, whose radius can be drawn by inversion."""
        radial, turn = jax.random.uniform(key, (2, *index.shape))
        radius = jnp.sqrt(self.df * jnp.expm1(-2 * jnp.log1p(-radial) / self.df))
        return index + jnp.exp(extra) * radius * jnp.cos(2 * math.pi * turn)
