"""`plasmode --shift-years`: whether a table can be shifted, and the DGPs that shift it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from analysis.measures import steps
from dgps import Dataset, InputError
from dgps.dataset import YEAR
from dgps.scenarios.plasmode import Plasmode, Surfaces
from dgps.scenarios.real_noise import RealNoise
from dgps.scenarios.year_shifts import other_years
from dgps.subsets import WHOLE, group_rows
from dgps.tables.building import Prepared
from harness.commands.plasmode_truths import truth_label

FEWEST_SHIFTS = 3
OUTLASTING = "outlasting truth"

_MOST_YEARS = 200


def _step_days(prepared: Prepared) -> float:
    """The length of a lag in days."""
    for name in prepared.data.exposures:
        if (name, WHOLE) not in prepared.onward:
            raise InputError(
                f"--shift-years needs each exposure as one series, and {name!r} has a column for "
                "each lag."
            )
    if days := steps.step_days(prepared.step):
        return days
    raise InputError("--shift-years needs a column of calendar dates; name it with --date.")


def plan_shifts(prepared: Prepared) -> tuple[RealNoise, list[str]]:
    """The settings of the table's DGPs, and cautions; or an error if it cannot be shifted.

    There are as many shifts as most rows have other years, in the group that has fewest.
    """
    data, step_days = prepared.data, _step_days(prepared)
    if step_days > 31:
        raise InputError(f"--shift-years needs steps of a month or less; got {step_days:g} days.")
    for name, exposure in data.exposures.items():
        if exposure.lags[-1] * step_days > (YEAR + 1) / 2:
            raise InputError(
                f"--shift-years needs lags of at most half a year, so that another year's history "
                f"is apart from a row's own; {name!r} has lags up to {exposure.lags[-1]}."
            )
    if data.times is not None and data.times.max() * step_days > _MOST_YEARS * YEAR:
        raise InputError(f"--shift-years takes dates that span at most {_MOST_YEARS} years.")
    counts = (other_years(data, step_days) >= 0).sum(axis=0)
    groups = group_rows(data) or {"": np.arange(data.n)}
    shifts = {group: int(np.median(counts[rows])) for group, rows in groups.items()}
    shortest = min(shifts, key=shifts.__getitem__)
    if shifts[shortest] < FEWEST_SHIFTS:
        raise InputError(
            f"{f'the group {shortest!r}' if shortest else 'the series'} is too short for "
            f"--shift-years, which needs complete rows at the same time of year in "
            f"{FEWEST_SHIFTS + 1} years or more; it has them in {shifts[shortest] + 1}."
        )
    cautions = []
    if alone := int(np.sum(counts == 0)):
        cautions.append(f"Left out: {alone:,} rows whose time of year is in no other year.")
    return RealNoise(source="", shifts=shifts[shortest], step_days=step_days), cautions


def why_drawn(refusal: InputError) -> str:
    """From the reason why a table cannot be shifted."""
    why = str(refusal).replace("--shift-years", "shifting its years")
    return f"The table's real noise cannot be used: {why}"


def shifted_truths(
    plan: RealNoise, data: Dataset, surfaces: Mapping[str, Surfaces]
) -> dict[str, RealNoise]:
    """A DGP for each source's surfaces, and one whose effect outlasts the lags.

    The first source gives that one's curve, and the real effect that goes into every offset.
    """
    first = next(iter(surfaces))
    real_effect = Plasmode.of(first, data, surfaces[first]).predictor
    data = replace(data, offset=data.offsets + real_effect)
    truths = {truth_label(k): plan.replace(source=k).on(data, surfaces[k]) for k in surfaces}
    outlasting = plan.replace(source=first, outlasts=True).on(data, surfaces[first])
    return truths | {OUTLASTING: outlasting}
