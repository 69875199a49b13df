"""Survey estimation when the chance of responding depends on the missing answer.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nmar_jax.errors import (
    BoundaryWarning,
    ConvergenceError,
    DataError,
    IdentificationError,
    NmarError,
    NmarWarning,
    ReplicateWarning,
    WeakIdentificationWarning,
)

if TYPE_CHECKING:
    from nmar_jax.data.survey import Survey
    from nmar_jax.inference.fit import Fit, fit
    from nmar_jax.inference.replicates import Replicates
    from nmar_jax.inference.results import Diagnostics, Estimate, WaldTest
    from nmar_jax.models.calibration import Calibration
    from nmar_jax.models.empirical_likelihood import EmpiricalLikelihood
    from nmar_jax.models.mar_weighting import MarWeighting
    from nmar_jax.models.respondent_mean import RespondentMean

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "Calibration",
    "ConvergenceError",
    "DataError",
    "Diagnostics",
    "EmpiricalLikelihood",
    "Estimate",
    "Fit",
    "IdentificationError",
    "MarWeighting",
    "NmarError",
    "NmarWarning",
    "ReplicateWarning",
    "Replicates",
    "RespondentMean",
    "Survey",
    "WaldTest",
    "WeakIdentificationWarning",
    "fit",
]

# Loaded on first use, so that the command's --help and usage errors do not wait for jax and pandas.
_HOMES = {
    "Calibration": "models.calibration",
    "Diagnostics": "inference.results",
    "EmpiricalLikelihood": "models.empirical_likelihood",
    "Estimate": "inference.results",
    "Fit": "inference.fit",
    "MarWeighting": "models.mar_weighting",
    "Replicates": "inference.replicates",
    "RespondentMean": "models.respondent_mean",
    "Survey": "data.survey",
    "WaldTest": "inference.results",
    "fit": "inference.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
