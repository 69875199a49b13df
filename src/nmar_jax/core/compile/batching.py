"""Batches of replicates, and loops in which a finished replicate does not wait for the slowest.

Under `vmap`, a `while_loop` repeats its body for every replicate until the last one is done.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from nmar_jax.core.compile.pytrees import Tree, pytree, static
from nmar_jax.core.compile.traces import trace

Member = TypeVar("Member")


@pytree
class Batch(Generic[Tree]):
    """One pytree for several replicates. A shared leaf is held once, and the others have a first axis."""

    tree: Tree
    varies: tuple[bool, ...] = static()
    """For each leaf, whether it differs between replicates."""
    size: int = static()

    def own(self) -> list[PyTree]:
        """The leaves that differ between replicates."""
        return [leaf for leaf, varies in zip(jax.tree.leaves(self.tree), self.varies, strict=True) if varies]

    def member(self, own: list[PyTree]) -> Tree:
        """One replicate's pytree, given its parts of those leaves."""
        (leaves, structure), given = jax.tree.flatten(self.tree), iter(own)
        pairs = zip(leaves, self.varies, strict=True)
        return jax.tree.unflatten(structure, [next(given) if varies else leaf for leaf, varies in pairs])

    def shapes(self) -> Tree:
        """One replicate's pytree, with shapes in place of its own arrays."""
        return self.member([jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.own()])

    @property
    def shares_little(self) -> bool:
        """Whether a replicate has more numbers of its own than it shares with the others."""
        own = sum(leaf.size for leaf in self.own())
        return own // self.size > sum(map(np.size, jax.tree.leaves(self.tree))) - own

    def has_nan(self) -> Bool[np.ndarray, " b"]:
        parts = (np.isnan(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in map(np.asarray, self.own()))
        return np.any([np.zeros(self.size, bool), *parts], axis=0)


def batch_of(function: Callable[[Array], Tree], replicates: Array) -> Batch[Tree]:
    """Map a function over replicates as `vmap` does, without copying the results that they all share."""
    varies: list[bool] = []

    @jax.custom_batching.custom_vmap
    def noted(replicate: Array, leaves: list[Array]) -> list[Array]:
        return leaves

    @noted.def_vmap
    def _note(_: int, batched: PyTree[bool], replicate: Array, leaves: list[Array]) -> tuple[list[Array], list[bool]]:
        varies[:] = batched[1]
        return leaves, batched[1]

    def one(replicate: Array) -> Tree:
        leaves, structure = jax.tree.flatten(function(replicate))
        return jax.tree.unflatten(structure, noted(replicate, list(map(jnp.asarray, leaves))))

    leaves, structure = jax.tree.flatten(jax.vmap(one)(replicates))
    kept = [leaf if own else leaf[0] for leaf, own in zip(leaves, varies, strict=True)]
    return Batch(jax.tree.unflatten(structure, kept), tuple(varies), len(replicates))


def for_each(function: Callable[..., Tree], batch: Batch[Member], *more: PyTree, lanes: int) -> Tree:
    """Apply a function to each replicate's pytree and to its entries in `more`, about `lanes` at a time."""

    def one(parts: tuple[PyTree, ...]) -> Tree:
        return function(batch.member(parts[0]), *parts[1:])

    # A last, short group would be traced and compiled apart.
    lanes = max(count for count in range(1, min(lanes, batch.size) + 1) if batch.size % count == 0)
    operands = batch.own(), *more
    if lanes == batch.size:
        return jax.vmap(one, axis_size=lanes)(operands)
    if lanes == 1:
        return jax.lax.map(one, operands)
    # The `batch_size` of `jax.lax.map` fails on an empty result, such as the parameters of a model that has none.
    groups = jax.tree.map(lambda leaf: leaf.reshape(batch.size // lanes, lanes, *leaf.shape[1:]), operands)
    return jax.tree.map(lambda leaf: leaf.reshape(batch.size, *leaf.shape[2:]), jax.lax.map(jax.vmap(one), groups))


def for_wanted(
    function: Callable[..., Tree], batch: Batch[Member], wanted: Bool[Array, " b"], *more: PyTree, lanes: int
) -> Tree:
    """Do as `for_each` on the wanted replicates alone, `lanes` at a time. The others' results mean nothing."""
    operands, count = (batch.own(), *more), wanted.sum()
    order = jnp.flatnonzero(wanted, size=len(wanted))

    def one(own: list[Array], *rest: PyTree) -> Tree:
        return function(batch.member(own), *rest)

    def places(first: Array) -> Array:
        # A last, short group repeats a replicate, so that it waits for no other.
        return order[first if lanes == 1 else jnp.minimum(first + jnp.arange(lanes), count - 1)]

    @jax.jit
    def group(first: Array) -> Tree:
        chosen = jax.tree.map(lambda leaf: leaf[places(first)], operands)
        return (one if lanes == 1 else jax.vmap(one, axis_size=lanes))(*chosen)

    def advance(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        first, results = state
        return first + lanes, jax.tree.map(lambda whole, part: whole.at[places(first)].set(part), results, group(first))

    zero = jnp.zeros((), int)
    shapes = group.eval_shape(zero)
    blank = jax.tree.map(lambda part: jnp.zeros((len(wanted), *part.shape[lanes > 1 :]), part.dtype), shapes)
    return jax.lax.while_loop(lambda state: state[0] < count, advance, (zero, blank))[1]


def pooled_while(unfinished: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, lanes: int) -> Tree:
    """Run a `while_loop` that under `vmap` gives each pass to `lanes` of the replicates that are unfinished.

    `unfinished` may read nothing but the state, and the loop cannot be differentiated.
    """
    # What the body closes over must become arguments, since only those can be gathered.
    step = trace(body, first)

    @jax.custom_batching.custom_vmap
    def loop(constants: list[Array], state: Tree) -> Tree:
        return jax.lax.while_loop(unfinished, partial(step.run, constants), state)

    @loop.def_vmap
    def _pooled(size: int, batched: PyTree[bool], constants: list[Array], state: Tree) -> tuple[Tree, PyTree[bool]]:
        batch, all_unfinished = Batch(constants, tuple(batched[0]), size), jax.vmap(unfinished)

        def advance(states: Tree) -> Tree:
            going, places = jax.lax.top_k(all_unfinished(states).astype(np.float32), min(lanes, size))
            own, chosen = jax.tree.map(lambda leaf: leaf[places], (batch.own(), states))
            stepped = jax.vmap(lambda own, at: step.run(batch.member(own), at))(own, chosen)
            # A finished replicate may have been chosen to fill the lanes. Its step is dropped.
            places = jnp.where(going > 0, places, size)
            return jax.tree.map(lambda whole, rows: whole.at[places].set(rows, mode="drop"), states, stepped)

        states = jax.tree.map(lambda at, own: at if own else jnp.broadcast_to(at, (size, *at.shape)), state, batched[1])
        last = jax.lax.while_loop(lambda states: all_unfinished(states).any(), advance, states)
        return last, jax.tree.map(lambda _: True, last)

    return loop(list(map(jnp.asarray, step.constants)), first)


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """Select one of two pytrees of the same shapes."""
    return jax.tree.map(lambda one, other: jax.lax.select(condition, one, other), yes, no)
