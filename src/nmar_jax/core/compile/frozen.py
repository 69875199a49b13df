"""A user's function, fixed as the computation that it makes at one moment.

A function's name does not say what it computes, since it may read a global or a mutable object. So it is traced afresh
for each fit or study. The trace identifies the programs that use it, and is also what they run.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress

import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from nmar_jax.core.compile import traces
from nmar_jax.core.compile.identity import Identified, Unidentifiable, describe, digest
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.errors import NmarError

# JAX remembers the trace of each function under `jit`, `checkpoint` or a loop. In a new context it traces anew.
_occasion = jax.make_user_context()
_occasions = itertools.count()


class Frozen(Identified):
    """`function` as traced now, for arguments shaped like `examples`. Two are equal if they compute the same."""

    @in_float64
    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        self._function = function
        self._examples = jax.tree.map(_shape_of, examples)
        with _occasion(next(_occasions)):
            self._trace = traces.with_copied_arrays(traces.trace(function, *self._examples))
        self._identity: str | None = None
        with suppress(Unidentifiable), _occasion(next(_occasions)):
            trees = describe((jax.tree.structure(examples), self._trace.results), {})
            self._identity = digest((traces.computation(self._trace), trees))

    @property
    def identity(self) -> str | None:
        return self._identity

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._trace.run(self._trace.constants, *arguments)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Frozen) and self._identity == other.identity is not None)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[object, ...]:
        return _traced_again, (self._function, self._examples, self._identity)


def digest_of_functions(tree: PyTree) -> str:
    """Identify the users' functions in a pytree's structure. Return "" if it has none that can be identified."""
    found: dict[str, Identified] = {}
    with suppress(Unidentifiable):
        describe(jax.tree.structure(tree), found)
    parts = (part for holder in found.values() for part in (holder, *vars(holder).values()))
    identities = sorted({str(part.identity) for part in parts if isinstance(part, Frozen)})
    return digest(identities) if identities else ""


def _shape_of(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)


def _traced_again(function: Callable[..., PyTree], examples: PyTree, identity: str | None) -> Frozen:
    """A trace cannot be pickled, so another process makes its own, which must be the same."""
    frozen = Frozen(function, *examples)
    if frozen.identity != identity:
        raise NmarError(
            "Your function computes something else on a worker than it did here: a value that it reads has changed, or "
            "the worker has other code or another version of JAX. Fit again, with the same packages on every worker."
        )
    return frozen
