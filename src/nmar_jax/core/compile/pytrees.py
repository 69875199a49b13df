"""Decorators for frozen dataclasses that JAX can trace."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Class = TypeVar("Class", bound=type)
Tree = TypeVar("Tree")

AnyArray = jax.Array | np.ndarray
"""An array that is NumPy's while a record is built on the host, and JAX's inside a compiled program."""


def static(**options: Any) -> Any:
    """Declare a hashable field that belongs to the compiled program. The other fields are its arguments."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def pytree(cls: Class) -> Class:
    """Make a class a frozen dataclass whose fields are traced, apart from those declared `static`."""
    jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
    return cls


def constant(cls: Class) -> Class:
    """Let a hashable class stand anywhere in a pytree, as part of the compiled program."""
    jax.tree_util.register_static(cls)
    return cls


def namespace(*trees: object) -> Any:
    """Return `jax.numpy` if any array in these pytrees is JAX's, and otherwise NumPy."""
    return jax.numpy if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_same(one: object, other: object) -> bool:
    """Return whether two pytrees have the same structure and equal arrays."""
    alike = len({jax.tree.structure(one), jax.tree.structure(other)}) == 1
    return alike and all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))
