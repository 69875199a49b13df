"""The effort spent on a program decides the options that XLA compiles it with."""

import os
from enum import IntEnum
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var, subjaxprs

from nmar_jax.core.compile.cores import usable_cores

LONG_FORMULA = 40
"""This many sums and products in a row, as in the normal law's tail, must be vectorised to be fast."""


class Effort(IntEnum):
    """The effort says how hard the compiler works on a program for a CPU."""

    NONE = 0
    LIGHT = 1
    STRONG = 2
    FULL = 3
    """This takes XLA's newer code generator, which is twice as slow, for code that is up to a quarter faster."""


def _longest_formula(jaxpr: Jaxpr) -> int:
    lengths: dict[Var, int] = {}
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("add", "mul"):
            before = (lengths.get(operand, 0) for operand in equation.invars if isinstance(operand, Var))
            lengths[equation.outvars[0]] = 1 + max(before, default=0)
    return max([0, *lengths.values(), *map(_longest_formula, subjaxprs(jaxpr))])


def compiler_options(effort: Effort, device: jax.Device, jaxpr: Jaxpr) -> dict[str, Any]:
    """Give XLA's options for a program, apart from those that the user's XLA_FLAGS set."""
    if device.platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": min(int(effort), 2)}
    options["xla_cpu_parallel_codegen_split_count"] = 1 if effort is Effort.NONE else min(usable_cores(), 4)
    if effort > Effort.NONE:
        options["xla_cpu_prefer_vector_width"] = 512
    # The older code generator, where it is still there, does not vectorise a kernel that overwrites its operand.
    is_quick = effort < Effort.STRONG or (effort is Effort.STRONG and _longest_formula(jaxpr) < LONG_FORMULA)
    if is_quick and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
