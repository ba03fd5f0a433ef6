"""The built-in estimators, by name."""

from collections.abc import Collection
from typing import Any

from dgps.settings import InputError, unknown
from estimators.averaging.estimator import MEMBER_SETTINGS, AveragedDLNM
from estimators.composition.groups_and_outcomes import divided, split_settings
from estimators.interface.base import Estimator
from estimators.methods import SINGLES
from estimators.stacked.estimator import Stacked

BUILT_IN: dict[str, Estimator] = SINGLES | {"stacked": AveragedDLNM()}


def preset(name: str, settings: Collection[str]) -> Estimator:
    """The built-in that a name means: with `members` or `priors`, "stacked" is a stack of those."""
    has_members = name == "stacked" and bool(MEMBER_SETTINGS & set(settings))
    return Stacked() if has_members else BUILT_IN[name]


def get_estimator(name: str, /, **settings: Any) -> Estimator:
    """Make a built-in estimator.

    Parameters
    ----------
    name : str
        Such as "dlnam", "dlnm" or "pdlnm".
    **settings
        Any of its settings. The comparators are native unless `engine` is "r". With
        `fit_groups` or `fit_outcomes`, its `fit` takes data with groups or several outcomes.

    Returns
    -------
    Estimator

    Examples
    --------
    >>> get_estimator("pdlnm", value_df=20).value_df
    20
    """
    if name not in BUILT_IN:
        raise InputError(unknown("estimator", name, BUILT_IN))
    method_settings, division = split_settings(settings)
    return divided(BUILT_IN[name].replace(**method_settings), division)
