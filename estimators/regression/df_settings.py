"""The settings by which a user asks for a covariate's df to be chosen."""

from typing import Literal

from dgps.settings import Settings

DF_SETTINGS = ("trend", "smooth")
"""Each is named after the kind of covariate that it governs, and does nothing without one."""


class DfSettings(Settings):
    """With "spline" a covariate keeps its `df`. With "adaptive" it may be raised, by `raise_df`."""

    trend: Literal["spline", "adaptive"] = "spline"
    smooth: Literal["spline", "adaptive"] = "spline"


def kinds_to_choose(settings: Settings) -> tuple[str, ...]:
    """The kinds of covariate whose df these settings ask to have chosen."""
    return tuple(kind for kind in DF_SETTINGS if getattr(settings, kind, None) == "adaptive")
