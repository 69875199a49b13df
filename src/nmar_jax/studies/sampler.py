"""What a scenario's function returns, and the form in which compiled programs call that function."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.identity import Unidentifiable, describe
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.variance.design import inclusion, lay_out
from nmar_jax.data.known_values import by_term, sizes_from_levels
from nmar_jax.data.table import Coded
from nmar_jax.data.templates import Fixed
from nmar_jax.data.units import Units
from nmar_jax.errors import DataError, NmarError, suggestion
from nmar_jax.studies.layout import Layout

KnownArrays = Mapping[str, ArrayLike | Mapping[Any, ArrayLike]]


@dataclass(frozen=True, eq=False)
class Draw:
    """What a scenario's function returns. Every array has one entry per row.

    Args:
        columns: The data, with the outcome on every row.
        responded: Which rows answer if they are sampled. In a scenario with a `reference`, which rows volunteer.
        sampled: Which rows are in the sample. If given, the rows are the population, and its mean is the truth.
        truth: True values by quantity, such as "mean" or "response/Intercept".
        population_size, totals, means: What the analyst knows, as `Survey` takes it.
        refreshment: If the rows are a panel, the columns of a simple random sample at its second wave, the outcome
            among them. They have a length of their own.
    """

    columns: Mapping[str, ArrayLike]
    responded: ArrayLike
    sampled: ArrayLike | None = field(default=None, kw_only=True)
    truth: Mapping[str, ArrayLike] = field(default_factory=dict, kw_only=True)
    population_size: ArrayLike | None = field(default=None, kw_only=True)
    totals: KnownArrays = field(default_factory=dict, kw_only=True)
    means: KnownArrays = field(default_factory=dict, kw_only=True)
    refreshment: Mapping[str, ArrayLike] | None = field(default=None, kw_only=True)


def _known(values: KnownArrays, columns: Collection[str]) -> dict[str, Any]:
    return {
        name: {level: jnp.asarray(part, float) for level, part in value.items()}
        if isinstance(value, Mapping)
        else jnp.asarray(value, float)
        for name, value in by_term(values, columns).items()
    }


def _as_volunteers(units: Units) -> Units:
    """List a population twice: for the volunteers, and then for their reference, which never responds."""
    joined = jnp.asarray(units.responded)
    return replace(
        units,
        columns=jax.tree.map(lambda column: jnp.tile(column, 2), units.columns),
        weight=jnp.append(jnp.ones(len(joined)), units.weight),
        count=jnp.append(joined.astype(float), units.count),
        responded=jnp.append(joined, jnp.zeros_like(joined)),
        sample_size=None,
        are_volunteers=True,
    )


@dataclass(frozen=True)
class _Drawing:
    """A scenario's function, with its result checked and made into units."""

    function: Callable[..., Draw]
    layout: Layout
    parameters: PyTreeDef
    """Their structure, which holds those that are not arrays."""

    def __call__(self, key_data: Array, arrays: list[Array]) -> Units:
        key, spare = jax.random.split(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
        parameters = jax.tree.unflatten(self.parameters, arrays)
        given = jax.tree.map(
            lambda p: p.value if isinstance(p, Fixed) else p, parameters, is_leaf=lambda p: isinstance(p, Fixed)
        )
        layout = self.layout
        draw = self.function(key, **given)
        if not isinstance(draw, Draw):
            raise NmarError(f"A scenario's function must return an nmar_jax.Draw, not a {type(draw).__name__}.")
        if layout.has_reference and draw.sampled is None:
            raise NmarError(
                "With reference=True, the Draw is a population. Give sampled=, to mark the reference survey."
            )
        responded = jnp.asarray(draw.responded)
        columns = self._columns(draw, responded.shape)
        count = jnp.ones(responded.shape)
        if draw.sampled is not None:
            count = jnp.asarray(draw.sampled).astype(bool).astype(float)

        truth = {name: jnp.asarray(value, float) for name, value in draw.truth.items()}
        outcome = columns[layout.outcome]
        if "mean" not in truth and not isinstance(outcome, Coded):
            if draw.sampled is None:
                raise NmarError(
                    "A Draw of a sample needs truth={'mean': ...}. Or draw a population, and give sampled=."
                )
            truth["mean"] = outcome.mean()
        totals = _known(draw.totals, columns)
        size = draw.population_size
        if size is None:
            size = next(iter(sizes_from_levels(totals, columns)), None)
        if layout.weights is not None:
            weight = columns[layout.weights]
        else:
            weight = jnp.full(responded.shape, 1.0 if size is None or layout.has_reference else size / count.sum())
            if layout.fpc is not None:
                chance = inclusion(lay_out(*layout.labels(columns.__getitem__), count, None, jnp)[-1])
                weight = jnp.where(chance > 0, 1 / chance, weight)
        if size is None and layout.respondents_only:
            if layout.is_poisson:
                raise DataError("A Poisson sample of respondents only needs population_size in its Draw. Give it.")
            size = jnp.where(count > 0, weight, 0.0).sum()
        size = None if size is None else jnp.asarray(size, float)
        known = size, count.sum(), totals, _known(draw.means, columns)
        units = Units(columns, weight, count, responded.astype(bool), *known, truth=truth, key=spare)
        if draw.refreshment is not None:
            units = replace(units, refreshment=self._refreshment(draw.refreshment))
        return _as_volunteers(units) if layout.has_reference else units

    def _refreshment(self, columns: Mapping[str, ArrayLike]) -> Units:
        outcome = self.layout.outcome
        if self.layout.has_reference:
            raise NmarError("A refreshment sample is for a panel, not for volunteers. Leave out reference=True.")
        if not isinstance(columns, Mapping) or outcome not in columns:
            raise DataError(f"The Draw's refreshment must be a dict of columns, with the outcome {outcome!r}.")
        shape = jnp.shape(columns[outcome])
        if len(shape) != 1 or shape[0] < 2 or any(jnp.shape(values) != shape for values in columns.values()):
            raise DataError("The columns of the Draw's refreshment must be vectors of one length, at least two.")
        return Units(self._coded(columns, shape), jnp.ones(shape), jnp.ones(shape), jnp.ones(shape, bool))

    def _columns(self, draw: Draw, shape: tuple[int, ...]) -> dict[str, Any]:
        categories = dict(self.layout.categories)
        for name in (*self.layout.columns, *categories):
            if name not in draw.columns:
                raise DataError(f"The scenario's Draw has no column {name!r}. {suggestion(str(name), draw.columns)}")
        for name, values in {**draw.columns, "sampled": True if draw.sampled is None else draw.sampled}.items():
            if len(shape) != 1 or jnp.shape(values) not in (shape, ()):
                raise DataError(
                    f"In the Draw, {name!r} has shape {jnp.shape(values)} and responded {shape}. Give one per row."
                )
        return self._coded(draw.columns, shape)

    def _coded(self, given: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> dict[str, Any]:
        categories = dict(self.layout.categories)
        columns = {name: jnp.broadcast_to(jnp.asarray(values), shape) for name, values in given.items()}
        return {
            name: Coded(values.astype(int), categories[name]) if name in categories else values.astype(float)
            for name, values in columns.items()
        }


@pytree
class Sampler:
    """A scenario as JAX sees it. Floats and arrays among the parameters are arguments; the rest are compiled in."""

    arrays: list[Array]
    drawing: Callable[[Array, list[Array]], Units] = static()
    layout: Layout = static()

    def __call__(self, key: Array) -> Units:
        return self.drawing(jax.random.key_data(key), self.arrays)


def sampler(function: Callable[..., Draw], parameters: dict[str, object], layout: Layout) -> Sampler:
    """Fix a scenario as it computes now. The package's own functions are known by name, and others are traced."""
    marked = jax.tree.map(lambda p: p if isinstance(p, float | np.ndarray | Array) else Fixed(p), parameters)
    arrays, structure = jax.tree.flatten(marked)
    drawing = _Drawing(function, layout, structure)
    try:
        describe(drawing, {})
    except Unidentifiable:
        return Sampler(arrays, Frozen(drawing, np.zeros(2, np.uint32), arrays), layout)
    return Sampler(arrays, drawing, layout)
