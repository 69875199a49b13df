"""A random key enters and leaves a program, and goes to a worker, as its plain words.

Pickling a key or its type copies JAX's generator. That copy can take the original's place in JAX's caches, and then
Poisson draws, which ask for the original, fail in the whole process.
"""

from dataclasses import dataclass
from typing import Any

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree


@dataclass(frozen=True)
class _Words:
    """A pytree node that holds keys as plain words. Unflattening it around a JAX array gives the keys back."""

    words: Any
    generator: Any


def _unflattened(generator: Any, leaves: tuple[Any]) -> Any:
    is_array = isinstance(leaves[0], jax.Array)
    return jax.random.wrap_key_data(leaves[0], impl=generator) if is_array else _Words(leaves[0], generator)


jax.tree_util.register_pytree_node(_Words, lambda node: ((node.words,), node.generator), _unflattened)


def _is_key(leaf: object) -> bool:
    return getattr(getattr(leaf, "dtype", None), "type", None) is jax.dtypes.prng_key


def _plain(leaf: Any) -> object:
    return _Words(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if _is_key(leaf) else leaf


def with_plain_keys(tree: PyTree) -> PyTree:
    """Return a pytree whose leaves hold no key. Unflattening it, as `jax.device_put` does, brings the keys back."""
    return jax.tree.map(_plain, tree)


def flatten(tree: PyTree) -> tuple[list[Any], PyTreeDef]:
    """Flatten a pytree into leaves that hold no key, and a structure that brings the keys back."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.flatten(with_plain_keys(tree)) if any(map(_is_key, leaves)) else (leaves, structure)
