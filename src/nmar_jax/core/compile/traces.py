"""Running, copying and identifying JAX's trace of a function.

This file reads the layout of a trace, which JAX does not promise to keep. Only it and `lapack.py` touch anything
private, and tests/core/compile/test_private_api.py says so plainly if JAX changes.
"""

import dataclasses
import enum
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from nmar_jax.core.compile.identity import Unidentifiable, digest

DERIVATIVES = 5
"""How deep custom derivative rules are followed. No model differentiates a user's function more often."""


class Trace(NamedTuple):
    """A function's operations, and the structure of what it returns."""

    operations: ClosedJaxpr
    results: PyTreeDef

    @property
    def constants(self) -> list[Any]:
        """The arrays that the function closes over."""
        return list(self.operations.consts)

    def run(self, constants: list[Any], *arguments: PyTree) -> PyTree:
        """Call the function, with these arrays in place of those that it closed over."""
        leaves = jax.core.eval_jaxpr(self.operations.jaxpr, constants, *jax.tree.leaves(arguments))
        return self.results.unflatten(leaves)


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Trace:
    """Trace a function on arguments shaped like `examples`."""
    # JAX would reuse an earlier trace of the same function object.
    operations, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    return Trace(operations, jax.tree.structure(shapes))


def with_copied_arrays(traced: Trace) -> Trace:
    """Copy the arrays that a trace closes over, at any depth, so that no later edit of them reaches it."""
    return traced._replace(operations=_copied(traced.operations))


def computation(traced: Trace) -> str:
    """Digest what a trace computes, its derivatives included. Raises `Unidentifiable` if that cannot be known."""
    return _operations(traced.operations, DERIVATIVES)


def _copied(option: Any) -> Any:
    if isinstance(option, np.ndarray):
        return option.copy()
    if type(option) is tuple:
        return tuple(map(_copied, option))
    if not isinstance(option, Jaxpr | ClosedJaxpr):
        return option
    jaxpr = option.jaxpr if isinstance(option, ClosedJaxpr) else option
    equations = [e.replace(params={name: _copied(part) for name, part in e.params.items()}) for e in jaxpr.eqns]
    jaxpr = jaxpr.replace(eqns=equations)
    return ClosedJaxpr(jaxpr, list(map(_copied, option.consts))) if isinstance(option, ClosedJaxpr) else jaxpr


@cache
def _primitives_of_jax(_modules_loaded: int) -> frozenset[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    values = (value for module in modules for value in vars(module).values())
    return frozenset(value for value in values if issubclass(type(value), Primitive))


def _operations(traced: Jaxpr | ClosedJaxpr, depth: int) -> str:
    """A digest of a trace's operations and constants, without any names."""
    jaxpr, constants = (traced.jaxpr, traced.consts) if isinstance(traced, ClosedJaxpr) else (traced, ())
    numbers: dict[Var, int] = {}

    def variables(*atoms: Var | Literal) -> list[object]:
        return [
            (repr(atom.aval), _array(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        ]

    steps: list[object] = [list(map(_array, constants)), variables(*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        if equation.primitive not in _primitives_of_jax(len(sys.modules)):
            raise Unidentifiable(equation.primitive.name)
        options = {name: value for name, value in equation.params.items() if name != "name"}
        if equation.primitive.name == "custom_jvp_call":
            options["jvp_jaxpr_fun"] = _derivative_rule(equation, depth - 1) if depth else None
        described = _option(sorted(options.items()), depth)
        steps.append((equation.primitive.name, described, variables(*equation.invars, *equation.outvars)))
    return digest((steps, variables(*jaxpr.outvars)))


def _derivative_rule(equation: JaxprEqn, depth: int) -> str:
    try:
        # JAX's version fixes its own rules, apart from those that call a user's `defjvps` or `tangent_solve`.
        place = equation.params["jvp_jaxpr_fun"].debug_info.func_src_info
        calls_user = "custom_derivatives" in place or "control_flow" in place
        if str(Path(jax.__file__).parent / "_src") in place and not calls_user:
            return place.rpartition("_src")[2]
        moving = [False] * (len(equation.invars) - equation.params["num_consts"])
        rule, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*moving)
        return digest((_operations(rule, depth), list(map(_array, constants))))
    except Exception as error:
        # This reads JAX's internals. If they change, programs are compiled again and nothing goes stale.
        raise Unidentifiable("a derivative rule") from error


def _array(value: object) -> tuple[object, ...]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), _array(jax.random.key_data(value))
    try:
        array = np.asarray(value)
    except TypeError as error:
        raise Unidentifiable("a traced constant") from error
    if array.dtype == object:
        raise Unidentifiable(type(value).__name__)
    return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()


def _option(value: Any, depth: int) -> object:
    """An operation's option as text. A function among them, as a callback has, could do anything."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _operations(value, depth)
    if type(value).__name__ == "PRNGImpl" and value.name in ("threefry2x32", "rbg", "unsafe_rbg"):
        return value.name
    if isinstance(value, tuple | list):
        return [_option(part, depth) for part in value]
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    if isinstance(value, int | float | str | enum.Enum | np.generic | np.dtype | None):
        return repr(value)
    if type(value).__module__.startswith("jax._src.numpy.") and isinstance(getattr(value, "params", None), dict):
        # From jax 0.12, some of NumPy's functions are objects with options.
        return type(value).__qualname__, _option(sorted(value.params.items()), depth)
    if dataclasses.is_dataclass(value) and not callable(value):
        return type(value).__name__, _option([getattr(value, field.name) for field in dataclasses.fields(value)], depth)
    is_plain = isinstance(value, jax.sharding.Mesh) or not callable(value)
    if type(value).__module__.startswith("jax") and is_plain and " at 0x" not in repr(value):
        return repr(value)
    raise Unidentifiable(type(value).__name__)
