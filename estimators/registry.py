"""The built-in estimators, by name."""

from typing import Any

from dgps.settings import InputError, unknown
from estimators.base import Estimator
from estimators.dividing import divided, split_settings
from estimators.dlnam.estimator import DLNAM
from estimators.dlnam.extensions.estimator import HierarchicalDLNAM, MultitaskDLNAM
from estimators.dlnm.estimator import DLNM
from estimators.dlnm.fixed import FixedDLNM
from estimators.mixed.estimator import MixedDLNM
from estimators.pdlnm.estimator import PDLNM
from estimators.tdlnm.estimator import TDLNM
from estimators.twostage.estimator import TwoStage

BUILT_IN: dict[str, Estimator] = {
    "dlnam": DLNAM(),
    "dlnm": FixedDLNM(),
    "dlnm-qaic": DLNM(criterion="qaic"),
    "dlnm-qbic": DLNM(criterion="qbic"),
    "pdlnm": PDLNM(),
    "pdlnm-rich": PDLNM(value_df=20, lag_df=15),
    "pdlnm-ridge": PDLNM(lag_ridge=0.4),
    "tdlnm": TDLNM(),
    "dlnm-mixed": MixedDLNM(),
    "dlnam-no-exu": DLNAM(input_layer="linear"),
    "dlnam-no-mixture": DLNAM(subnetworks=1, mixing_start=1.0),
    "dlnam-no-smooth": DLNAM(activation="capped-relu"),
    "dlnam-local-bias": DLNAM(input_layer="local-bias"),
    "dlnam-shared-bias": DLNAM(input_layer="shared-bias"),
    "dlnam-linearised": DLNAM(linearised=True),
    "dlnam-hierarchical": HierarchicalDLNAM(),
    "dlnam-multitask": MultitaskDLNAM(),
    "two-stage": TwoStage(),
}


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
    own, division = split_settings(settings)
    return divided(BUILT_IN[name].replace(**own), division)
