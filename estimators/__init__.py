"""A `Dataset` in, effects with intervals out."""

from estimators.conformance import check_estimator
from estimators.ensemble import Ensemble, Member
from estimators.interface.base import (
    ChiSquared,
    Effects,
    Estimate,
    Estimator,
    Fitted,
    Modification,
    Needs,
)
from estimators.interface.support import Support
from estimators.registry import get_estimator
from estimators.regression.df_selection import choose_df

__all__ = [
    "ChiSquared",
    "Effects",
    "Ensemble",
    "Estimate",
    "Estimator",
    "Fitted",
    "Member",
    "Modification",
    "Needs",
    "Support",
    "check_estimator",
    "choose_df",
    "get_estimator",
]
