"""A smooth function of other statistics, whose derivative follows by the chain rule (the delta method)."""

from collections.abc import Callable

import jax
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.packing import contained
from nmar_jax.core.statistics import Preliminary, Statistic
from nmar_jax.core.system import System
from nmar_jax.core.variance.recounted import shared_by_domains


@pytree
class Shared(Statistic, Preliminary):
    """A statistic that every domain uses whole, such as the population's mean."""

    statistic: Statistic

    def cells(self) -> int:
        return self.statistic.cells()

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        return self.statistic(shared_by_domains(system), params)


@pytree
class FunctionOf(Statistic):
    """A function that takes a vector for each of its parts: in each domain, that domain's entries of the part."""

    parts: tuple[Statistic, ...]
    function: Callable[[tuple[Array, ...]], Float[Array, " k"]] = static()
    domains: int = static()

    def cells(self) -> int:
        return max(part.cells() for part in self.parts)

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        found = tuple(part(system, params) for part in self.parts)
        if self.domains == 1:
            return self.function(found)
        axes = tuple(None if isinstance(part, Shared) else 0 for part in self.parts)
        found = tuple(
            own if axis is None else own.reshape(self.domains, -1) for own, axis in zip(found, axes, strict=True)
        )
        return jax.vmap(lambda own: contained(self.function, own), (axes,))(found).ravel()
