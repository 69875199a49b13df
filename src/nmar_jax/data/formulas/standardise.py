"""Orthonormal columns, which make step sizes and tolerances mean the same in any units."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from nmar_jax.errors import IdentificationError, listing

COLLINEAR = 1e-7
"""A column is collinear if the earlier ones leave less than this share of its spread."""

NARROW = 6
"""Inside `jit`, a product with up to this many columns is quicker written out, column by column."""


class Scaling(NamedTuple):
    """The affine map that takes a model matrix to orthonormal columns."""

    centre: np.ndarray
    """Zero for the constant, and for all columns if there is no constant."""
    rotation: np.ndarray

    def apply(self, values: Any) -> Any:
        if not isinstance(values, Array) or values.ndim != 2 or not 0 < len(self.centre) <= NARROW:
            return (values - self.centre) @ self.rotation
        first, *others = (row[:, None] * (values[:, j] - self.centre[j]) for j, row in enumerate(self.rotation))
        return sum(others, first).T

    @property
    def matrix(self) -> np.ndarray:
        """The same map as one matrix. It also takes coefficients from the standardised scale to the user's."""
        matrix = self.rotation.copy()
        matrix[0] -= self.centre @ self.rotation
        return matrix


def standardise(values: np.ndarray, weights: np.ndarray, names: list[str], purpose: str) -> Scaling:
    """Find the scaling that makes the columns orthonormal in the weighted mean. A leading constant stays one."""
    rows = np.count_nonzero(weights)
    width = len(names)
    if rows < width:
        raise IdentificationError(
            f"There are {width} columns in {purpose} but only {rows} rows to fit. Use fewer terms."
        )
    share = weights / weights.sum()
    centre = np.zeros(width)
    if names[0] == "Intercept":
        centre[1:] = share @ values[:, 1:]
    triangle = np.asarray(np.linalg.qr(np.sqrt(share)[:, None] * (values - centre), mode="r"))
    triangle *= np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]
    spread = np.linalg.norm(triangle, axis=0)
    for j, name in enumerate(names):
        if spread[j] <= 1e-13 * abs(centre[j]):
            raise IdentificationError(f"{name!r} is constant in {purpose}, so collinear with 'Intercept'. Remove it.")
        if triangle[j, j] <= COLLINEAR * spread[j]:
            parts = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * spread[:j]
            others = [other for other, part in zip(names, parts, strict=False) if part > 1e-5 * spread[j]]
            raise IdentificationError(
                f"Terms of {purpose} are collinear: {name!r} is a combination of {listing(others)}. Remove one of them."
            )
    # SciPy's triangular solver wakes BLAS's threads at any size, and they then spin on cores that replicates need.
    return Scaling(centre, np.linalg.inv(triangle))
