"""The built-in data-generating processes, by name."""

from typing import Any

from dgps.base import DGP
from dgps.scaling import make_dgp
from dgps.scenarios import (
    cohort,
    drawn,
    gasparrini,
    malaria,
    modified,
    monotone,
    mortality,
    multiple,
    paper,
    pitfalls,
    places,
    pollutants,
    realistic,
    stress,
)
from dgps.settings import InputError, unknown

BUILT_IN: dict[str, type[DGP]] = {
    "dgp1": paper.DGP1,
    "dgp2": paper.DGP2,
    "dgp3": paper.DGP3,
    "dgp4": paper.DGP4,
    "joint": paper.Joint,
    "no-effect": stress.NoEffect,
    "near-linear": stress.NearLinear,
    "window": stress.Window,
    "delayed": stress.Delayed,
    "correlated": stress.Correlated,
    "gasparrini-plane": gasparrini.Plane,
    "gasparrini-temperature": gasparrini.Temperature,
    "gasparrini-complex": gasparrini.Complex,
    "mork-wilson": cohort.MorkWilson,
    "mortality": mortality.Mortality,
    "realistic": realistic.Realistic,
    "place": places.Place,
    "outlasting": places.Outlasting,
    "pollutant": pollutants.Pollutant,
    "weighted-mean": pollutants.WeightedMean,
    "monotone": monotone.Monotone,
    "multi-city": multiple.MultiCity,
    "multi-outcome": multiple.MultiOutcome,
    "modified": modified.Modified,
    "pitfall": pitfalls.Pitfall,
    "malaria": malaria.Malaria,
    "drawn": drawn.Drawn,
}


def get_dgp(name: str, /, **settings: Any) -> DGP:
    """Make a built-in data-generating process.

    Parameters
    ----------
    name : str
        Such as "dgp1" or "joint".
    **settings
        Any of its settings, such as `n` or `max_lag`. Each has an `effect`, which scales its truth.

    Returns
    -------
    DGP

    Examples
    --------
    >>> import numpy as np
    >>> get_dgp("dgp3", n=1000).simulate(np.random.default_rng(1)).n
    1000
    """
    if name not in BUILT_IN:
        raise InputError(unknown("DGP", name, BUILT_IN))
    return make_dgp(BUILT_IN[name], settings)
