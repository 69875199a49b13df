"""The linearised variances of a statistic in many domains, in a few passes over the rows.

The statistic's derivative by the multiplicities is D + S. The direct part D of a domain lies on its own rows, so one
reverse pass gives it for all domains. The shared part S passes through the parameters, and through sums such as the
population's size, so it has a low rank. With V for the design's quadratic form, and Q for a basis of S's columns,

    variances = diag(D V D') + diag(Q Q' S V (2 D + S)').

The basis is found from S's effect on random directions (Halko, Martinsson and Tropp 2011). Such directions also check
both assumptions for each entry, so no model has to promise them. An entry that passes is exact but for rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from nmar_jax.core.compile.padding import resized
from nmar_jax.core.statistics import ReportedByGroup, Statistic, estimands_in
from nmar_jax.core.system import Multiplicity, System
from nmar_jax.core.variance.by_code import variances_by_code
from nmar_jax.core.variance.recounted import FitsByGroup, Recounted, SolvesByLevel
from nmar_jax.core.variance.sandwich import AnyDesign, root_of_one

FEW_ENTRIES, LITTLE_WORK = 64, 10_000_000
"""Up to this many entries, or entries times rows, a pass for each entry takes less time than compiling this does."""

ENTRIES_PER_DIRECTION = 4
"""One direction of the basis costs about as much as this many entries do, taken one by one."""

SPARE_DIRECTIONS, MOST_DIRECTIONS = 256, 1024
"""The basis may have the first of these more directions than there are parameters, and the second in all."""

MOST_PROBES = 8
"""How many random directions are followed at once."""

TOLERANCE = 1e-7
"""The share of an entry's derivative that may be left unexplained. Rounding in a regression can come near it."""

LEAST_SCALE = 1e-6
"""A derivative counts as at least this share of its estimate, since a smaller one may be all rounding."""

CANCELLED = 1e-13
"""A variance below this share of the terms that add up to it is zero but for rounding."""

OfCombinations = Callable[[Float[Array, "j p"]], Multiplicity]


class DomainVariances(NamedTuple):
    """A statistic's entries and their variances. Those that are not `is_exact` must be found entry by entry."""

    estimate: Float[Array, " k"]
    variances: Float[Array, " k"]
    is_exact: Bool[Array, " k"]


class _Direct(NamedTuple):
    """What the direct part of the derivative gives for each entry."""

    variances: Float[Array, " k"]
    length: Float[Array, " k"]
    is_local: Bool[Array, " k"]
    """Whether the entry's direct part is on rows that no other domain's is."""


class _Basis(NamedTuple):
    """The directions of the shared part that have been found so far."""

    directions: Float[Array, "q k"]
    filled: Int[Array, ""]
    scale: Float[Array, " k"]
    """The size of each entry's derivative, which is the directions' unit. The first random directions set it."""
    variances: Float[Array, " k"]
    """What these directions add to the direct part's variances."""
    is_spanned: Bool[Array, " k"]
    """Whether the last random direction had no effect on the entry beyond those of the earlier ones."""


