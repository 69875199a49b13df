"""The papers' simulation designs, and scenarios made from a complete data set."""

from nmar_jax.scenarios.designs import Poisson, SimpleRandom, Stratified, TwoStagePPS
from nmar_jax.scenarios.farm_debt import FarmDebt
from nmar_jax.scenarios.from_frame import FromFrame
from nmar_jax.scenarios.household_income import HouseholdIncome

__all__ = ["FarmDebt", "FromFrame", "HouseholdIncome", "Poisson", "SimpleRandom", "Stratified", "TwoStagePPS"]
