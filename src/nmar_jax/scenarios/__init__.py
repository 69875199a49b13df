"""Scenarios for studies: the papers' simulation designs, and samples from a complete data set."""

from nmar_jax.scenarios.area_rates import AreaRates
from nmar_jax.scenarios.binary_outcome import BinaryOutcome
from nmar_jax.scenarios.designs import Poisson, SimpleRandom, Stratified, TwoStagePPS
from nmar_jax.scenarios.farm_debt import FarmDebt
from nmar_jax.scenarios.from_frame import FromFrame
from nmar_jax.scenarios.household_income import HouseholdIncome
from nmar_jax.scenarios.informative_sampling import InformativeSampling
from nmar_jax.scenarios.refreshed_panel import RefreshedPanel
from nmar_jax.scenarios.repeated_calls import RepeatedCalls
from nmar_jax.scenarios.two_stage_clusters import TwoStageClusters

__all__ = [
    "AreaRates",
    "BinaryOutcome",
    "FarmDebt",
    "FromFrame",
    "HouseholdIncome",
    "InformativeSampling",
    "Poisson",
    "RefreshedPanel",
    "RepeatedCalls",
    "SimpleRandom",
    "Stratified",
    "TwoStageClusters",
    "TwoStagePPS",
]
