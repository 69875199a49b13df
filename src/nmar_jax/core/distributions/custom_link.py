"""A link from a user's distribution function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import Program
from nmar_jax.core.distributions.links import Link
from nmar_jax.errors import NmarError

Curve = Callable[[Array], Array]


@dataclass(frozen=True, repr=False, eq=False)
class _CustomLink(Link):
    """A link made by `custom_link`. Two are equal if their functions compute the same."""

    given: tuple[Curve, Curve | None]
    curves: Frozen
    """A trace of the function that takes one index to the probability and its complement."""

    @property
    def identity(self) -> str | None:
        return None if self.curves.identity is None else f"link {self.curves.identity}"

    def current(self) -> Link:
        return custom_link(*self.given)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return _unpickled, (self.given, self.curves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _CustomLink) and self.curves == other.curves

    def __hash__(self) -> int:
        return hash(self.curves)


def _unpickled(given: tuple[Curve, Curve | None], _curves: Frozen) -> Link:
    """Rebuild a link. Unpickling the curves has already checked that the functions still compute the same."""
    return custom_link(*given)


def _both(probability: Curve, complement: Curve | None, index: Array) -> tuple[Array, Array]:
    return probability(index), 1 - probability(index) if complement is None else complement(index)


def _everywhere(curves: Frozen, indices: Array) -> tuple[Array, ...]:
    """Return the probability and its complement at each entry of an array of indices."""
    indices = jnp.asarray(indices, float)
    return tuple(part.reshape(indices.shape) for part in jax.vmap(curves)(indices.reshape(-1, 1)))


_on_grid = Program(_everywhere, static=(0,))


@in_float64
def custom_link(probability: Curve, complement: Curve | None = None) -> Link:
    """Make a link from your own distribution function, to give as any model's `link=`.

    Args:
        probability: A smooth JAX function that rises from 0 to 1, applied element by element to the index.
        complement: One minus the probability, if you can compute it without losing digits where that nears one.

    Examples:
        >>> import nmar_jax as nj
        >>> import jax.numpy as jnp
        >>> cauchit = nj.custom_link(lambda index: 0.5 + jnp.arctan(index) / jnp.pi)
        >>> model = nj.Calibration(response="log(income)", auxiliary="earners", link=cauchit)
    """
    try:
        curves = Frozen(partial(_both, probability, complement), np.zeros(1))
        rising, rest = map(np.asarray, _on_grid(curves, np.linspace(-3, 3, 25)))
    except TypeError as error:
        raise NmarError(f"A link must be a function of one array, written with jax.numpy: {error}") from error
    if not (np.all(np.diff(rising) >= 0) and 0 <= rising[0] < rising[-1] <= 1):
        raise NmarError("A link must take each index to a probability that rises with it, as jax.nn.sigmoid does.")
    if not np.allclose(rising + rest, 1):
        raise NmarError("The link's probability and its complement do not add up to one. Correct one of them.")

    def responding(index: Array) -> Array:
        return _everywhere(curves, index)[0]

    def falling(index: Array) -> Array:
        return _everywhere(curves, index)[1]

    def index_at(chance: Array) -> Array:
        """Invert the probability by bisection on the scale of arcsinh(index)."""

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = responding(jnp.sinh(middle)) < chance
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        reach = jnp.full(jnp.shape(chance), 15.0)
        return jnp.sinh(jax.lax.fori_loop(0, 50, halve, (-reach, reach))[1])

    return _CustomLink(
        name=getattr(probability, "__name__", "custom"),
        probability=responding,
        complement=falling,
        odds=lambda index: falling(index) / responding(index),
        log_probability=lambda index: jnp.log(responding(index)),
        log_complement=lambda index: jnp.log(falling(index)),
        index_at=index_at,
        given=(probability, complement),
        curves=curves,
    )
