"""A trace is rid of repeated and unused operations before XLA sees it.

Second derivatives call the same functions on the same values many times over. XLA would merge those calls too, but only
after its slowest passes had gone through every copy.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from nmar_jax.core.compile.rewriting.in_place import kept_inputs
from nmar_jax.core.compile.rewriting.once import normal_draws
from nmar_jax.core.compile.rewriting.products import short_combinations
from nmar_jax.core.compile.rewriting.threefry import written_out

Atom = Var | Literal

Rule = Callable[[JaxprEqn], Callable[..., Array] | None]
"""From an operation to a function that is to stand in for it, or None."""

ALWAYS: tuple[Rule, ...] = (written_out, normal_draws)
FOR_SPEED: tuple[Rule, ...] = (*ALWAYS, short_combinations, kept_inputs)
"""The last two gain only where a CPU's code is optimised."""

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
"""The operations that only call a trace, once no derivative or batch is left to take, and the option that holds it."""

_NESTING = ("while", "cond", "scan")


def simplified(traced: ClosedJaxpr, rules: Sequence[Rule] = ALWAYS) -> ClosedJaxpr:
    """Give a trace that computes the same, with its calls written out and the rules applied, and nothing made twice."""
    jaxpr, flat = traced.jaxpr, _Flattening()
    results = flat.call(traced, jaxpr.invars, rules)
    needed, kept = {atom for atom in results if isinstance(atom, Var)}, []
    for equation in reversed(flat.equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(_with_simple_bodies(equation, rules))
    constants = {name: value for name, value in flat.constants.values() if name in needed}
    whole = jaxpr.replace(constvars=list(constants), eqns=kept[::-1], outvars=results)
    return ClosedJaxpr(whole, list(constants.values()))


def _with_simple_bodies(equation: JaxprEqn, rules: Sequence[Rule]) -> JaxprEqn:
    def simple(option: Any) -> object:
        if isinstance(option, tuple) and option and isinstance(option[0], ClosedJaxpr):
            return tuple(map(simple, option))
        return simplified(option, rules) if isinstance(option, ClosedJaxpr) else option

    if equation.primitive.name not in _NESTING or equation.effects:
        return equation
    return equation.replace(params={name: simple(option) for name, option in equation.params.items()})


def _identity(atom: Atom) -> Hashable:
    if not isinstance(atom, Literal):
        return atom
    is_number = not isinstance(atom.val, Array) and not np.ndim(atom.val)
    return atom.aval, np.asarray(atom.val).tobytes() if is_number else id(atom.val)


def _operation(equation: JaxprEqn) -> Hashable:
    """An operation with an option that cannot be hashed, as some versions of JAX allow, counts as like no other."""
    operation = equation.primitive, *equation.params.items()
    try:
        hash(operation)
    except TypeError:
        return object()
    return operation


def _callee(equation: JaxprEqn) -> ClosedJaxpr | None:
    callee = equation.params.get(_CALLS.get(equation.primitive.name, ""))
    return callee if isinstance(callee, ClosedJaxpr) and not equation.effects else None


class _Flattening:
    """This collects the operations of nested calls in one list, and knows the results of each."""

    def __init__(self) -> None:
        self.equations: list[JaxprEqn] = []
        self.constants: dict[Hashable, tuple[Var, object]] = {}
        self._known: dict[Hashable, Sequence[Atom]] = {}

    def call(self, traced: ClosedJaxpr, arguments: Sequence[Atom], rules: Sequence[Rule]) -> list[Atom]:
        jaxpr: Jaxpr = traced.jaxpr
        pairs = zip(jaxpr.constvars, traced.consts, strict=True)
        constants = [self.constants.setdefault((id(held), at.aval), (Var(at.aval), held))[0] for at, held in pairs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [atom if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            results = self._results(equation, read(equation.invars), rules)
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _results(self, equation: JaxprEqn, operands: list[Atom], rules: Sequence[Rule]) -> Sequence[Atom]:
        callee = _callee(equation)
        key = _operation(equation) if callee is None else callee, *map(_identity, operands)
        if equation.effects or (results := self._known.get(key)) is None:
            if form := next(filter(None, (rule(equation) for rule in rules)), None):
                # No rule applies within a stand-in, which may hold the very operation that it replaces.
                callee, rules = jax.make_jaxpr(form)(*(atom.aval for atom in equation.invars)), ()
            if callee is None:
                results = [Var(result.aval) for result in equation.outvars]
                self.equations.append(equation.replace(invars=operands, outvars=results))
            else:
                results = self.call(callee, operands, rules)
            self._known[key] = results
        return results
