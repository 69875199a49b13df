"""The JAX settings under which the package works, held for the length of a call and in its thread alone."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax

from nmar_jax.core.compile.cores import cpu_by_default
from nmar_jax.core.compile.lapack import guarded
from nmar_jax.errors import NmarError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SETTINGS: tuple[tuple[Callable[..., AbstractContextManager[object]], object], ...] = (
    (jax.enable_x64, True),
    (jax.default_matmul_precision, None),
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.threefry_partitionable, True),
    (jax.default_prng_impl, "threefry2x32"),
    (jax.legacy_prng_key, "allow"),
    (jax.debug_key_reuse, False),
    # NaN and infinity are how a solver reports a point that it cannot use.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.check_tracer_leaks, False),
    (jax.disable_jit, False),
    (jax.transfer_guard, "allow"),
)


_first_process = cache(os.getpid)
"""The process in which the package first worked. A fork inherits this number, but not JAX's threads."""


def refuse_fork() -> None:
    if os.getpid() != _first_process():
        raise NmarError(
            "This process was forked from one that had already used JAX, which would hang here. Start it with "
            "multiprocessing.get_context('spawn'), or use threads."
        )


@contextmanager
def _jax_settings() -> Iterator[None]:
    with ExitStack() as stack:
        for setting, value in _SETTINGS:
            stack.enter_context(setting(value))
        stack.enter_context(guarded())
        stack.enter_context(cpu_by_default())
        yield


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with 64-bit types, the LAPACK guard, and JAX's defaults for all else that could change a result.

    Work is on the CPU unless the user has named a device. All this holds per thread, so every worker needs it.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_fork()
        with _jax_settings():
            return function(*args, **kwargs)

    return wrapped
