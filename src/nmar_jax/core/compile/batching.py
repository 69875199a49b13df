"""Batches of replicates, and loops in which a finished replicate does not wait for the slowest.

Under `vmap`, a `while_loop` repeats its body for every replicate until the last one is done.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Bool

from nmar_jax.core.compile.pytrees import pytree, static

Tree = TypeVar("Tree")


@pytree
class Batch(Generic[Tree]):
    """One pytree for several replicates. A leaf that they share is held once, and the others have a first axis."""

    tree: Tree
    varies: tuple[bool, ...] = static()
    """Per leaf."""
    size: int = static()

    def own(self) -> list[Any]:
        """The leaves that differ between replicates."""
        return [leaf for leaf, varies in zip(jax.tree.leaves(self.tree), self.varies, strict=True) if varies]

    def member(self, own: list[Any]) -> Tree:
        """One replicate's pytree, given its parts of those leaves."""
        (leaves, structure), given = jax.tree.flatten(self.tree), iter(own)
        pairs = zip(leaves, self.varies, strict=True)
        return jax.tree.unflatten(structure, [next(given) if varies else leaf for leaf, varies in pairs])

    def shapes(self) -> Tree:
        """One replicate's pytree, with shapes in place of its own arrays."""
        return self.member([jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.own()])

    def has_nan(self) -> Bool[np.ndarray, " b"]:
        parts = (np.isnan(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in map(np.asarray, self.own()))
        return np.any([np.zeros(self.size, bool), *parts], axis=0)


def batch_of(function: Callable[[Array], Tree], replicates: Array) -> Batch[Tree]:
    """`vmap`, without copying for each replicate the results that do not depend on it."""
    varies: list[bool] = []

    @jax.custom_batching.custom_vmap
    def noted(replicate: Array, leaves: list[Array]) -> list[Array]:
        return leaves

    @noted.def_vmap
    def _note(_: int, batched: Any, replicate: Array, leaves: list[Array]) -> tuple[list[Array], list[bool]]:
        varies[:] = batched[1]
        return leaves, batched[1]

    def one(replicate: Array) -> Any:
        leaves, structure = jax.tree.flatten(function(replicate))
        return jax.tree.unflatten(structure, noted(replicate, list(map(jnp.asarray, leaves))))

    leaves, structure = jax.tree.flatten(jax.vmap(one)(replicates))
    kept = [leaf if own else leaf[0] for leaf, own in zip(leaves, varies, strict=True)]
    return Batch(jax.tree.unflatten(structure, kept), tuple(varies), len(replicates))


def for_each(function: Callable[..., Tree], batch: Batch[Any], *more: Any) -> Tree:
    """A function of each replicate's pytree and of its entries in `more`."""
    return jax.vmap(lambda own, *rest: function(batch.member(own), *rest), axis_size=batch.size)(batch.own(), *more)


def for_wanted(
    function: Callable[..., Tree], batch: Batch[Any], wanted: Bool[Array, " b"], *more: Any, lanes: int
) -> Tree:
    """`for_each` on the wanted replicates alone, gathered `lanes` at a time. The others' results mean nothing."""
    operands, count = (batch.own(), *more), wanted.sum()
    order = jnp.flatnonzero(wanted, size=len(wanted))

    def one(own: list[Array], *rest: Any) -> Tree:
        return function(batch.member(own), *rest)

    def places(first: Array) -> Array:
        # A last, short group repeats a replicate, so that it waits for no other.
        return order[first if lanes == 1 else jnp.minimum(first + jnp.arange(lanes), count - 1)]

    @jax.jit
    def group(first: Array) -> Tree:
        return (one if lanes == 1 else jax.vmap(one, axis_size=lanes))(
            *jax.tree.map(lambda leaf: leaf[places(first)], operands)
        )

    def advance(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        first, results = state
        return first + lanes, jax.tree.map(lambda whole, part: whole.at[places(first)].set(part), results, group(first))

    zero = jnp.zeros((), int)
    blank = jax.tree.map(
        lambda part: jnp.zeros((len(wanted), *part.shape[lanes > 1 :]), part.dtype), group.eval_shape(zero)
    )
    return jax.lax.while_loop(lambda state: state[0] < count, advance, (zero, blank))[1]


def pooled_while(unfinished: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, lanes: int) -> Tree:
    """A `while_loop` that under `vmap` runs each pass on `lanes` replicates, chosen from those that are unfinished.

    `unfinished` may read nothing but the state, and the loop cannot be differentiated.
    """
    # What the body closes over must become arguments, since only those can be gathered.
    traced, structure = jax.make_jaxpr(body)(first), jax.tree.structure(first)

    def step(constants: list[Array], state: Tree) -> Tree:
        return jax.tree.unflatten(
            structure, jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(*jax.tree.leaves(state))
        )

    @jax.custom_batching.custom_vmap
    def loop(constants: list[Array], state: Tree) -> Tree:
        return jax.lax.while_loop(unfinished, lambda at: step(constants, at), state)

    @loop.def_vmap
    def _pooled(size: int, batched: Any, constants: list[Array], state: Tree) -> tuple[Tree, Any]:
        batch = Batch(constants, tuple(batched[0]), size)
        state = jax.tree.map(
            lambda leaf, own: leaf if own else jnp.broadcast_to(leaf, (size, *leaf.shape)), state, batched[1]
        )

        def advance(states: Tree) -> Tree:
            going = jax.vmap(unfinished)(states)
            if lanes >= size:
                stepped = jax.vmap(lambda own, at: step(batch.member(own), at))(batch.own(), states)
                return jax.vmap(choose)(going, stepped, states)
            places = jnp.argmax(going) if lanes == 1 else _first_places(going, lanes)
            own, chosen = jax.tree.map(lambda leaf: _taken(leaf, places), (batch.own(), states))
            stepped = (
                step(batch.member(own), chosen)
                if lanes == 1
                else jax.vmap(lambda parts, at: step(batch.member(parts), at))(own, chosen)
            )
            return jax.tree.map(lambda whole, part: whole.at[places].set(part, mode="drop"), states, stepped)

        last = jax.lax.while_loop(lambda states: jax.vmap(unfinished)(states).any(), advance, state)
        return last, jax.tree.map(lambda _: True, last)

    return loop(list(map(jnp.asarray, traced.consts)), first)


def _first_places(mask: Bool[Array, " b"], count: int) -> Array:
    """The positions of the first `count` true entries, followed if need be by positions beyond the end."""
    return jnp.sum(jnp.cumsum(mask) <= jnp.arange(count)[:, None], axis=1)


def _taken(leaf: Array, places: Array) -> Array:
    return leaf.at[places].get(mode="clip", wrap_negative_indices=False)


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jax.lax.select(condition, one, other), yes, no)


def only_if(needed: Bool[Array, ""], test: Callable[[], Array]) -> Bool[Array, ""]:
    """`needed & test()`. Unlike a `cond`, this skips the test under `vmap` too, unless some replicate needs it."""
    no = jnp.zeros((), bool)
    return jax.lax.while_loop(lambda state: state[0], lambda _: (no, test()), (needed, no))[1]
