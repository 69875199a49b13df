"""The variables that a kernel regression smooths over, and their bandwidths."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from jax import Array
from jax.custom_batching import sequential_vmap

from nmar_jax.core.compile.cores import on_cpu
from nmar_jax.core.compile.padding import TIGHT, pad, padded_sizes, power_of_two
from nmar_jax.core.sums.bandwidths import cross_validated
from nmar_jax.core.sums.gridding import MOST_NODES, Grid, Plan, grid_for, nodes_across
from nmar_jax.core.sums.smoothing import FLOOR, Smoother
from nmar_jax.core.system import Problem
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import Fixed, derive
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, listing

FEWEST_IN_STUDY, FEWEST_IN_SURVEY = 400, 2500
"""The rows from which a grid repays compiling: for new data in each replicate, and for one survey."""

GAIN_TO_SEARCH, GAIN_TO_SMOOTH = 1.25, 2.0
"""The gain that a grid must promise. Smoothing needs more, because resamples can share the kernel of all pairs."""

_found: dict[bytes, Array] = {}
"""Recent surveys' cross-validated rates. A template is realised for each kind of replicate, and the search is slow."""


def _grid(rows: Rows, points: Array, plan: Plan | None) -> Grid | None:
    """Return the grid of some points, unless it would not repay compiling."""
    if plan is None or (rows.xp is np and len(points) < FEWEST_IN_SURVEY):
        return None
    return grid_for(points, plan, rows.xp)


def _rates(
    rows: Rows,
    points: Array,
    variables: tuple[int, ...],
    start: Array,
    categorical: Array,
    values: Array,
    plan: Plan | None,
) -> Array:
    """Return each column's cross-validated rate, the factor of its squared distance in the kernel's exponent."""
    counts = rows.arrangement.multiplicity.responded
    values = values.reshape(len(points), -1)
    owner = np.array(variables)
    if rows.xp is not np:

        def search(points: Array, *data: Array | Grid | None) -> Array:
            return cross_validated(points, variables, *data)[owner]

        # Together, replicates would wait for the longest search, and their arrays would not stay in a CPU's cache.
        for_replicates = sequential_vmap(search) if on_cpu() else search
        return for_replicates(points, start, categorical, counts, values, _grid(rows, points, plan))
    points, counts, values = (part[counts > 0] for part in (points, counts, values))
    given = (points, owner, start, categorical, counts, values)
    key = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in given)).digest()
    rates = _found.get(key)
    if rates is None:
        (size,) = padded_sizes("bandwidths", (len(counts),), TIGHT)
        padded = templates.given(pad(points, size, None))
        data = pad(counts, size), pad(values, size), _grid(rows, padded, plan)
        found = cross_validated(padded, variables, start, categorical, *data)
        rates = templates.given(np.asarray(found)[owner])
        if len(_found) > 64:
            _found.clear()
        _found[key] = rates
    return rates


def _joined(rows: Rows, *parts: Array) -> Array:
    return rows.xp.concatenate([part.reshape(*rows.shape, -1) for part in parts], axis=-1)


def _indicators(rows: Rows, codes: Array, levels: int) -> Array:
    """Return indicators that are scaled to put two different categories at distance one."""
    return codes * 1.0 if levels == 2 else (codes[..., None] == np.arange(levels)) * math.sqrt(0.5)


@dataclass(frozen=True)
class Variable:
    """One variable of a kernel. Its unit is None if it has categories, or only two values."""

    expression: Expression
    template: Array
    columns: int
    unit: float | None
    codes: np.ndarray
    """Each respondent's position among the variable's distinct values."""
    span: float = 0.0
    """The range of the respondents' numbers, in units."""


def read_variable(sample: Sample, expression: Expression, rows: np.ndarray) -> Variable:
    """Read a variable, which must be known on the rows in a mask."""
    values = expression.on(sample.table, rows, "the kernel")
    levels = pd.Index(list(pd.unique(values[rows]))).sort_values()
    codes = pd.factorize(values[sample.respondents])[0]
    if isinstance(values, pd.Categorical) or len(levels) <= 2:
        template = derive(_indicators, templates.groups([expression], levels), Fixed(len(levels)))
        return Variable(expression, template, 1 if len(levels) == 2 else len(levels), None, codes)
    values, counts = values[sample.respondents], sample.counts[sample.respondents]
    centre = float(np.average(values, weights=counts))
    unit = math.sqrt(np.average((values - centre) ** 2, weights=counts)) or 1.0
    return Variable(
        expression, templates.numbers(expression, centre, unit), 1, unit, codes, float(np.ptp(values)) / unit
    )


def _cells(variables: list[Variable], rows: int) -> int:
    """Return a number of cells with room for these variables' combinations, also in another sample like this."""
    combined = np.zeros(rows, int)
    for variable in variables:
        combined = pd.factorize(combined * rows + variable.codes)[0]
    sizes = np.bincount(combined)
    # Another sample rarely has more new combinations than twice this one's rare ones.
    wanted = len(sizes) + 2 * int(np.sum(sizes <= 3))
    return power_of_two(2 * wanted - 1)


