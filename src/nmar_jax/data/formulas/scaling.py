"""The map from a model matrix to standardised columns."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from nmar_jax.core.compile.pytrees import namespace

NARROW = 6
"""Inside `jit`, a product with up to this many columns is quicker written out, column by column."""


class Scaling(NamedTuple):
    """The affine map that takes a model matrix to orthonormal columns."""

    centre: np.ndarray
    """Zero for the constant, and for all columns if there is no constant."""
    rotation: np.ndarray
    absorbed: np.ndarray | None = None
    """The columns of the largest factor, if they stay apart: times `scale`, they follow the rotated columns."""
    scale: np.ndarray | None = None

    def apply(self, values: Any) -> Any:
        if not isinstance(values, Array) or values.ndim != 2 or not 0 < len(self.centre) <= NARROW:
            return self.linear(values - self.centre)
        first, *others = (row[:, None] * (values[:, j] - self.centre[j]) for j, row in enumerate(self.rotation))
        return sum(others, first).T

    def linear(self, values: Any) -> Any:
        """Apply the map without its centring."""
        rotated = values @ self.rotation
        if self.absorbed is None:
            return rotated
        return namespace(rotated).concatenate([rotated, values[..., self.absorbed] * self.scale], axis=-1)

    def unabsorbed(self) -> "Scaling":
        """Return the same map with all its columns in the rotation."""
        if self.absorbed is None:
            return self
        own = np.zeros((len(self.centre), len(self.absorbed)))
        own[self.absorbed, np.arange(len(self.absorbed))] = self.scale
        return Scaling(self.centre, np.hstack([self.rotation, own]))

    def turned(self, rotation: np.ndarray) -> "Scaling":
        """Return the map that goes on to multiply the standardised columns by a matrix."""
        width = self.rotation.shape[1]
        turned = self.rotation @ rotation[:width]
        if self.absorbed is not None:
            turned[self.absorbed] += (self.scale * rotation[width:].T).T
        return Scaling(self.centre, turned)

    @property
    def matrix(self) -> np.ndarray:
        """The same map as one matrix. It also takes coefficients from the standardised scale to the user's."""
        matrix = self.unabsorbed().rotation.copy()
        matrix[0] -= self.centre @ matrix
        return matrix
