"""Square matrices that are diagonal but for a narrow border, as those of a model with one large factor are.

Eliminating the diagonal block leaves a small dense matrix, so work and memory grow in proportion to the levels. The
functions here take either such a matrix or a plain array, of NumPy's or of JAX's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, namespace, pytree
from nmar_jax.core.solvers.elimination import Eliminated, eliminate

POWER_STEPS = 40
"""Steps of the power method, which bring a condition number within a few per cent."""


@pytree
class Bordered:
    """The matrix [[corner, upper], [lower, diag(diagonal) + left @ right.T]]."""

    corner: Float[AnyArray, "m m"]
    upper: Float[AnyArray, "m levels"]
    lower: Float[AnyArray, "levels m"]
    diagonal: Float[AnyArray, " levels"]
    left: Float[AnyArray, "levels j"]
    right: Float[AnyArray, "levels j"]

    # With this, NumPy leaves `array @ bordered` to `__rmatmul__`.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.corner) + len(self.diagonal)

    @property
    def T(self) -> "Bordered":
        return Bordered(self.corner.T, self.lower.T, self.upper.T, self.diagonal, self.right, self.left)

    def __matmul__(self, other: AnyArray) -> Any:
        first, last = other[: len(self.corner)], other[len(self.corner) :]
        below = self.lower @ first + (self.diagonal * last.T).T + self.left @ (self.right.T @ last)
        return namespace(below).concatenate([self.corner @ first + self.upper @ last, below])

    def __rmatmul__(self, other: AnyArray) -> Any:
        return (self.T @ other.T).T

    def plus(self, left: Float[AnyArray, "p j"], right: Float[AnyArray, "p j"]) -> "Bordered":
        """Add left @ right.T."""
        m, xp = len(self.corner), namespace(self, left, right)
        return Bordered(
            self.corner + left[:m] @ right[:m].T,
            self.upper + left[:m] @ right[m:].T,
            self.lower + left[m:] @ right[:m].T,
            self.diagonal,
            xp.hstack([self.left, left[m:]]),
            xp.hstack([self.right, right[m:]]),
        )


Square = AnyArray | Bordered


def symmetric(corner: AnyArray, lower: AnyArray, diagonal: AnyArray) -> Bordered:
    return Bordered(corner, lower.T, lower, diagonal, lower[:, :0], lower[:, :0])


def bordered_jacobian(
    equations: Callable[[Array], Array], params: Float[Array, " p"], coupling: Float[Array, "levels j"]
) -> tuple[Array, Bordered]:
    """Return equations and their Jacobian, whose last block the caller knows to be diagonal plus coupling @ coupling.T.

    The border takes a derivative for each of its rows and columns, and the whole diagonal takes one.
    """
    m = len(params) - len(coupling)
    value, linear = jax.linearize(equations, params)
    border = jnp.eye(m, len(params))
    columns = jax.vmap(linear)(jnp.vstack([border, jnp.arange(len(params)) >= m])).T
    (rows,) = jax.vmap(jax.linear_transpose(linear, params))(border)
    diagonal = columns[m:, m] - coupling @ coupling.sum(axis=0)
    return value, Bordered(rows[:, :m], rows[:, m:], columns[m:, :m], diagonal, coupling, coupling)


def split(square: Square, count: int) -> tuple[Array, Array, Array, Square]:
    """Cut a matrix after its first rows and columns, which must be in the border. Return the blocks row by row."""
    first, rest = slice(count), slice(count, None)
    if not isinstance(square, Bordered):
        square = jnp.asarray(square)
        return square[first, first], square[first, rest], square[rest, first], square[rest, rest]
    corner = jnp.asarray(square.corner)
    beside = jnp.hstack([corner[first, rest], square.upper[first]])
    below = jnp.vstack([corner[rest, first], square.lower[:, first]])
    last = replace(square, corner=corner[rest, rest], upper=square.upper[rest], lower=square.lower[:, rest])
    return corner[first, first], beside, below, last


def rescaled(square: Square, scale: Float[Array, " p"]) -> Square:
    """Multiply the rows and the columns by `scale`."""
    if not isinstance(square, Bordered):
        return square * jnp.outer(scale, scale)
    first, last = scale[: len(square.corner), None], scale[len(square.corner) :, None]
    border = first * square.corner * first.T, first * square.upper * last.T, last * square.lower * first.T
    return Bordered(*border, square.diagonal * last[:, 0] ** 2, last * square.left, last * square.right)


def _reduced(square: Bordered) -> tuple[Any, Any, Any, Any]:
    """Return the diagonal's inverse, the two borders divided by the diagonal, and the Schur complement.

    The low-rank part joins the border, with one more unknown for each of its columns. A level without any row, as a
    resample may have, has a zero on the diagonal and in the border. Minus one stands in, so its parameter stays put.
    """
    xp = namespace(square)
    m, j = len(square.corner), square.left.shape[1]
    reciprocal = 1 / xp.where(square.diagonal == 0, -1.0, square.diagonal)
    upper = xp.vstack([square.upper, square.right.T]) * reciprocal
    lower = xp.hstack([square.lower, square.left])
    corner = xp.pad(square.corner, (0, j)) - np.diag(np.arange(m + j) >= m) * 1.0
    return reciprocal, upper, reciprocal[:, None] * lower, corner - upper @ lower


def solve(square: Square, right: Float[Array, "p *k"]) -> Eliminated:
    """Solve `square @ solution = right` in JAX, and give the determinant's sign."""
    if not isinstance(square, Bordered):
        return eliminate(jnp.asarray(square), right)
    m, j = len(square.corner), square.left.shape[1]
    reciprocal, upper, lower, complement = _reduced(square)
    first = jnp.concatenate([right[:m], jnp.zeros((j, *right.shape[1:]))])
    border, orientation = eliminate(complement, first - upper @ right[m:])
    levels = (reciprocal * right[m:].T).T - lower @ border
    return Eliminated(jnp.concatenate([border[:m], levels]), orientation * jnp.prod(jnp.sign(reciprocal)) * (-1) ** j)


