"""A guard against a deadlock in jaxlib before 0.11.2, which is what Python 3.11 gets. Later versions need none.

On a CPU, the LAPACK kernels of those versions share a large batch of matrices out over XLA's thread pool, and wait for
it on one of the pool's own threads. When every thread waits, nothing is left to do the work. So our programs give
LAPACK a batch in pieces that it computes without the pool. Other programs are lowered as usual, until the functional
core is used: its calls are lowered later, as part of the caller's own program.

This reads JAX's private table of lowering rules. Delete the file once 0.11.2 is the lowest version allowed.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
from jax.extend.core import Primitive

MOST_WORK = 200_000
"""The kernels' own limit for a batch that they do not share out."""

_COSTS = {"lu": 1, "cholesky": 1, "triangular_solve": 1, "eigh": 12, "svd": 40}
"""Bounds on what the kernels count for one matrix, in units of rows times columns times order."""

_thread, _everywhere = threading.local(), threading.Event()


def _in_pieces(primitive: Primitive, cost: int, usual: Any, context: Any, *operands: object, **params: object) -> Any:
    from jax.interpreters import mlir

    first, last = context.avals_in[0].shape, context.avals_in[-1].shape
    batch, piece = first[:-2], max(MOST_WORK // max(cost * max(first[-2:]) * math.prod(last[-2:]), 1), 1)
    if not (getattr(_thread, "guarded", False) or _everywhere.is_set()) or math.prod(batch) <= piece:
        return usual(context, *operands, **params)

    def mapped(*matrices: jax.Array) -> jax.Array | list[jax.Array]:
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        size = 2 ** (piece.bit_length() - 1)
        found = jax.lax.map(lambda one: primitive.bind(*one, **params), flat, batch_size=size)
        return jax.tree.map(lambda part: part.reshape(*batch, *part.shape[1:]), found)

    return mlir.lower_fun(mapped, multiple_results=primitive.multiple_results)(context, *operands)


@cache
def _install() -> None:
    from jax._src.interpreters import mlir

    for name, cost in _COSTS.items():
        primitive = getattr(jax.lax.linalg, f"{name}_p")
        usual = mlir._platform_specific_lowerings["cpu"][primitive]  # noqa: SLF001
        mlir.register_lowering(primitive, partial(_in_pieces, primitive, cost, usual.rule), platform="cpu")


def guard_every_program() -> None:
    """Applies to all that this process lowers from now on. It changes no result."""
    with guarded():
        _everywhere.set()


@contextmanager
def guarded() -> Iterator[None]:
    """Applies to the programs that this thread lowers within the block."""
    if jax.__version_info__ < (0, 11, 2):
        _install()
    before, _thread.guarded = getattr(_thread, "guarded", False), True
    try:
        yield
    finally:
        _thread.guarded = before
