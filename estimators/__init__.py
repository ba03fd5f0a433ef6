"""A `Dataset` in, effects with intervals out."""

from estimators.conformance import check_estimator
from estimators.ensemble import Ensemble, Member
from estimators.interface.base import Effects, Estimate, Estimator, Fitted, Needs
from estimators.interface.support import Support
from estimators.registry import get_estimator
from estimators.regression.df_selection import choose_df

__all__ = [
    "Effects",
    "Ensemble",
    "Estimate",
    "Estimator",
    "Fitted",
    "Member",
    "Needs",
    "Support",
    "check_estimator",
    "choose_df",
    "get_estimator",
]
