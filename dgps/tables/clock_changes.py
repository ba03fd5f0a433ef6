"""What time zones do to a table: hours that are absent or repeated, and dates that slip a day."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.tables.dates import DAY, Reading
from dgps.tables.timeline import Rows, repeated

_MOST_YEARS = 200


def _local(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=seconds)


def _zones() -> Iterator[ZoneInfo]:
    return (ZoneInfo(name) for name in sorted(available_timezones()) if "/" in name)


def _is_in_range(ticks: Array) -> bool:
    return bool(-2e9 < np.nanmin(ticks) <= np.nanmax(ticks) < 7e9)


def _zones_repeating(times: Array) -> list[ZoneInfo]:
    """The time zones whose clocks show each of these times twice."""

    def shows_twice(zone: ZoneInfo, time: datetime) -> bool:
        first, second = (time.replace(tzinfo=zone, fold=k).utcoffset() for k in (0, 1))
        return first is not None and second is not None and first > second

    return [zone for zone in _zones() if all(shows_twice(zone, _local(time)) for time in times)]


def _summer_offsets(zone: ZoneInfo, ticks: Array, is_second: np.ndarray) -> Array:
    """The seconds by which each local time is ahead of standard time; NaN if it never was."""
    local = pd.to_datetime(ticks, unit="s")
    utc = local.tz_localize(zone, ambiguous=~is_second, nonexistent="NaT").tz_convert(None)
    offsets = (local - utc).total_seconds().to_numpy()
    return np.asarray(offsets - np.nanmin(offsets))


def in_standard_time(reading: Reading, series: Rows) -> Reading:
    """Undo summer time, if some time zone's clocks explain all the repeated times.

    The rows' order tells the two of a pair apart. If the rows are in no order, both are dropped.
    """
    ticks, again = reading.ticks, repeated(reading.ticks, series)
    times = np.unique(ticks[again])
    if reading.days is None or reading.zoned or not 0 < len(times) <= 4 * _MOST_YEARS:
        return reading
    if not _is_in_range(ticks):
        return reading
    steps = pd.Series(ticks)[series >= 0].groupby(series[series >= 0]).diff().dropna()
    rising = (steps[steps != 0] > 0).mean()
    is_second = again if rising > 0.5 else repeated(ticks[::-1], series[::-1])[::-1]
    if repeated(ticks + 0.5 * is_second, series).any():
        return reading
    pairs = pd.DataFrame({"tick": ticks, "second": is_second})[~np.isnan(ticks)].drop_duplicates()
    best, fewest = None, np.inf
    for zone in _zones_repeating(times):
        standard = pairs.tick - _summer_offsets(
            zone, pairs.tick.to_numpy(), pairs.second.to_numpy()
        )
        gaps = int(np.sum(np.diff(np.unique(standard)) > 3600))
        if not standard.isna().any() and gaps < fewest:
            best, fewest = zone, gaps
        if not fewest:
            break
    if best is None:
        return reading
    standard = ticks - _summer_offsets(best, ticks, is_second)
    note = f"{reading.column.name!r} is read as local time, with its changes of the clocks."
    if 0.05 < rising < 0.95:
        standard[np.isin(ticks, times)] = np.nan
        note += " The rows are in no order, so those of a repeated hour get no date."
    return replace(reading, ticks=standard, notes=(*reading.notes, note), ahead=ticks - standard)


def _are_eastern_midnights(times: Array) -> bool:
    """Whether these times in UTC are all midnights in one zone, where some are of the next day."""

    def is_midnight(zone: ZoneInfo, seconds: float) -> bool:
        local = _local(seconds).replace(tzinfo=UTC).astimezone(zone)
        offset = (local.utcoffset() or timedelta()).total_seconds()
        return offset >= 0 and (seconds + offset) % DAY == 0

    # The times on both sides of each change of the clocks, and some others, stand for all.
    changes = np.flatnonzero(np.diff(times % DAY))[: 2 * _MOST_YEARS]
    sample = np.r_[times[changes], times[changes + 1], times[:: len(times) // 100 + 1]]
    return any(all(is_midnight(zone, time) for time in sample) for zone in _zones())


def on_local_days(reading: Reading) -> tuple[Reading, list[str]]:
    """East of Greenwich, a date that is exported in UTC becomes a late hour of the day before.

    Where that hour follows a zone's changes of the clocks, the dates are restored. A constant
    hour may well be the time of a measurement, so it gets a caution, which is returned too.
    """
    times = np.unique(reading.ticks[~np.isnan(reading.ticks)])
    hours = np.unique(times % DAY) / 3600
    if reading.days is None or reading.has_offsets or not 0 < len(hours) <= 4 or not hours.any():
        return reading, []
    is_plain_noon = list(hours) == [12] and not reading.zoned
    if is_plain_noon or not _is_in_range(times) or not _are_eastern_midnights(times):
        return reading, []
    name, first = reading.column.name, _local(times[np.argmax(times % DAY > 0)])
    example = f"{first:%Y-%m-%d %H:%M} is {first + timedelta(days=1):%Y-%m-%d}"
    if len(hours) > 1:
        note = f"{name!r} is read as local midnights, written in UTC: {example}."
        return Reading.of_days(reading.column, np.ceil(reading.ticks / DAY), note), []
    return reading, [
        f"Every time in {name!r} is {first:%H:%M}, and its day is taken as written. If these are "
        f"local midnights in UTC, so that {example}, every date is a day early. Write plain dates."
    ]
