"""A data set as plain arrays, and its arrangement into the fixed shapes that the core works on.

A survey's units are NumPy arrays. A simulated or regenerated data set has the same form inside `jit`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.system import Multiplicity
from nmar_jax.data.refreshment import Refreshment
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded, Table
from nmar_jax.errors import NmarError

MOST_EXPANDED = 10_000_000


class Sizes(NamedTuple):
    """The numbers of rows, padding included, in the three views of an arrangement."""

    rows: int
    respondents: int
    nonrespondents: int


@pytree
class Units:
    """A data set's columns and weights, with what is known of its population."""

    columns: dict[str, Any]
    """Floats or `Coded`."""
    weight: Float[AnyArray, " n"]
    count: Float[AnyArray, " n"]
    responded: Bool[AnyArray, " n"]
    population_size: float | Array | None = None
    sample_size: float | Array | None = None
    totals: Mapping[str, object] = field(default_factory=dict)
    """By term, a number or a dict of numbers by level. So are the next two."""
    means: Mapping[str, object] = field(default_factory=dict)
    sample_means: Mapping[str, object] = field(default_factory=dict)
    truth: Mapping[str, Array] = field(default_factory=dict)
    key: Array | None = None
    """For statistics that need random numbers of their own."""
    are_volunteers: bool = static(default=False)
    """If so, the respondents have weight one, and the other units are their reference survey."""
    refreshment: "Units | None" = None
    """A panel's refreshment sample."""

    def take(self, rows: AnyArray) -> "Units":
        columns, weight, count, responded = jax.tree.map(
            lambda leaf: leaf[rows], (self.columns, self.weight, self.count, self.responded)
        )
        return replace(self, columns=columns, weight=weight, count=count, responded=responded)


class FreshRows(NamedTuple):
    """Where an arrangement has a refreshment sample's units. They are in none of its views."""

    unit: Int[AnyArray, " rows"]
    """Per row: a position among those units."""
    weight: Float[AnyArray, " rows"]
    """Per row: that unit's design weight, or zero if the row is not one of theirs."""


@dataclass(frozen=True)
class Arrangement:
    """Which unit each padded row holds. Respondents come first, and padding repeats a real unit."""

    units: Units
    views: Mapping[str, AnyArray]
    """Positions among the units of "everyone", the "respondents" and the "nonrespondents"."""
    design_weight: Float[AnyArray, " rows"]
    absent: Int[AnyArray, " nonrespondents"]
    """The nonrespondents' positions among the rows. Their padding points beyond."""
    multiplicity: Multiplicity
    overflows: bool | Array
    xp: ModuleType
    shared: bool
    """Whether many replicates use these covariates, so that storing their products pays."""
    representing: Float[AnyArray, " rows"] | None = None
    """What multiplies each row's sampled multiplicity: zero if a model is not to count it. None if always one."""
    fresh: FreshRows | None = None


@dataclass(frozen=True)
class Rows:
    """One view of an arrangement, such as its respondents. Calling it with a name returns that column on its rows."""

    arrangement: Arrangement
    index: AnyArray

    def __call__(self, name: str) -> Any:
        return jax.tree.map(lambda column: column[self.index], self.units.columns[name])

    @property
    def units(self) -> Units:
        return self.arrangement.units

    @property
    def xp(self) -> ModuleType:
        return self.arrangement.xp

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape


