"""Reading the records of DGPs and estimators that earlier releases wrote."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from estimators.regression.df_settings import DF_SETTINGS

_CHOSE_DF = re.compile("dlnam|shapes|stacked", re.IGNORECASE)


def is_built_in(record: Mapping[str, Any]) -> bool:
    return record["source"] is None and not record.get("code")


def upgrade_estimators(records: Mapping[str, dict[str, Any]]) -> None:
    """Fill in the df settings that older records lack, with the behaviour that they had.

    Before the setting `smooth`, each built-in with a `trend` chose a smooth covariate's df.
    ShapesDLNM and Stacked chose a trend's df before they had the setting `trend`.
    """
    for record in filter(is_built_in, records.values()):
        if record["class"] in ("ShapesDLNM", "Stacked"):
            record["settings"].setdefault("trend", "adaptive")
        if "trend" in record["settings"]:
            record["settings"].setdefault("smooth", "adaptive")
        upgrade_estimators(record.get("members", {}))


def upgrade_dgps(records: Mapping[str, dict[str, Any]]) -> None:
    """Format 3 did not record that the tables which `power` resizes are resampled."""
    for record in records.values():
        if record.get("class") == "Resized":
            record.setdefault("resamples", True)


def idle_settings(covariate_kinds: Iterable[str]) -> set[str]:
    """The built-ins' settings that change no fit to data with only these kinds of covariate."""
    return set(DF_SETTINGS) - set(covariate_kinds)


def wrapped_defaults(stored: Mapping[str, Any], names: Iterable[str]) -> list[str]:
    """A warning for each of these plug-ins that may call a built-in whose default has changed."""
    records = {name: stored["estimators"][name] for name in names if stored["format"] < 3}
    return [
        f"warning: {name!r} may use a built-in that chose a covariate's df for the stored fits, "
        "and now keeps it. If so, use another --out: its old and new fits would differ."
        for name, record in records.items()
        if not is_built_in(record)
        and _CHOSE_DF.search(f"{record['source']}{record.get('listings')}")
    ]
