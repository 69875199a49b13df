"""Frozen dataclasses that JAX can trace."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """A field that belongs to the compiled program, so must be hashable. The other fields are its arguments."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def pytree(cls: Class) -> Class:
    jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
    return cls


def constant(cls: Class) -> Class:
    """Let a hashable class stand anywhere in a pytree, as part of the compiled program."""
    jax.tree_util.register_static(cls)
    return cls
