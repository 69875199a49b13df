"""XLA's older code generator does not vectorise a kernel that writes its result in the place of an input.

It makes no such kernel of one that reads an entry out of turn. So a marked array passes through a test on its first
entry, which is always false, as only the last stage of an optimising compiler notices.
"""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn

from nmar_jax.core.compile.effort import HAS_OLDER_GENERATOR

FEWEST_ENTRIES = 64

_MARK = "not overwritten"


def not_overwritten(values: Array) -> Array:
    """Return the values, marked so that a kernel which reads them leaves them, and what it makes them of, in place."""
    return checkpoint_name(values, _MARK)


def _out_of_turn(values: Array) -> Array:
    first = lax.slice(values, [0] * values.ndim, [1] * values.ndim)
    return jnp.where(first < first, 0, values)


def kept_inputs(equation: JaxprEqn) -> Callable[[Array], Array] | None:
    """Give a function with the same result, if the operation marks a long array as `not_overwritten`."""
    if not HAS_OLDER_GENERATOR or equation.primitive.name != "name" or equation.params["name"] != _MARK:
        return None
    return _out_of_turn if cast(Array, equation.invars[0].aval).size >= FEWEST_ENTRIES else None
