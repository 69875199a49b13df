"""A user's function, fixed as the computation that it makes at one moment.

A function's name or identity does not say what it computes, since it may read a global or a mutable object. So it is
traced afresh for each fit or study. The trace identifies the programs that use it, and is also what they run.
"""

import dataclasses
import enum
import hashlib
import itertools
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun
from jax.typing import ArrayLike
from jaxtyping import PyTree

from nmar_jax.core.compile.identity import Identified, Unidentifiable, describe, digest
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.errors import NmarError

DERIVATIVES = 5
"""How deep custom derivative rules are followed. No model differentiates a user's function more often."""


_occasion, _occasions = jax.make_user_context(), itertools.count()
"""JAX remembers the trace of each function under `jit`, `checkpoint` or a loop. Under a new value it traces anew."""


class Frozen(Identified):
    """This is `function` as traced now, for arguments shaped like `examples`. Two are equal if they compute alike."""

    @in_float64
    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        self._function = function
        self._examples = jax.tree.map(_shape_of, examples)
        with _occasion(next(_occasions)):
            traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*self._examples)
        self._traced, self._results = _with_copies(traced), jax.tree.structure(shapes)
        self._identity: str | None = None
        with suppress(Unidentifiable):
            trees = describe((jax.tree.structure(examples), self._results), {})
            with _occasion(next(_occasions)):
                self._identity = digest((_computation(self._traced, DERIVATIVES), trees))

    @property
    def identity(self) -> str | None:
        return self._identity

    def __call__(self, *arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(self._results, jaxpr_as_fun(self._traced)(*jax.tree.leaves(arguments)))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Frozen) and self._identity == other.identity is not None)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[object, ...]:
        return _traced_again, (self._function, self._examples, self._identity)


def digest_of_functions(tree: PyTree) -> str:
    """Identify the users' functions in a pytree's structure. Give nothing if it has none that can be identified."""
    found: dict[str, Identified] = {}
    with suppress(Unidentifiable):
        describe(jax.tree.structure(tree), found)
    parts = (part for holder in found.values() for part in (holder, *vars(holder).values()))
    identities = sorted({str(part.identity) for part in parts if isinstance(part, Frozen)})
    return digest(identities) if identities else ""


def _with_copies(option: Any) -> Any:
    """Give a trace copies of the arrays that it closes over, at any depth, so that no later edit reaches it."""
    if isinstance(option, np.ndarray):
        return option.copy()
    if type(option) is tuple:
        return tuple(map(_with_copies, option))
    if not isinstance(option, Jaxpr | ClosedJaxpr):
        return option
    jaxpr = option.jaxpr if isinstance(option, ClosedJaxpr) else option
    equations = [e.replace(params={name: _with_copies(part) for name, part in e.params.items()}) for e in jaxpr.eqns]
    jaxpr = jaxpr.replace(eqns=equations)
    return ClosedJaxpr(jaxpr, list(map(_with_copies, option.consts))) if isinstance(option, ClosedJaxpr) else jaxpr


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


@cache
def _primitives_of_jax(_modules_loaded: int) -> frozenset[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    values = (value for module in modules for value in vars(module).values())
    return frozenset(value for value in values if issubclass(type(value), Primitive))


def _computation(traced: Jaxpr | ClosedJaxpr, depth: int) -> str:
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
        return digest((_computation(rule, depth), list(map(_array, constants))))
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
        return _computation(value, depth)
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
