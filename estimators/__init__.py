"""A `Dataset` in, effects with intervals out."""

from estimators.base import Effects, Estimate, Estimator, Fitted, Needs
from estimators.conformance import check_estimator
from estimators.ensemble import Ensemble, Member
from estimators.registry import get_estimator
from estimators.support import Support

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
    "get_estimator",
]