class Derivative:
    """A statistic's derivative by the multiplicities, as linear maps.

    A model's fit to each of its groups belongs to the direct part if the groups are `nested` in the domains, and
    otherwise to the shared part. So does a row's effect through the parameter of its own level.

    Args:
        of_params: Takes combinations of the parameters to their derivatives, as `sandwich.through_params` does.
    """

    def __init__(self, statistic: Statistic, system: System, params: Array, of_params: OfCombinations) -> None:
        def recounted(own: Multiplicity, grouped: Multiplicity, shared: Multiplicity, at: Array) -> Array:
            return statistic(Recounted(system.problem.bind(shared), own, grouped), at)

        self.counts = system.bound_to
        self.params = params
        self.rank_of_steps = sum(step.rank for step in system.problem.steps)
        self.domains = _domains(statistic)
        self._by_level = system if isinstance(system, SolvesByLevel) and system.levels else None
        self.has_groups = isinstance(system, FitsByGroup) or self._by_level is not None
        point = self.counts, self.counts, self.counts, params
        self.estimate, self._forward = jax.linearize(recounted, *point)
        self._backward = jax.linear_transpose(self._forward, *point)
        self._of_params = lambda combination: jax.tree.map(lambda part: part[0], of_params(combination[None]))

    def effect(self, change: Multiplicity, nested: Array, direct: float, shared: float) -> Float[Array, " k"]:
        """Return the effect of a change in the multiplicities, with these multiples of the two parts."""
        change = self._on_counted(change)
        grouped = jnp.where(nested, direct, shared)
        moved = shared * self._effect_on_params(change) if shared else jnp.zeros_like(self.params)
        changes = [Multiplicity(*(multiple * part for part in change)) for multiple in (direct, grouped, shared)]
        if self._by_level is not None:
            _, pull_back = jax.vjp(self._through_levels, self.counts, self.params)
            local = pull_back(jax.tree.map(lambda part: (grouped - shared) * part, change))
            changes[0], moved = jax.tree.map(jnp.add, (changes[0], moved), local)
        return self._forward(*changes, moved)

    def parts(self, combination: Float[Array, " k"], nested: Array) -> tuple[Multiplicity, Multiplicity]:
        """Return the direct and the shared part of the derivative of a combination of the entries."""
        own, grouped, shared, by_params = self._backward(combination)
        others = jax.tree.map(lambda *parts: sum(parts), grouped, shared, self._of_params(by_params))
        local = grouped if self._by_level is None else self._through_levels(own, by_params)
        within = jax.tree.map(lambda part: nested * part, local)
        direct, rest = jax.tree.map(jnp.add, own, within), jax.tree.map(jnp.subtract, others, within)
        return self._on_counted(direct), self._on_counted(rest)

    def parameters_used(self) -> Int[Array, ""]:
        """Count the parameters on which the statistic depends."""
        *_, by_params = self._backward(jnp.ones_like(self.estimate))
        return jnp.count_nonzero(by_params)

    def _through_levels(self, own: Multiplicity, by_params: Float[Array, " p"]) -> Multiplicity:
        assert self._by_level is not None
        return self._by_level.through_own_level(self.params, by_params, own.responded @ self.counts.responded)

    def _effect_on_params(self, change: Multiplicity) -> Float[Array, " p"]:
        _, pull_back = jax.vjp(self._of_params, self.params)
        return pull_back(change)[0]

    def probe(self, number: Array | int) -> Multiplicity:
        """Return a random direction, which depends on its number alone."""
        rows, respondents = map(len, self.counts)
        drawn = jax.random.uniform(jax.random.fold_in(jax.random.key(0), number), (rows + respondents,), minval=-1.0)
        return Multiplicity(drawn[:rows], drawn[rows:])

    def _on_counted(self, values: Multiplicity) -> Multiplicity:
        return jax.tree.map(lambda value, count: jnp.where(count != 0, value, 0.0), values, self.counts)


def _domains(statistic: Statistic) -> int:
    if isinstance(statistic, ReportedByGroup):
        return len(statistic.positions)
    return min((part.domains for part in estimands_in(statistic)), default=1)


def has_many_domains(statistic: Statistic, entries: int, rows: int) -> bool:
    """Whether `domain_variances` applies to a statistic, and is quicker than a pass for each entry."""
    domains = _domains(statistic)
    is_large = entries > FEW_ENTRIES and entries * rows > LITTLE_WORK
    return is_large and entries % domains == 0 and domains > ENTRIES_PER_DIRECTION


def domain_variances(derivative: Derivative, design: AnyDesign) -> DomainVariances:
    """Return the variances of a statistic that has the same entries in each domain, one domain after another."""
    if derivative.has_groups:
        both = jax.lax.map(lambda nested: _direct_part(derivative, design, nested), jnp.array([True, False]))
        nested = both.is_local[0].mean() > 0.5
        direct = jax.tree.map(lambda part: jnp.where(nested, part[0], part[1]), both)
    else:
        nested = jnp.asarray(False)
        direct = _direct_part(derivative, design, nested)
    shared = _shared_part(derivative, design, nested, direct)
    variances = direct.variances + shared.variances
    is_zero = variances <= CANCELLED * (direct.variances + direct.length**2)
    is_exact = direct.is_local & shared.is_spanned & jnp.isfinite(variances)
    return DomainVariances(derivative.estimate, jnp.where(is_zero, 0.0, variances), is_exact)


def covariances_with(derivative: Derivative, design: AnyDesign, root: Float[Array, " m"]) -> Float[Array, " k"]:
    """Return each entry's covariance with another result, given that result's row of `design.root`."""
    _, pull_back = jax.vjp(lambda one: root_of_one(design, one), derivative.counts)
    (change,) = pull_back(root)
    return derivative.effect(change, jnp.asarray(False), direct=1.0, shared=1.0)


def _least_scale(derivative: Derivative) -> Float[Array, " k"]:
    return LEAST_SCALE * jnp.abs(jnp.nan_to_num(derivative.estimate))


def _by_row(left: Multiplicity, right: Multiplicity) -> Float[Array, " n"]:
    """Return each row's part of the inner product of two derivatives or directions."""
    return left.sampled * right.sampled + resized(left.responded * right.responded, len(left.sampled))