class _TableColumns(dict[str, np.ndarray | Coded]):
    """Reads a column when it is first asked for, and so also records which ones are needed."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def __missing__(self, name: str) -> np.ndarray | Coded:
        self[name] = self.table.traceable(name)
        return self[name]


def exact_sizes(sample: Sample) -> Sizes:
    return Sizes(sample.rows, len(sample.respondents), len(sample.nonrespondents))


def arrange_sample(sample: Sample, sizes: Sizes | None = None, *, shared: bool = False) -> Arrangement:
    """Arrange a survey's rows in the sample's order. Those without weight borrow a real unit's values."""
    respondents = len(sample.respondents)
    sizes = sizes or exact_sizes(sample)
    arranged = arrange_rows(sample, sample.respondents, sample.order[respondents:], sizes, shared=shared)
    if sample.refreshment is not None:
        fresh = sample.refreshment
        return with_fresh_rows(arranged, fresh, len(sample.order), fresh.order, fresh.weights[fresh.order])
    if sample.in_reference is None or arranged.representing is None:
        return arranged
    # The volunteers' padding reads the next rows' weights, and a reference's are far too large to be safe there.
    weight = arranged.design_weight
    safe = np.where(np.arange(len(weight)) < respondents, weight, weight[0])
    return replace(arranged, design_weight=safe, representing=arranged.representing * weight / safe)


def arrange_rows(
    sample: Sample, respondents: np.ndarray, others: np.ndarray, sizes: Sizes | None = None, *, shared: bool = False
) -> Arrangement:
    """Arrange some of a survey's rows, given by their positions in its table."""
    order = np.concatenate([respondents, others])
    first = respondents[0]
    unanswered = others[sample.active[others]]
    sizes = sizes or Sizes(len(order), len(respondents), len(unanswered))
    views = {
        "everyone": pad(np.where(sample.active[order], order, first), sizes.rows, first),
        "respondents": pad(respondents, sizes.respondents, first),
        "nonrespondents": pad(unanswered, sizes.nonrespondents, unanswered[0] if len(unanswered) else first),
    }
    absent = pad(len(respondents) + np.flatnonzero(sample.active[others]), sizes.nonrespondents, sizes.rows)
    counts = pad(sample.counts[order], sizes.rows), pad(sample.counts[respondents], sizes.respondents)
    weight = pad(sample.weights[order], sizes.rows, None)
    representing = None
    if sample.representing is not None:
        # The respondents' padding reads the weights of later rows, and a model may divide by them.
        weight = np.maximum(weight, 1e-30)
        representing = pad(sample.representing[order] * 1.0, sizes.rows)
    known = (sample.population_size, sample.sample_size, sample.totals, sample.means, sample.sample_means)
    units = Units(_TableColumns(sample.table), sample.weights, sample.counts, sample.responding, *known)
    return Arrangement(units, views, weight, absent, Multiplicity(*counts), False, np, shared, representing)


def with_fresh_rows(
    panel: Arrangement, fresh: Refreshment, first: int, chosen: np.ndarray, weights: np.ndarray
) -> Arrangement:
    """Put some of a refreshment sample's units, with these weights, in a panel's padding from the row `first` on."""
    rows = len(panel.design_weight)
    own = slice(first, first + len(chosen))
    index, weight = np.full(rows, fresh.order[0]), np.zeros(rows)
    usable = np.where(fresh.active[chosen], chosen, fresh.order[0])
    index[own] = usable
    weight[own] = weights
    sampled = np.array(panel.multiplicity.sampled)
    sampled[own] = fresh.counts[chosen]
    return replace(
        panel,
        units=replace(
            panel.units, refreshment=Units(_TableColumns(fresh.table), fresh.weights, fresh.counts, fresh.active)
        ),
        multiplicity=panel.multiplicity._replace(sampled=sampled),
        representing=pad(np.ones(first), rows) if panel.representing is None else panel.representing,
        fresh=FreshRows(index, weight),
    )


def table_rows(table: Table, index: np.ndarray) -> Arrangement:
    """Arrange some rows of a table, for templates that read nothing but columns."""
    unread = np.empty(0)
    units = Units(_TableColumns(table), unread, unread, unread)
    return Arrangement(units, {"everyone": index}, unread, unread, Multiplicity(unread, unread), False, np, False)


