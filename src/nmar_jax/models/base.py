"""What every model hands to `fit`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from nmar_jax.core.system import Problem
from nmar_jax.data.sample import Sample


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    """Unpadded, in the sample's order."""
    labels: list[tuple[str, str]] = field(default_factory=list)
    """The block and term of each reported parameter."""
    nonignorable: list[int] = field(default_factory=list)
    """Positions of the reported parameters that are zero under MAR."""
    explain_failure: Callable[[], None] = lambda: None
    """Called when no solution is found. Raises an error that names the cause, if it can find one."""


class Model(ABC):
    """A frozen description of a method, apart from any data."""

    @abstractmethod
    def _prepare(self, sample: Sample) -> Prepared: ...