def inverse(square: Square, invert: Callable[[Any], Any] | None = None) -> Any:
    """Return the inverse, in the same form. `invert` is for the dense part, and is by default `linalg.inv`."""
    invert = invert or namespace(square).linalg.inv
    if not isinstance(square, Bordered):
        return invert(square)
    m = len(square.corner)
    reciprocal, upper, lower, complement = _reduced(square)
    inner = invert(complement)
    left = lower @ inner
    return Bordered(inner[:m, :m], -inner[:m] @ upper, -left[:, :m], reciprocal, left, upper.T)


def whitener(square: Square, ridge: float) -> Square:
    """Return W for which W.T @ square @ W is the identity. The matrix is a plain sum of cross products."""
    if not isinstance(square, Bordered):
        identity = jnp.eye(len(square))
        return solve_triangular(jnp.linalg.cholesky(square + ridge * identity), identity, lower=True).T
    diagonal = square.diagonal + ridge
    slopes = square.lower / diagonal[:, None]
    corner = whitener(square.corner - square.upper @ slopes, ridge)
    assert not isinstance(corner, Bordered)
    return replace(square, corner=corner, upper=0 * square.upper, lower=-slopes @ corner, diagonal=diagonal**-0.5)


def condition_number(square: Square) -> Any:
    """Return the largest singular value over the smallest. For a bordered matrix, the power method estimates them."""
    xp = namespace(square)
    if not isinstance(square, Bordered):
        return xp.linalg.cond(square)

    def norm(matrix: Bordered) -> Any:
        def step(_: object, vector: AnyArray) -> AnyArray:
            return (matrix @ (vector / xp.linalg.norm(vector))) @ matrix

        vector = xp.sin(xp.arange(1.0, len(matrix) + 1) ** 2)
        if xp is np:
            for number in range(POWER_STEPS):
                vector = step(number, vector)
        else:
            vector = jax.lax.fori_loop(0, POWER_STEPS, step, vector)
        return xp.sqrt(xp.linalg.norm(vector))

    try:
        return norm(square) * norm(inverse(square))
    except np.linalg.LinAlgError:
        return np.inf
