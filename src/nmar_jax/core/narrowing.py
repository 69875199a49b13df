"""A replicate that lacks a level may leave some of a system's parameters undetermined, and yet have an estimate."""

from abc import abstractmethod

from nmar_jax.core.system import System


class Narrows(System):
    """A system that can hold such parameters at zero."""

    @abstractmethod
    def narrowed(self) -> System:
        """Return the system that does so. Finding them costs about one step of a search."""


def narrowed(system: System) -> System:
    return system.narrowed() if isinstance(system, Narrows) else system