def _direct_part(derivative: Derivative, design: AnyDesign, nested: Array) -> _Direct:
    """Sum the direct part's variances, with one pass for each of a domain's entries."""
    domains = derivative.domains
    width = len(derivative.estimate) // domains
    probe = derivative.probe(0)

    def of_entry(entry: Array) -> tuple[Array, Array, Array]:
        multiples = jnp.stack([jnp.ones(domains), jnp.arange(domains)])
        combinations = (multiples[..., None] * jax.nn.one_hot(entry, width)).reshape(2, -1)
        both = jax.vmap(lambda combination: derivative.parts(combination, nested)[0])(combinations)
        plain, numbered = (Multiplicity(both.sampled[at], both.responded[at]) for at in range(2))
        # With each domain multiplied by its number, a row's derivative grows by the number of its own domain.
        squares = _by_row(plain, plain)
        numbers = jnp.round(_by_row(plain, numbered) / squares)
        codes = jnp.where((numbers >= 0) & (numbers < domains), numbers, domains).astype(int)
        sums = jax.ops.segment_sum(jnp.column_stack([squares, _by_row(plain, probe)]), codes, domains)
        return variances_by_code(design, plain, codes, domains), jnp.sqrt(sums[:, 0]), sums[:, 1]

    variances, length, expected = (part.T.ravel() for part in jax.lax.map(of_entry, jnp.arange(width)))
    effect = derivative.effect(probe, nested, direct=1.0, shared=0.0)
    is_local = jnp.abs(effect - expected) <= TOLERANCE * (length + _least_scale(derivative))
    # An entry with no direct part may have been given rows whose derivative, and so whose number, is all rounding.
    is_zero = effect == 0
    return _Direct(jnp.where(is_zero, 0.0, variances), jnp.where(is_zero, 0.0, length), is_local | is_zero)


def _shared_part(derivative: Derivative, design: AnyDesign, nested: Array, direct: _Direct) -> _Basis:
    """Add directions to a basis of the shared part, and their terms to the variances, until no new one turns up."""
    entries = len(derivative.estimate)
    width = min(len(derivative.params) + derivative.rank_of_steps + 1, MOST_PROBES)
    expected = len(derivative.params) + derivative.rank_of_steps
    most = min(entries // ENTRIES_PER_DIRECTION, expected + SPARE_DIRECTIONS, MOST_DIRECTIONS)
    may_fit = nested | (derivative.parameters_used() + derivative.rank_of_steps <= most)

    def effect_of_probe(number: Array) -> Array:
        effect = derivative.effect(derivative.probe(number), nested, direct=0.0, shared=1.0)
        return jnp.where(direct.is_local, effect, 0.0)

    def added_variances(direction: Array, scale: Array) -> Array:
        _, along = derivative.parts(direction / scale, nested)
        weighted = jax.grad(lambda one: jnp.sum(root_of_one(design, one) ** 2) / 2)(along)
        return direction * scale * derivative.effect(weighted, nested, direct=2.0, shared=1.0)

    def extended(basis: _Basis) -> _Basis:
        effects = jax.vmap(effect_of_probe)(1 + basis.filled + jnp.arange(width))
        size = direct.length + jnp.abs(effects).max(axis=0) + _least_scale(derivative)
        scale = jnp.where(basis.filled == 0, jnp.where(size > 0, size, 1.0), basis.scale)
        found, residuals = _orthonormal(effects / scale, basis.directions)
        directions = jax.lax.dynamic_update_slice_in_dim(basis.directions, found, basis.filled, 0)
        variances = basis.variances + jax.vmap(added_variances, (0, None))(found, scale).sum(axis=0)
        return _Basis(directions, basis.filled + width, scale, variances, jnp.abs(residuals[-1]) <= TOLERANCE)

    def unfinished(basis: _Basis) -> Array:
        return (basis.filled <= jnp.where(may_fit, most, 0)) & jnp.any(direct.is_local & ~basis.is_spanned)

    zeros = jnp.zeros(entries)
    empty = _Basis(jnp.zeros((most + width, entries)), jnp.zeros((), int), zeros, zeros, zeros != 0)
    return jax.lax.while_loop(unfinished, extended, empty)


def _orthonormal(
    vectors: Float[Array, "b k"], earlier: Float[Array, "q k"]
) -> tuple[Float[Array, "b k"], Float[Array, "b k"]]:
    """Continue Gram and Schmidt's process. Return the new directions, zero where negligible, and the residuals."""

    def without(rows: Array, vector: Array) -> Array:
        return vector - (rows @ vector) @ rows

    def step(found: Array, at: Array) -> tuple[Array, Array]:
        residual = vectors[at]
        # A second pass removes what rounding left of the first.
        for _ in range(2):
            residual = without(found, without(earlier, residual))
        is_new = jnp.max(jnp.abs(residual)) > TOLERANCE
        return found.at[at].set(jnp.where(is_new, residual / jnp.linalg.norm(residual), 0.0)), residual

    return jax.lax.scan(step, jnp.zeros_like(vectors), jnp.arange(len(vectors)))
