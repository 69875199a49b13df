"""The effort spent on a program decides the options that XLA compiles it with."""

import os
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, cast

import jax
from jax.extend.core import Jaxpr, subjaxprs

from nmar_jax.core.compile.cores import usable_cores

MANY_NODES, MANY_ROWS = 32, 128
"""YNNPACK is faster than XLA's own code at a sum over this many nodes for each of this many rows."""

HAS_OLDER_GENERATOR = jax.__version_info__ < (0, 11)
NEWER_GENERATOR = "xla_cpu_use_fusion_emitters"


class Effort(IntEnum):
    """The effort says how hard the compiler works on a program for a CPU."""

    NONE = 0
    LIGHT = 1
    STRONG = 2
    FULL = 3
    """This takes XLA's newer code generator, which is twice as slow, for code that is up to a quarter faster."""


def _is_set_by_user(option: str) -> bool:
    return option in os.environ.get("XLA_FLAGS", "")


def vectorises_loops(effort: Effort) -> bool:
    """Say whether a loop with several running sums will be fast. Only the older code generator vectorises one."""
    return HAS_OLDER_GENERATOR and effort > Effort.NONE and not _is_set_by_user(f"{NEWER_GENERATOR}=true")


def _with_bodies(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    yield jaxpr
    for body in subjaxprs(jaxpr):
        yield from _with_bodies(body)


def _has_running_sums(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name == "reduce" for equation in jaxpr.eqns)


def _sums_over_nodes(jaxpr: Jaxpr) -> bool:
    """Say whether a large array of nodes by rows is summed over the nodes."""
    sums = [equation for equation in jaxpr.eqns if equation.primitive.name == "reduce_sum"]
    shapes = [(cast(jax.Array, equation.invars[0].aval).shape, equation.params["axes"]) for equation in sums]
    over_nodes = [shape for shape, axes in shapes if axes == (len(shape) - 2,)]
    return any(nodes >= MANY_NODES and rows >= MANY_ROWS for *_, nodes, rows in over_nodes)


def compiler_options(effort: Effort, device: jax.Device, jaxpr: Jaxpr, *, shares_cores: bool = False) -> dict[str, Any]:
    """Give XLA's options for a program, apart from those that the user's XLA_FLAGS set."""
    if device.platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": min(int(effort), 2)}
    options["xla_cpu_parallel_codegen_split_count"] = 1 if effort is Effort.NONE else min(usable_cores(), 4)
    if shares_cores:
        # A loop that is split among threads would wait for a core that is busy.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if effort > Effort.NONE:
        options["xla_cpu_prefer_vector_width"] = 512
    if effort > Effort.NONE and HAS_OLDER_GENERATOR and not any(map(_sums_over_nodes, _with_bodies(jaxpr))):
        # Left to itself, YNNPACK also takes over the operations before a sum, and is slower at them than XLA's code.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if HAS_OLDER_GENERATOR and (effort < Effort.FULL or any(map(_has_running_sums, _with_bodies(jaxpr)))):
        options[NEWER_GENERATOR] = False
    return {name: value for name, value in options.items() if not _is_set_by_user(name)}
