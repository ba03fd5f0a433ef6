"""Data: the `Dataset` type, outcome families and data-generating processes."""

from dgps.base import DGP, CurveDGP
from dgps.dataset import Covariate, Dataset, Exposure
from dgps.families import Family
from dgps.modifier import Modifier
from dgps.registry import get_dgp
from dgps.scenarios.series import SeriesDGP
from dgps.settings import InputError

__all__ = [
    "DGP",
    "Covariate",
    "CurveDGP",
    "Dataset",
    "Exposure",
    "Family",
    "InputError",
    "Modifier",
    "SeriesDGP",
    "get_dgp",
]
