"""Data: the `Dataset` type, outcome families and data-generating processes."""

from dgps.base import DGP
from dgps.dataset import Covariate, Dataset, Exposure
from dgps.families import Family
from dgps.registry import get_dgp
from dgps.scenarios.series import SeriesDGP
from dgps.settings import InputError

__all__ = [
    "DGP",
    "Covariate",
    "Dataset",
    "Exposure",
    "Family",
    "InputError",
    "SeriesDGP",
    "get_dgp",
]
