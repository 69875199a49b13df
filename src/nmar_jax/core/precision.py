"""Double precision for our own calls, without touching the caller's JAX settings."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

from nmar_jax.core.lapack import guarded

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with 64-bit types and the LAPACK guard on. Both are per thread, so every worker needs them."""

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), guarded():
            return function(*args, **kwargs)

    return wrapped