def one_row_per_unit(sample: Sample) -> np.ndarray:
    """List the table's rows, respondents first, each as often as its count says."""
    rows = np.concatenate([sample.respondents, sample.nonrespondents])
    if sample.counts[rows].sum() > MOST_EXPANDED:
        raise NmarError(
            f"This needs a row for each of {sample.counts[rows].sum():,.0f} units; the limit is {MOST_EXPANDED:,}. "
            "Use the fit's linearised errors, or the default bootstrap."
        )
    return np.repeat(rows, sample.counts[rows].astype(np.int64))


def traceable_units(sample: Sample, use: Callable[[Arrangement], object], also: Iterable[str], rows: int) -> Units:
    """Return a survey's units, one to a row and padded to `rows`, with the columns that `use` reads."""
    arrangement = arrange_sample(sample)
    use(arrangement)
    units = arrangement.units
    listed = one_row_per_unit(sample)
    units = replace(units, columns={name: units.columns[name] for name in {*units.columns, *also}})
    return replace(units.take(pad(listed, rows, None)), count=pad(np.ones(len(listed)), rows))


def arrange(units: Units, sizes: Sizes, *, shared: bool = False) -> Arrangement:
    """Arrange units inside `jit`, respondents first. Those that count zero times are left out."""
    counted = units.count > 0
    responding = counted & units.responded
    unanswered = counted & ~units.responded
    respondents = responding.sum()
    nonrespondents = unanswered.sum()
    running = partial(jnp.cumsum, dtype=jnp.int32)
    place = jnp.where(responding, running(responding), respondents + running(unanswered)) - 1
    place = jnp.where(counted, place, sizes.rows)
    order = jnp.full(sizes.rows, jnp.argmax(responding)).at[place].set(jnp.arange(len(place)), mode="drop")

    def filled(size: int, count: Array) -> Array:
        return jnp.arange(size) < count

    is_respondent = filled(sizes.respondents, respondents)
    is_nonrespondent = filled(sizes.nonrespondents, nonrespondents)
    absent = jnp.where(is_nonrespondent, respondents + jnp.arange(sizes.nonrespondents), sizes.rows)
    views = {
        "everyone": order,
        "respondents": jnp.where(is_respondent, order[: sizes.respondents], order[0]),
        "nonrespondents": order[jnp.where(is_nonrespondent, absent, respondents)],
    }
    sampled = jnp.where(filled(sizes.rows, respondents + nonrespondents), units.count[order], 0.0)
    multiplicity = Multiplicity(sampled, jnp.where(is_respondent, sampled[: sizes.respondents], 0.0))
    counts = jnp.array([respondents + nonrespondents, respondents, nonrespondents])
    overflows = jnp.any(counts > jnp.array(sizes))
    arranged = Arrangement(units, views, units.weight[order], absent, multiplicity, overflows, jnp, shared)
    if units.refreshment is not None:
        return _with_traced_fresh_rows(arranged, units.refreshment, respondents + nonrespondents)
    if not units.are_volunteers:
        return arranged
    representing = jnp.where(filled(sizes.rows, respondents), 0.0, arranged.design_weight)
    return replace(arranged, design_weight=jnp.ones(sizes.rows), representing=representing)


def _with_traced_fresh_rows(panel: Arrangement, fresh: Units, filled: Array) -> Arrangement:
    """Put a refreshment sample in the last rows of a panel's arrangement, which has `filled` the first."""
    rows = len(panel.design_weight)
    first = rows - len(fresh.count)
    index = np.maximum(np.arange(rows) - first, 0)
    is_fresh = np.arange(rows) >= first
    return replace(
        panel,
        multiplicity=panel.multiplicity._replace(
            sampled=jnp.where(is_fresh, fresh.count[index], panel.multiplicity.sampled)
        ),
        overflows=panel.overflows | (filled > first),
        representing=jnp.asarray(~is_fresh, float),
        fresh=FreshRows(index, jnp.where(is_fresh, fresh.weight[index], 0.0)),
    )
