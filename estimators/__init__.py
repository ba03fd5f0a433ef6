"""A `Dataset` in, effects with intervals out."""

from estimators.base import Effects, Estimate, Estimator, Fitted, Needs
from estimators.conformance import check_estimator
from estimators.registry import get_estimator

__all__ = [
    "Effects",
    "Estimate",
    "Estimator",
    "Fitted",
    "Needs",
    "check_estimator",
    "get_estimator",
]
