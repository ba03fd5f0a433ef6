"""One series, and the forms in which agencies publish such a series."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from dgps import InputError
from dgps.tables.building import prepare
from dgps.tables.model import TableModel


def series(times, seed=0, mean=40.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(5, 6, len(times)).round(1)
    return pd.DataFrame({"t_": times, "x": x, "y": rng.poisson(mean, len(times))})


def read(source, lags="0:3", exposure=None, **keys):
    exposures = {"x": {"lags": lags, **(exposure or {})}}
    return prepare(source, TableModel(**{"outcome": "y", "exposure": exposures} | keys))


def as_advised(source, cause, flag, **keys):
    """The table is refused for this `cause`. Read it with the value that is advised for `flag`."""
    with pytest.raises(InputError, match=cause) as refusal:
        read(source, **keys)
    advice = re.search(rf"--{flag}[ =]('[^']+'|\S+?)[.;)]?(\s|$)", str(refusal.value))
    (value,) = shlex.split(advice[1])
    if flag == "missing":
        value = value.split(",")
    elif flag == "where":
        value = {value.split("=")[0]: value.split("=")[1].split(",")}
    return read(source, **keys | {flag.replace("-", "_"): int(value) if "shift" in flag else value})


def rows_of(prepared):
    """Each row's outcome and history."""
    return np.c_[prepared.data.outcome, prepared.data.exposures["x"].history]


def expected_rows(frame, last_lag=3):
    """Of a frame with a row for every step, in order, and NaN for what is not published."""
    rows = np.column_stack([frame.y, *(frame.x.shift(lag) for lag in range(last_lag + 1))])
    return rows[np.isfinite(rows).all(axis=1)]


def spelt(spelling):
    return lambda t: {"period": t.strftime(spelling)}


def in_utc(times, zone, spelling="%Y-%m-%dT%H:%M:%SZ"):
    return times.tz_localize(zone).tz_convert("UTC").strftime(spelling)


