"""The covariates that a dated series gets where its model lists none."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgps.subsets import Subset
from tests.dgps.tables.forms import read, series

DAYS = pd.date_range("2001-01-01", "2012-12-31")


def terms(prepared):
    return {name: None if x.discrete else x.df for name, x in prepared.data.covariates.items()}


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (DAYS, {"season": 8, "drift": 3, "weekday": None}),
        (DAYS[DAYS.month.isin([6, 7, 8, 9])], {"season": 4, "drift": 3, "weekday": None}),
        (DAYS[DAYS.month.isin([12, 1])], {"season": 2, "drift": 3, "weekday": None}),
        (DAYS[:150], {"season": 4, "drift": 1, "weekday": None}),
        (DAYS[:60], {"drift": 1, "weekday": None}),
        (DAYS[:18], {"drift": 1}),
        (DAYS[::7], {"season": 8, "drift": 3}),
        (pd.date_range("2001", periods=48, freq="MS"), {"season": 4, "drift": 1}),
        (pd.date_range("2001", periods=96, freq="MS"), {"season": "auto", "drift": 2}),
        (pd.date_range("1981", periods=100, freq="QS"), {"season": 2, "drift": 6}),
        (pd.date_range("1951", periods=60, freq="YS"), {"drift": 5}),
        (
            pd.date_range("2001", periods=720, freq="h"),
            {"drift": 1, "weekday": None, "hour": None},
        ),
    ],
    ids=[
        "days",
        "summers",
        "winters",
        "months",
        "weeks",
        "fortnight",
        "weekly",
        "48m",
        "96m",
        "quarters",
        "years",
        "hours",
    ],
)
def test_the_terms_follow_the_steps_and_the_span(times, expected):
    assert terms(read(series(times))) == expected


def test_a_list_of_covariates_is_taken_as_written_and_undated_rows_get_none():
    table = series(DAYS[:800]).assign(z=np.arange(800) % 5)
    assert terms(read(table, covariate={})) == {} == terms(read(table.drop(columns="t_")))
    assert list(terms(read(table, covariate={"z": {}}))) == ["z"]


@pytest.mark.parametrize(
    ("strata", "left"),
    [
        ("year,month,weekday", []),
        ("year,month", ["weekday"]),
        ("year", ["season", "weekday"]),
        ("month", ["drift", "weekday"]),
        ("weekday", ["season", "drift"]),
    ],
)
def test_strata_stand_for_the_terms_that_they_cover(strata, left):
    assert list(terms(read(series(DAYS), strata=strata))) == left


@pytest.mark.parametrize(("groups", "has_own"), [(3, True), (300, False)])
def test_groups_have_their_own_season_and_drift_unless_they_are_too_many(groups, has_own):
    table = pd.concat(series(DAYS[:400], k).assign(city=f"c{k}") for k in range(groups))
    covariates = read(table, group="city").data.covariates
    assert [bool(term.by) for term in covariates.values()] == [has_own, has_own, False]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z"])
def test_the_hour_is_that_of_the_clock_on_both_sides_of_its_change(spelling):
    times = pd.date_range("2015-10-10", periods=720, freq="h", tz="Europe/London")
    hour = read(series(times.strftime(spelling)), timezone="Europe/London").data.covariates["hour"]
    assert [int(hour.levels[code]) for code in hour.codes] == list(times.hour[3:])


def test_rows_with_their_own_lags_get_them_only_if_they_are_a_dated_series():
    table = series(DAYS[:800]).rename(columns={"x": "x_lag0"}).assign(x_lag1=np.arange(800) % 11)
    assert "season" in terms(read(table, "0:1"))
    assert terms(read(table.assign(t_=DAYS[:400].repeat(2)), "0:1")) == {}


@given(st.integers(0, 5), st.integers(0, 1000))
def test_cases_count_every_wanted_row_and_the_rows_order_changes_nothing(last_lag, seed):
    table = pd.concat(series(DAYS[:500], k).assign(city=f"c{k}") for k in range(2))
    keys = {"lags": f"0:{last_lag}", "group": "city", "where": {"month": [6, 7, 8]}}
    prepared, shuffled = read(table, **keys), read(table.sample(frac=1, random_state=seed), **keys)
    summer = table[table.t_.dt.month.isin([6, 7, 8])]
    totals = {Subset(city): total for city, total in summer.groupby("city").y.sum().items()}
    assert prepared.cases == shuffled.cases == totals | {Subset(): summer.y.sum()}
    assert prepared.covariate == shuffled.covariate
