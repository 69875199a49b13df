"""A Gaussian kernel's sums over all pairs of points, in time that grows only with the number of points.

In units of the bandwidth, exp(-(x - y)^2 / 2) is sqrt(2 / pi) times the integral of exp(-(x - t)^2) exp(-(y - t)^2)
over t. The trapezoidal rule gets that right to rounding on a coarse grid. So each point adds its values to the nodes
near it, and then reads its sums from the same nodes.

Up to two variables are the grid's axes. Points that are equal in all the others share a cell. Each cell has a grid of
its own, and the exact kernel between the cells mixes those.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from nmar_jax.core.compile.padding import resized
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.sums.pairwise import accumulate_rows, over_rows

SPACING, WINDOW = 0.385, 32
"""The distance between nodes in bandwidths, and how many nodes a point reaches along an axis."""

RELATIVE_ERROR, ABSOLUTE_ERROR = 2e-14, 1e-16
"""Bounds on the error of one pair's kernel. Along each axis, the spacing gives a relative error of
2 exp(-pi^2 / (2 SPACING^2)), and the window an absolute one below exp(-(SPACING WINDOW / 2)^2). A point's place
on the grid is also rounded, as the point itself was when it was standardised."""

TOLERANCE = 1e-10
"""The relative error that a sum may have."""

MOST_NODES = 2**20
"""For all the cells together, which bounds the memory."""

NUMBERS_PER_NODE = 8
"""Roughly how many numbers a point works on at each node that it reaches. This sets the size of a block of points."""


class Plan(NamedTuple):
    """The columns that are a grid's axes, the cells that it has room for, and the fewest nodes for each."""

    axes: tuple[int, ...]
    cells: int
    fewest_nodes: int

    @property
    def reach(self) -> int:
        """The number of nodes that a point reaches."""
        return WINDOW ** len(self.axes)

    def nodes(self, rows: int) -> int:
        """Return each cell's number of nodes. There are spare ones while they cost little beside the rows."""
        cheap = min(rows * self.reach // 16, MOST_NODES // 2) if self.axes else 0
        return max(cheap // self.cells, self.fewest_nodes)

    def gain(self, rows: int) -> float:
        """Return roughly how many times quicker the grid is than sums over all pairs."""
        nodes = self.cells * self.nodes(rows)
        in_pairs = 2 * rows * self.reach + self.cells * (3 * self.cells + nodes / 4)
        return rows**2 / in_pairs if nodes <= MOST_NODES else 0.0


def nodes_across(span: float, rate: float) -> float:
    """Return how many nodes an axis needs, for points within a span and a kernel of this rate."""
    return span * math.sqrt(2 * rate) / SPACING + WINDOW


@pytree
class Grid:
    """A plan, with the cells of one set of points."""

    plan: Plan = static()
    cell: Int[Array, " r"]
    centres: Float[Array, "cells c"]
    """Each cell's point, with zeros on the axes."""
    has_every_cell: Bool[Array, ""]


def grid_for(points: Float[Array, "r c"], plan: Plan, xp: ModuleType = jnp) -> Grid:
    """Sort points into cells."""
    columns = np.arange(points.shape[1])
    others = points * ~np.isin(columns, plan.axes)
    if plan.cells == 1:
        first, cell = xp.zeros(1, int), xp.zeros(len(points), int)
    else:
        # One key sorts far quicker than many columns. If two cells had the same one, `has_every_cell` would be false.
        keys = (others * np.sin(1 + columns)).sum(axis=1)
        size = {} if xp is np else {"size": plan.cells}
        _, first, cell = xp.unique(keys, return_index=True, return_inverse=True, **size)
    centres = others[resized(first, plan.cells, xp)]
    cell = xp.minimum(cell, plan.cells - 1)
    return Grid(plan, cell, centres, xp.all(centres[cell] == others))


class _Windows(NamedTuple):
    """The nodes that each point reaches, as runs of neighbours along the last axis."""

    cell: Int[Array, " r"]
    starts: Int[Array, "r runs"]
    squares: list[Float[Array, "r window"]]
    """For each axis, the squared distances to the nodes in bandwidths."""
    heights: list[Float[Array, "r window"]]
    """For each axis, the point's weights on the nodes."""

    def product(self, factors: list[Array]) -> Float[Array, "r runs run"]:
        """Multiply one factor for each axis, at every node of the windows."""
        product = jnp.ones((len(self.cell), 1, 1))
        for factor in factors:
            product = product.reshape(len(product), -1, 1) * factor[:, None]
        return product


def _windows(grid: Grid, points: Array, rates: Array) -> tuple[_Windows, Bool[Array, ""]]:
    """Place the points on the grid, and say whether it has room for them at these rates."""
    steps = np.arange(WINDOW)
    nodes, needed = jnp.zeros((len(points), 1, 1)), jnp.ones(())
    squares = []
    for axis in grid.plan.axes:
        place = (points[:, axis] - points[:, axis].min()) * jnp.sqrt(2 * rates[axis]) / SPACING
        first = jnp.floor(place)
        length = first.max() + WINDOW
        nodes = nodes.reshape(len(points), -1, 1) * length + (first[:, None] + steps)[:, None]
        needed *= length
        squares.append((SPACING * ((place - first)[:, None] + (WINDOW // 2 - 1 - steps))) ** 2)
    heights = [math.sqrt(SPACING * math.sqrt(2 / math.pi)) * jnp.exp(-square) for square in squares]
    has_room = grid.has_every_cell & (needed <= grid.plan.nodes(len(points)))
    return _Windows(grid.cell, nodes[..., 0].astype(jnp.int32), squares, heights), has_room


def _spread(plan: Plan, windows: _Windows, columns: Float[Array, "r v"]) -> Float[Array, "cells v nodes"]:
    """Add each point's columns to the nodes that it reaches."""
    rows, width = columns.shape
    layout = jax.lax.ScatterDimensionNumbers((2, 3), inserted_window_dims=(0,), scatter_dims_to_operand_dims=(0, 2))

    def add(table: Array, block: tuple[_Windows, Array]) -> Array:
        windows, columns = block
        corners = jnp.stack(jnp.broadcast_arrays(windows.cell[:, None], windows.starts), axis=-1)
        amounts = windows.product(windows.heights)[:, :, None] * columns[:, None, :, None]
        return jax.lax.scatter_add(table, corners, amounts, layout, mode="clip")

    empty = jnp.zeros((plan.cells, width, plan.nodes(rows)))
    return accumulate_rows(add, empty, (windows, columns), NUMBERS_PER_NODE * plan.reach)


def _mix(grid: Grid, rates: Array, table: Array, owner: Float[np.ndarray, "c k"]) -> Float[Array, "cells m v nodes"]:
    """Sum the cells' grids under the kernel between cells, and then under that times each variable's exponent."""

    def mixed(centres: Array) -> Array:
        exponents = rates * (centres[:, None] - grid.centres) ** 2
        between = jnp.exp(-exponents.sum(axis=-1))
        factors = jnp.stack([between, *(between * (exponents @ own) for own in owner.T)], axis=1)
        return jnp.tensordot(factors, table, 1)

    return over_rows(mixed, grid.centres, grid.centres.size)


def _read(plan: Plan, windows: _Windows, table: Array, moments: bool) -> Float[Array, "r sums v"]:
    """Read each point's sums from its nodes. With `moments`, add the first sum times each axis's exponent."""
    run = WINDOW if plan.axes else 1

    def window(cell: Array, start: Array) -> Array:
        corner = [cell, 0 * cell, 0 * cell, start.astype(cell.dtype)]
        return jax.lax.dynamic_slice(table, corner, (1, *table.shape[1:3], run))[0]

    def read(windows: _Windows) -> Array:
        reached = jax.vmap(jax.vmap(window, (None, 0)))(windows.cell, windows.starts)
        sums = [jnp.einsum("rumvw,ruw->rmv", reached, windows.product(windows.heights))]
        for axis, square in enumerate(windows.squares if moments else []):
            # Between two points at distance d, the mean of the squares under the integral is (d^2 + 1) / 4.
            factors = list(windows.heights)
            factors[axis] *= 2 * square - 0.5
            sums.append(jnp.einsum("ruvw,ruw->rv", reached[:, :, 0], windows.product(factors))[:, None])
        return jnp.concatenate(sums, axis=1)

    return over_rows(read, windows, NUMBERS_PER_NODE * plan.reach)


def grid_sums(
    grid: Grid, points: Float[Array, "r c"], rates: Float[Array, " c"], columns: Array, variables: Sequence[int] = ()
) -> tuple[Float[Array, "r 1+k v"], Float[Array, " r"]]:
    """Return each point's kernel-weighted sums of all points' columns, and a bound on the error in the first column's.

    Given the variable of each column of the points, more sums follow: one for each variable, in which every pair is
    also weighted by that variable's part of minus the kernel's log. The bound is infinite if the grid has no room.
    """
    on_axes = [variables[axis] for axis in grid.plan.axes] if variables else []
    in_cells = sorted(set(variables) - set(on_axes))
    owner = np.equal.outer(variables, in_cells) * 1.0
    windows, has_room = _windows(grid, points, rates)
    table = _mix(grid, rates, _spread(grid.plan, windows, columns), owner)
    order = np.argsort([-1, *in_cells, *on_axes])
    sums = _read(grid.plan, windows, table, bool(variables))[:, order]
    error = RELATIVE_ERROR * jnp.abs(sums[:, 0, 0]) + ABSOLUTE_ERROR * jnp.abs(columns[:, 0]).sum()
    return sums, jnp.where(has_room, error, jnp.inf)
