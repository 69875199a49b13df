"""Any function of a weighted distribution as an estimand: the Gini coefficient, the Lorenz curve, or a user's own.

The function sees one domain's columns and weights. Its derivative by the weights is its influence function (Deville
1999), from which the linearised error follows as any other estimand's does.
"""

from collections.abc import Callable
from functools import partial
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.distributions.laws import finite_mean
from nmar_jax.core.packing import Packing, contained
from nmar_jax.core.statistics import Estimand
from nmar_jax.errors import NmarError

Values = tuple[Array, ...]
"""Some columns, on the same rows."""

WORKING_COPIES = 4
"""Roughly how many arrays as long as its rows a function holds at once."""


def gini(columns: Values, weights: Float[Array, " n"]) -> Float[Array, " 1"]:
    """Return the Gini coefficient of sorted values, by Eurostat's rule. It is NaN unless their total is positive."""
    (values,) = columns
    ranks = (jnp.cumsum(weights) - weights / 2) / weights.sum()
    total = weights @ values
    return jnp.where(total > 0, 2 * (weights * values) @ ranks / total - 1, jnp.nan)[None]


def lorenz(columns: Values, weights: Float[Array, " n"], shares: Float[Array, " k"]) -> Float[Array, " k"]:
    """Return the parts of the total that the lowest shares hold, of sorted values. A row on a boundary is split."""
    (values,) = columns
    people, held = jnp.cumsum(weights), jnp.cumsum(weights * values)
    wanted = shares * people[-1]
    boundary = jnp.minimum(jnp.searchsorted(people, wanted), len(values) - 1)
    below = held[boundary] - (people[boundary] - wanted) * values[boundary]
    return jnp.where(held[-1] > 0, below / held[-1], jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(reason: str, weights: Array) -> Array:
    """The weights. Whatever needs a derivative through them is refused, where JAX would give a wrong one."""
    return weights


@_without_derivative.defjvp
def _refuse(reason: str, *_: object) -> NoReturn:
    raise NmarError(reason)


@pytree
class Functional(Estimand):
    """A function of each domain's `values`, which are a tuple of columns, and weights."""

    packing: Packing
    function: Callable[..., Float[Array, " k"]] = static()
    is_sorted: bool = static()
    """Whether the function needs its rows in the order of the first column."""
    arguments: tuple[AnyArray, ...] = ()
    no_derivative: str | None = static(default=None)
    """The message that says why the function has no linearised error, if it has none."""

    @property
    def has_steps(self) -> bool:  # type: ignore[override]
        return self.no_derivative is not None

    def cells(self) -> int:
        return WORKING_COPIES * len(self.domain)

    def _of_domain(self, columns: Values, weights: Array) -> Array:
        def function(weights: Array) -> Array:
            return self.function(columns, weights, *self.arguments)

        if self.no_derivative is not None:
            found = function(_without_derivative(self.no_derivative, weights))
        else:
            found = function(weights) if self.domains == 1 else contained(function, weights)
        return jnp.where(weights.sum() > 0, found, jnp.nan)

    def _packed(self, columns: Values, weights: Array, domain: Array, group: int) -> tuple[Values, Array]:
        """Return a domain's part of some arrays whose last axis runs over the rows."""
        rows, is_real = self.packing.rows_of(domain, group)
        own = tuple(jnp.asarray(column)[..., rows].ravel() for column in columns)
        return own, jnp.where(is_real, weights[..., rows], 0.0).ravel()

    def under(self, weights: Float[Array, " r"], size: Array) -> Float[Array, " k"]:
        return self.packing.each(lambda *at: self._of_domain(*self._packed(self.values, weights, *at))).ravel()

    def with_laws(
        self, weights: Float[Array, " r"], other: Self, values: Values, chances: Float[Array, "a m"], unseen: Array
    ) -> Float[Array, " k"]:
        """Return the function of these rows together with the `other` rows, each of which has a discrete law.

        Such a row has the weight `unseen`, and takes its `values` with its `chances`. Each of those becomes a row.
        """
        chances, *atoms = jnp.broadcast_arrays(chances, *values)
        masses = chances * unseen
        for column, observed in zip(atoms, self.values, strict=True):
            typical = jax.lax.stop_gradient(weights @ jnp.abs(observed) / jnp.maximum(weights.sum(), 1e-300))
            masses = jnp.where(jnp.isfinite(finite_mean(column, chances, typical)), masses, jnp.nan)

        def of_domain(domain: Array, group: int) -> Array:
            both = self._packed(self.values, weights, domain, group), other._packed(tuple(atoms), masses, domain, group)
            rows = jax.tree.map(jnp.append, *both)
            if self.is_sorted:
                order = jnp.argsort(rows[0][0], stable=False)
                rows = jax.tree.map(lambda part: part[order], rows)
            return self._of_domain(*rows)

        return self.packing.each(of_domain).ravel()