def choose_plan(variables: list[Variable], rates: np.ndarray) -> Plan:
    """Choose the quickest grid with room for these rates. Its axes are none, one or two of the most varied numbers."""
    rows = len(variables[0].codes)
    first_column = np.cumsum([0, *(variable.columns for variable in variables)]).tolist()
    numbers = [at for at, variable in enumerate(variables) if variable.unit is not None]
    numbers.sort(key=lambda at: -variables[at].codes.max())
    plans = []
    for count in range(3):
        on_axes = sorted(numbers[:count])
        cells = _cells([variable for at, variable in enumerate(variables) if at not in on_axes], rows)
        needed = math.prod(nodes_across(variables[at].span, rates[at]) for at in on_axes)
        # Round up to a few sizes, so that similar data sets share their programs.
        nodes = 4 ** math.ceil(math.log(min(needed, 2 * MOST_NODES), 4))
        plans.append(Plan(tuple(first_column[at] for at in on_axes), cells, nodes))
    return max(plans, key=lambda plan: plan.gain(rows))


@dataclass(frozen=True)
class Kernel:
    """The variables to smooth over, and the number of respondents, which sets the first bandwidths."""

    variables: list[Variable]
    respondents: float

    @property
    def points(self) -> Array:
        return derive(_joined, *(variable.template for variable in self.variables))

    @property
    def _owner(self) -> np.ndarray:
        """The position of each column's variable."""
        return np.repeat(np.arange(len(self.variables)), [variable.columns for variable in self.variables])

    def smoother(self, values: Array, bandwidths: Mapping[str, float] | None, *, gridded: bool = False) -> Smoother:
        """Return the respondents' smoother. Without `bandwidths`, they are cross-validated on the values.

        A `gridded` one is quick to evaluate at its own points.
        """
        if bandwidths is not None:
            given = self._given_rates(bandwidths)
            plan = choose_plan(self.variables, given)
            rates = templates.given(given[self._owner])
        else:
            numbers = sum(variable.unit is not None for variable in self.variables)
            usual = self.respondents ** (2 / (4 + numbers)) / 2
            categorical = np.array([variable.unit is None for variable in self.variables])
            start = np.where(categorical, 3.0, usual)
            # The grid has room for the search to try a third of the first bandwidths.
            plan = choose_plan(self.variables, 9 * start)
            owner = Fixed(tuple(self._owner.tolist()))
            rates = derive(_rates, self.points, owner, start, categorical, values, self._if_gains(plan, GAIN_TO_SEARCH))
        grid = derive(_grid, self.points, self._if_gains(plan, GAIN_TO_SMOOTH)) if gridded else None
        return templates.on("respondents", Smoother(self.points, rates, grid))

    def _if_gains(self, plan: Plan, least: float) -> Fixed:
        rows = len(self.variables[0].codes)
        return Fixed(plan if rows >= FEWEST_IN_STUDY and plan.gain(rows) >= least else None)

    def _given_rates(self, bandwidths: Mapping[str, float]) -> np.ndarray:
        names = [variable.expression.text for variable in self.variables]
        if not isinstance(bandwidths, Mapping) or set(bandwidths) != set(names):
            raise DataError(f"bandwidths must give a number for each of {listing(names)}, and for nothing else.")
        rates: list[float] = []
        for name, variable in zip(names, self.variables, strict=True):
            width = bandwidths[name]
            unit = variable.unit
            if not isinstance(width, Real) or not (0 <= float(width) <= 1 if unit is None else float(width) > 0):
                wanted = "from 0 to 1: the weight of a different category" if unit is None else "above zero"
                raise DataError(f"The bandwidth of {name!r} is {width!r}. Give a number {wanted}.")
            width = float(width)
            rates.append(-math.log(max(width, math.exp(FLOOR))) if unit is None else (unit / width) ** 2 / 2)
        return np.array(rates)

    def bandwidths(self, problem: Problem) -> dict[str, float]:
        """Return the bandwidths of a problem's smoother, as the user would give them."""
        rates = np.asarray(problem.arrays.smoother.rates)[np.unique(self._owner, return_index=True)[1]]
        return {
            one.expression.text: math.exp(-rate) if one.unit is None else one.unit / math.sqrt(2 * rate + 1e-300)
            for one, rate in zip(self.variables, rates.tolist(), strict=True)
        }


def first_of_each(factors: list[Expression]) -> list[Expression]:
    """Drop the factors that only transform the columns of earlier ones, as I(x**2) does after x."""
    kept: dict[frozenset[str], Expression] = {}
    for factor in factors:
        kept.setdefault(frozenset(factor.variables), factor.without_basis)
    return list(kept.values())


def read_kernel(sample: Sample, factors: list[Expression], rows: np.ndarray) -> Kernel:
    variables = [read_variable(sample, factor, rows) for factor in first_of_each(factors)]
    return Kernel(variables, float(sample.counts[sample.respondents].sum()))
