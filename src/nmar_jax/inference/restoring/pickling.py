"""A result is pickled as its state, which has neither compiled code nor JAX's arrays, and so keeps all its digits."""

from collections.abc import Callable

from nmar_jax.inference.fit import Fit
from nmar_jax.inference.posterior.imputed_fit import ImputedFit
from nmar_jax.inference.replicates.result import Replicates
from nmar_jax.inference.restoring.fits import FitState, fit_state, restored_fit
from nmar_jax.inference.restoring.replicates import replicates_state, restored_replicates


def _unpickled_fit(state: FitState) -> Fit | ImputedFit:
    return restored_fit(state).fit


def reduced(result: object) -> tuple[Callable[..., object], tuple[object, ...]]:
    """Return the function that builds a result again, and its arguments."""
    if isinstance(result, Replicates):
        return restored_replicates, (result.fit, replicates_state(result))
    assert isinstance(result, Fit | ImputedFit)
    return _unpickled_fit, (fit_state(result),)
