"""What clocks do to a table: dates that slip a day in UTC, summer time, and hours that drift."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.tables.periods import DAY, Reading
from dgps.tables.table import complain
from dgps.tables.timeline import Rows, repeated

SUMMER_TIME_ENDS = (23, 0, 1, 2, 3)
"""The hours that some zone's clocks show twice."""
IF_CLOCKS_WENT_BACK = (
    "(if the clocks went back then, name their zone, as in --timezone Europe/Madrid)"
)

_MINUTE, _HOUR = 60, 3600
_EASTERN_MIDNIGHT = 10 * _HOUR
"""The earliest in UTC, that of Kiribati."""
_MOST_DRIFT, _SHORTEST_DRIFTING_STEP = 2 * _MINUTE, 10 * _MINUTE
_YEARS_WITH_ZONES = (-9e9, 9e9)
"""In seconds since 1970: about 1685 to 2255."""


def _times(ticks: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(ticks.astype("M8[s]"))


def _seconds(times: pd.DatetimeIndex) -> Array:
    return np.where(times.isna(), np.nan, times.as_unit("s").asi8)


def _one_time_of_day(reading: Reading) -> Array | None:
    """Its seconds since midnight, if they are one but for summer time, which may span midnight."""
    clocks = pd.unique(reading.ticks % DAY)
    clocks = clocks[~np.isnan(clocks)]
    apart = (clocks - clocks[0] + DAY / 2) % DAY if len(clocks) else clocks
    return clocks if 0 < len(clocks) <= 4 and np.ptp(apart) <= 2 * _HOUR else None


def _refuse_slipped(reading: Reading, clocks: Array) -> None:
    """East of Greenwich, a date that is exported in UTC becomes a late hour of the day before."""
    late = clocks[clocks > 0]
    is_plain_noon = list(clocks) == [12 * _HOUR] and not reading.zoned
    if (
        (late >= _EASTERN_MIDNIGHT).all()
        and not (late % (15 * _MINUTE)).any()
        and not is_plain_noon
    ):
        complain(
            reading.column,
            (reading.ticks % DAY > 0) & (np.cumsum(reading.ticks % DAY > 0) == 1),
            "may be a local midnight that is written in UTC, and so a day early. Name the place's "
            "zone, as in --timezone Europe/Madrid; or if the days are right, give --timezone UTC",
        )


def _from_local(reading: Reading, zone: str, series: Rows, are_events: bool) -> Reading:
    """The rows' order tells a repeated hour's two apart. If they are in none, both are dropped."""
    ticks, local = reading.ticks, _times(reading.ticks)
    steps = pd.Series(ticks)[series >= 0].groupby(series[series >= 0]).diff().dropna()
    rising = (steps[steps != 0] > 0).mean()
    is_second = (
        repeated(ticks, series) if rising > 0.5 else repeated(ticks[::-1], series[::-1])[::-1]
    )
    is_shuffled = 0.05 < rising < 0.95 and not are_events
    absent = "shift_forward" if are_events else "NaT"
    utc = _seconds(local.tz_localize(zone, ambiguous=~is_second, nonexistent=absent))
    complain(reading.column, np.isnan(utc) > np.isnan(ticks), f"is no time that {zone} has had")
    note = f"{reading.column.name!r} is read as local time in {zone}."
    if is_shuffled:
        utc[local.tz_localize(zone, ambiguous="NaT").isna()] = np.nan
        note += " The rows are in no order, so those of a repeated hour get no date."
    return replace(reading, ticks=utc, zoned=True, ahead=ticks - utc).noting(note)


def in_zone(reading: Reading, zone: str | None, series: Rows, are_events: bool) -> Reading:
    """Times in UTC get the days of the `zone`, and hours without a zone are taken to be its own."""
    if not reading.has_clock or reading.has_offsets:
        return reading
    clocks = _one_time_of_day(reading)
    if zone is None:
        if clocks is not None:
            _refuse_slipped(reading, clocks)
        return reading
    first, last = _YEARS_WITH_ZONES
    complain(reading.column, (reading.ticks < first) | (reading.ticks > last), "has no time zone")
    if clocks is None and not reading.zoned:
        return _from_local(reading, zone, series, are_events)
    local = _seconds(_times(reading.ticks).tz_localize("UTC").tz_convert(zone).tz_localize(None))
    # Where summer time starts at midnight, that day starts at 01:00.
    if not reading.zoned and np.nanmax(local % DAY) > _HOUR:
        return reading
    converted = replace(reading, days=local // DAY, zoned=True, ahead=local - reading.ticks)
    return converted.noting(f"{reading.column.name!r} is in UTC, and gets the days of {zone}.")


def without_drift(reading: Reading) -> Reading:
    """Times that miss whole steps by seconds, as rounded fractions of a day do, on those steps."""
    if not (reading.has_clock and (reading.ticks % _MINUTE > 0).any()):
        return reading
    known = ~np.isnan(reading.ticks)
    times, places = np.unique(reading.ticks[known], return_inverse=True)
    gaps = np.diff(times)
    if not len(apart := gaps[gaps > _MOST_DRIFT]) or len(np.unique(times % _MINUTE)) == 1:
        return reading
    step = _MINUTE * np.round(np.median(apart) / _MINUTE)
    whole = step * np.round(gaps / step)
    if step < _SHORTEST_DRIFTING_STEP or np.abs(gaps - whole).max() > min(_MOST_DRIFT, step / 20):
        return reading
    ticks, starts = (
        reading.ticks.copy(),
        (x * np.round(times[0] / x) for x in (_SHORTEST_DRIFTING_STEP, _MINUTE)),
    )
    start = next(x for x in starts if abs(x - times[0]) <= _MOST_DRIFT)
    ticks[known] = (start + np.r_[0, whole.cumsum()])[places]
    even = replace(reading, ticks=ticks, days=(ticks + reading.ahead) // DAY)
    return even.noting(f"The times in {reading.column.name!r} drift, and are put on whole steps.")