def serials(times):
    return ((times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).to_numpy()


def epi_weeks(t):
    """The week of a Sunday is in the year of its Wednesday."""
    wednesdays = t + pd.Timedelta(days=3)
    return wednesdays.year, (wednesdays.day_of_year - 1) // 7 + 1


def restarting(step):
    starts = [f"{year}-01-01" for year in range(2011, 2017)]
    count = 365 // step if step == 7 else 365 // step + 1
    return pd.DatetimeIndex(
        np.concatenate([pd.date_range(x, periods=count, freq=f"{step}D") for x in starts])
    )


DAYS = pd.date_range("2015-11-20", periods=200)
HOURS = pd.date_range("2015-12-29", periods=200, freq="h")
MONDAYS = pd.date_range("2013-11-04", periods=200, freq="7D")
MONTHS = pd.date_range("2001-03-01", periods=120, freq="MS")
QUARTERS = pd.date_range("1981-04-01", periods=100, freq="QS")
TIME_FORMS = {
    "year, month, day": (DAYS, lambda t: {"Year": t.year, "Month": t.month, "Day": t.day}),
    "in Spanish": (DAYS, lambda t: {"día": t.day, "mes": t.month, "año": t.year}),
    "month names": (DAYS, lambda t: {"yr": t.year, "mon": t.strftime("%b"), "date": t.day}),
    "day of the year": (DAYS, lambda t: {"year": t.year, "doy": t.day_of_year}),
    "20151120": (DAYS, lambda t: {"stamp": t.strftime("%Y%m%d").astype(int)}),
    "2015324": (DAYS, lambda t: {"stamp": t.strftime("%Y%j").astype(int)}),
    "2015-W47-5": (DAYS, spelt("%G-W%V-%u")),
    "20112015": (DAYS, lambda t: {"DTOBITO": t.strftime("%d%m%Y").astype(int)}),
    "11202015": (DAYS, lambda t: {"a": t.strftime("%m%d%Y")}),
    "201115": (DAYS, lambda t: {"a": t.strftime("%d%m%y").astype(int)}),
    "151120": (DAYS, lambda t: {"date": t.strftime("%y%m%d").astype(int)}),
    "15/11/20": (DAYS, spelt("%y/%m/%d")),
    "20-Nov-15": (DAYS, spelt("%d-%b-%y")),
    "a weekday first": (DAYS, spelt("%A, %B %d, %Y")),
    "serial days": (DAYS, lambda t: {"Datum": serials(t).astype(int)}),
    "rounded serial hours": (HOURS, lambda t: {"date": serials(t).round(4)}),
    "hours that drift": (HOURS, lambda t: {"date": t[0] + 1.0008 * (t - t[0])}),
    "hours a little early": (HOURS, lambda t: {"a": (t - pd.Timedelta(3, "ms")).astype(str)}),
    "29DEC2015:00:00:00": (HOURS, spelt("%d%b%Y:%H:%M:%S")),
    "12/29/2015 1:00 PM": (HOURS, spelt("%m/%d/%Y %I:%M %p")),
    "Mar-01": (MONTHS, spelt("%b-%y")),
    "a share of the day": (
        HOURS,
        lambda t: {"date": t.date, "hour": (t.hour / 24).to_numpy().round(4)},
    ),
    "32001": (MONTHS, lambda t: {"a": t.strftime("%m%Y").astype(int)}),
    "a counter": (DAYS, lambda t: {"time": np.arange(len(t)) + 5}),
    "Unix time": (DAYS, lambda t: {"ts": t.as_unit("s").asi8}),
    "milliseconds": (HOURS, lambda t: {"ts": t.as_unit("ms").asi8}),
    "Chinese parts": (DAYS, lambda t: {"年": t.year, "月": t.month, "日": t.day}),
    "Korean dates": (DAYS, lambda t: {"a": [f"{x.year}년 {x.month}월 {x.day}일" for x in t]}),
    "Japanese months": (MONTHS, lambda t: {"a": [f"{x.year}年{x.month}月" for x in t]}),
    "2001 Mar": (MONTHS, spelt("%Y %b")),
    "Q2 1841": (QUARTERS, lambda t: {"a": [f"Q{x.quarter} {x.year - 140}" for x in t]}),
    "184103": (MONTHS, lambda t: {"a": 100 * (t.year - 160) + t.month}),
    "an ISO interval": (MONDAYS, lambda t: {"a": t.to_period("W").astype(str)}),
    "2015-W53": (MONDAYS, spelt("%G-W%V")),
    "201553": (MONDAYS, lambda t: {"week": t.strftime("%G%V").astype(int)}),
    "2015.53": (MONDAYS, lambda t: {"yw": t.strftime("%G.%V").astype(float)}),
    "53/2015": (MONDAYS, spelt("%V/%G")),
    "Week 53, 2015": (MONDAYS, spelt("Week %V, %G")),
    "ISO year and week": (
        MONDAYS,
        lambda t: {"year": t.year, "iso_year": t.strftime("%G"), "week": t.strftime("%V")},
    ),
    "epidemiological weeks": (
        MONDAYS - pd.Timedelta(days=1),
        lambda t: dict(zip(["year", "week"], epi_weeks(t), strict=True)),
    ),
    "start and end": (MONDAYS, lambda t: {"from": t, "to": t + pd.Timedelta(days=6)}),
    "weeks that restart": (restarting(7), lambda t: {"week_start": t}),
    "their ends": (restarting(7) + pd.Timedelta(days=6), lambda t: {"week_end": t}),
    "8 days": (restarting(8), lambda t: {"date": t}),
    "dekads": (
        pd.DatetimeIndex([m + pd.Timedelta(days=k) for m in MONTHS for k in (0, 10, 20)]),
        lambda t: {"date": t},
    ),
    "year and month": (MONTHS, lambda t: {"year": t.year, "month": t.month_name()}),
    "2001-03": (MONTHS, spelt("%Y-%m")),
    "2001M03": (MONTHS, spelt("%YM%m")),
    "March 2001": (MONTHS, spelt("%B %Y")),
    "200103": (MONTHS, lambda t: {"ym": t.strftime("%Y%m").astype(int)}),
    "1981Q2": (QUARTERS, lambda t: {"when": t.to_period("Q").astype(str)}),
    "Q2 1981": (QUARTERS, lambda t: {"when": t.to_period("Q").strftime("Q%q %Y")}),
    "year and quarter": (QUARTERS, lambda t: {"year": t.year, "quarter": t.quarter}),
    "date and hour": (HOURS, lambda t: {"date": t.date, "hour": t.hour}),
    "hours 1 to 24": (HOURS, lambda t: {"date": t.date, "hora": t.hour + 1}),
    "date and clock": (HOURS, lambda t: {"date": t.date, "time": t.strftime("%H:%M")}),
    "four columns": (
        HOURS,
        lambda t: {"year": t.year, "month": t.month, "day": t.day, "hour": t.hour},
    ),
    "2015122900": (HOURS, lambda t: {"stamp": t.strftime("%Y%m%d%H").astype(int)}),
}


def in_form(name, frame):
    columns = TIME_FORMS[name][1](pd.DatetimeIndex(frame.t_))
    return frame.drop(columns="t_").assign(**{k: np.asarray(x) for k, x in columns.items()})


def as_bytes(write):
    write(file := io.BytesIO())
    return file.getvalue()
