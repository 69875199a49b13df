"""Each domain's rows side by side, so that any function of one domain's rows runs on all in about one pass.

Domains of similar size form a group, and are padded with rows of weight zero to the group's width. The rows are sorted
once, when the packing is made, and a replicate only looks its weights up.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from nmar_jax.core.compile.pytrees import AnyArray, pytree, static

WASTE, SPARE_CELLS = 3.0, 2048
"""A group may have this many cells for each row, and this many more. Each further group is compiled apart."""


def alike_in_size(sizes: Int[np.ndarray, " d"]) -> tuple[np.ndarray, ...]:
    """Split the domains into a few groups, in each of which padding all to the largest wastes little."""
    remaining = np.argsort(-sizes, kind="stable")
    groups = []
    while len(remaining):
        own = sizes[remaining]
        cells = own[0] * np.arange(1, len(own) + 1)
        count = np.flatnonzero(cells <= WASTE * np.cumsum(own) + SPARE_CELLS)[-1] + 1
        groups.append(np.sort(remaining[:count]))
        remaining = remaining[count:]
    return tuple(groups)


@pytree
class Packing:
    """Where each domain's rows are."""

    order: Int[AnyArray, " n"]
    """Sorts the rows by domain, and then by any key."""
    edges: Int[AnyArray, " d+1"]
    """Where each domain starts in that order."""
    groups: tuple[AnyArray, ...]
    widths: tuple[int, ...] | None = static()
    """None for rows that are generated inside a program, where one domain could hold them all."""

    def rows_of(self, domain: Array, group: int) -> tuple[Int[Array, " w"], Bool[Array, " w"]]:
        """Return a domain's rows, with the last repeated up to its group's width, and a mask of the real ones."""
        edges = jnp.asarray(self.edges)
        places = edges[domain] + jnp.arange(len(self.order) if self.widths is None else self.widths[group])
        last = edges[domain + 1] - 1
        return jnp.asarray(self.order)[jnp.maximum(jnp.minimum(places, last), 0)], places <= last

    def each(self, function: Callable[[Any, int], Float[Array, " k"]]) -> Float[Array, "d k"]:
        """Call a function of a domain's number and its group's, for every domain."""
        if self.widths is None and len(self.edges) > 2:
            return jax.lax.map(jax.checkpoint(lambda domain: function(domain, 0)), jnp.arange(len(self.edges) - 1))
        found = [jax.vmap(function, (0, None))(domains, group) for group, domains in enumerate(self.groups)]
        return jnp.concatenate(found).at[jnp.concatenate(self.groups)].set(jnp.concatenate(found))


def pack(domain: Int[AnyArray, " n"], key: AnyArray | None, groups: tuple[AnyArray, ...], xp: ModuleType) -> Packing:
    """Sort the rows into their domains. A row whose domain is one past the last is in none."""
    order = xp.lexsort((domain,) if key is None else (key, domain))
    count = sum(map(len, groups))
    edges = xp.searchsorted(domain[order], xp.arange(count + 1))
    if xp is not np:
        return Packing(order, edges, groups, None)
    sizes = np.diff(edges)
    widths = (len(domain) if count == 1 else _round_up(int(sizes[own].max())) for own in groups)
    return Packing(order, edges, groups, tuple(widths))


def _round_up(size: int) -> int:
    """Keep three binary digits, so that similar data reuse a compiled program."""
    unit = 2 ** max(size.bit_length() - 3, 0)
    return max(-(-size // unit) * unit, 1)


@jax.custom_jvp
def _moving_if(moves: Array, values: Array) -> Array:
    """The values, with a derivative only if `moves`. A program that takes none never computes that condition."""
    return values


@_moving_if.defjvp
def _moving_if_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[1], jnp.where(primals[0], tangents[1], 0.0)


def contained(function: Callable[[PyTree], Array], arguments: PyTree) -> Array:
    """Call one domain's function. If its derivative is NaN it gets none, since that would reach every domain's."""
    slopes = jax.grad(lambda at: function(at).sum())(jax.lax.stop_gradient(arguments))
    is_finite = jnp.stack([jnp.isfinite(slope).all() for slope in jax.tree.leaves(slopes)]).all()
    return function(jax.tree.map(lambda part: _moving_if(is_finite, part), arguments))
