"""Survey estimation when the chance of responding depends on the missing answer.

The names in `__all__` are the public interface. Other submodules are internal and may change.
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
    from nmar_jax import functional, plot, scenarios
    from nmar_jax.core.distributions.custom_link import custom_link
    from nmar_jax.data.files.known import read_known
    from nmar_jax.data.files.read import read
    from nmar_jax.data.survey import Survey
    from nmar_jax.inference.comparison import Comparison, compare
    from nmar_jax.inference.fit import Fit, fit
    from nmar_jax.inference.imputation.pooling import pool
    from nmar_jax.inference.posterior.imputed_fit import ImputedFit
    from nmar_jax.inference.replicates.goodness_of_fit import GoodnessOfFit
    from nmar_jax.inference.replicates.result import Replicates
    from nmar_jax.inference.results import Diagnostics, Estimate, WaldTest
    from nmar_jax.inference.sensitivity.curve import Sensitivity
    from nmar_jax.models.calibration import Calibration
    from nmar_jax.models.cluster.model import ClusterModel
    from nmar_jax.models.custom.model import EstimatingEquations, LogLikelihood
    from nmar_jax.models.empirical_likelihood import EmpiricalLikelihood
    from nmar_jax.models.heckman import Heckman
    from nmar_jax.models.mar_weighting import MarWeighting
    from nmar_jax.models.missing_information.model import MissingInformation
    from nmar_jax.models.pseudo_likelihood import PseudoLikelihood
    from nmar_jax.models.regression_imputation import RegressionImputation
    from nmar_jax.models.respondent_mean import RespondentMean
    from nmar_jax.models.respondents_el.model import RespondentsEL
    from nmar_jax.models.respondents_likelihood.model import RespondentsLikelihood
    from nmar_jax.models.selection_model import ReweightedRegression, SelectionModel
    from nmar_jax.models.stratified_selection.model import StratifiedSelection
    from nmar_jax.models.weighting_classes import WeightingClasses
    from nmar_jax.report.tables import to_latex, to_markdown
    from nmar_jax.studies.quantities import Mean, Regression
    from nmar_jax.studies.sampler import Draw
    from nmar_jax.studies.scenario import Scenario
    from nmar_jax.studies.simulate import simulate
    from nmar_jax.studies.study import Study

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "Calibration",
    "ClusterModel",
    "Comparison",
    "ConvergenceError",
    "DataError",
    "Diagnostics",
    "Draw",
    "EmpiricalLikelihood",
    "Estimate",
    "EstimatingEquations",
    "Fit",
    "GoodnessOfFit",
    "Heckman",
    "IdentificationError",
    "ImputedFit",
    "LogLikelihood",
    "MarWeighting",
    "Mean",
    "MissingInformation",
    "NmarError",
    "NmarWarning",
    "PseudoLikelihood",
    "Regression",
    "RegressionImputation",
    "ReplicateWarning",
    "Replicates",
    "RespondentMean",
    "RespondentsEL",
    "RespondentsLikelihood",
    "ReweightedRegression",
    "Scenario",
    "SelectionModel",
    "Sensitivity",
    "StratifiedSelection",
    "Study",
    "Survey",
    "WaldTest",
    "WeakIdentificationWarning",
    "WeightingClasses",
    "compare",
    "custom_link",
    "fit",
    "functional",
    "plot",
    "pool",
    "read",
    "read_known",
    "scenarios",
    "simulate",
    "to_latex",
    "to_markdown",
]

# Loaded on first use, so that the command's --help and usage errors do not wait for jax and pandas.
_HOMES = {
    "Calibration": "models.calibration",
    "ClusterModel": "models.cluster_model",
    "Comparison": "inference.comparison",
    "Diagnostics": "inference.results",
    "Draw": "studies.sampler",
    "EmpiricalLikelihood": "models.empirical_likelihood",
    "Estimate": "inference.results",
    "EstimatingEquations": "models.custom",
    "Fit": "inference.fit",
    "GoodnessOfFit": "inference.goodness",
    "Heckman": "models.heckman",
    "ImputedFit": "inference.imputed_fit",
    "LogLikelihood": "models.custom",
    "MarWeighting": "models.mar_weighting",
    "Mean": "studies.quantities",
    "MissingInformation": "models.missing_information",
    "PseudoLikelihood": "models.pseudo_likelihood",
    "Regression": "studies.quantities",
    "RegressionImputation": "models.regression_imputation",
    "Replicates": "inference.replicates",
    "RespondentMean": "models.respondent_mean",
    "RespondentsEL": "models.respondents_el",
    "RespondentsLikelihood": "models.respondents_likelihood",
    "ReweightedRegression": "models.selection_model",
    "Scenario": "studies.scenario",
    "SelectionModel": "models.selection_model",
    "Sensitivity": "inference.sensitivity",
    "StratifiedSelection": "models.stratified_selection",
    "Study": "studies.study",
    "Survey": "data.survey",
    "WaldTest": "inference.results",
    "WeightingClasses": "models.weighting_classes",
    "compare": "inference.comparison",
    "custom_link": "core.custom_link",
    "fit": "inference.fit",
    "pool": "inference.pooling",
    "read": "data.files.read",
    "read_known": "data.files.known",
    "simulate": "studies.simulate",
    "to_latex": "report.tables",
    "to_markdown": "report.tables",
}


def __getattr__(name: str) -> Any:
    if name in ("functional", "plot", "scenarios"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
