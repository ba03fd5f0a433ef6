"""A dataset's times, and its groups' variables."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dgps import Dataset, Exposure, InputError
from dgps.subsets import as_one_group, group_rows, of_outcome, take_rows
from dgps.tables.building import prepare
from dgps.tables.model import TableModel
from estimators import Estimator, Support, get_estimator
from estimators.composition.groups_and_outcomes import Divided
from harness.spec.checksums import data_hash
from tests.support import simulated

SERIES = simulated("dgp1", n=40, max_lag=2)
CITIES = simulated("multi-city", groups=2, n=100, max_lag=2)


def test_an_unbroken_series_has_consecutive_times_in_each_group():
    np.testing.assert_array_equal(SERIES.times, np.arange(40))
    np.testing.assert_array_equal(CITIES.times, np.tile(np.arange(100), 2))


def test_other_rows_have_none_unless_told():
    x = SERIES.exposures["x"]
    cohort = replace(SERIES, exposures={"x": Exposure.from_history(x.history, x.lags)})
    broken = Dataset(SERIES.outcome[::2], {"x": replace(x, ends=x.ends[::2])})
    assert (
        cohort.times is None and broken.times is None and replace(CITIES, groups=None).times is None
    )
    np.testing.assert_array_equal(replace(broken, time=range(0, 40, 2)).times, np.arange(0, 40, 2))
    with pytest.raises(InputError, match="the time has 3 rows, but the outcome has 40"):
        replace(SERIES, time=[0, 1, 2])


def test_times_follow_their_rows():
    rows = np.array([30, 3, 4, 17])
    np.testing.assert_array_equal(take_rows(SERIES, rows).times, rows)
    np.testing.assert_array_equal(as_one_group(CITIES, np.arange(150, 200)).times, range(50, 100))
    outcome = np.c_[SERIES.outcome, np.where(np.arange(40) % 2, 1, np.nan)]
    both = replace(SERIES, outcome=outcome, outcomes=("a", "b"))
    np.testing.assert_array_equal(of_outcome(both, "b").times, np.arange(1, 40, 2))


def table(days, city="a", **columns):
    rng, dates = np.random.default_rng(0), np.datetime64("2020-01-01") + np.asarray(days)
    values = {"temp": rng.normal(size=len(dates)), "deaths": rng.poisson(9, len(dates))}
    return pd.DataFrame({"date": dates, "city": city, **values, **columns})


def read(frame, **model):
    return prepare(
        frame, TableModel(outcome="deaths", exposure={"temp": {"lags": "0:1"}}, **model)
    ).data


@pytest.mark.parametrize(("gaps", "second_start"), [("calendar", 101), ("close", 100)])
def test_a_tables_times_keep_its_gaps_and_its_groups_starts(gaps, second_start):
    frame = pd.concat([table(np.r_[0:20, 100:120]), table(range(10, 30), "b")], ignore_index=True)
    data = read(frame.sample(frac=1, random_state=0), group="city", gaps=gaps)
    np.testing.assert_array_equal(data.times + 1, np.r_[1:20, second_start:120, 11:30])


def test_a_tables_weeks_are_counted_in_lags():
    np.testing.assert_array_equal(read(table(range(0, 140, 7))).times, np.arange(19))


def test_a_table_gives_each_groups_variables():
    first = table(range(20), latitude=[51.5] + [None] * 19, country="UK")
    frame = pd.concat(
        [first, table(range(20), "b", latitude=41.9, country="US")], ignore_index=True
    )
    data = read(frame, group="city", group_variables=["latitude", "country"])
    assert data.group_variables == {
        "latitude": {"a": 51.5, "b": 41.9},
        "country": {"a": "UK", "b": "US"},
    }
    assert take_rows(data, group_rows(data)["b"]).group_variables["country"] == {"b": "US"}
    assert replace(data, groups=None).group_variables is None
    with pytest.raises(InputError, match="'temp' must have one value in each group, but 'a' has"):
        read(frame, group="city", group_variables=["temp"])
    with pytest.raises(InputError, match="'b' has none"):
        read(frame.replace(41.9, np.nan), group="city", group_variables=["latitude"])
    with pytest.raises(InputError, match="needs a 'group'"):
        read(frame, group_variables=["latitude"])


@pytest.mark.parametrize(
    ("values", "why"),
    [
        ({"city 1": 1.0}, "lacks 'city 2'"),
        ({"city 1": 1.0, "city 2": "x"}, "all numbers or all text"),
        ({"city 1": 1.0, "city 2": np.nan}, "all numbers or all text"),
    ],
)
def test_a_bad_group_variable_is_named(values, why):
    with pytest.raises(InputError, match=f"the group variable 'v' .*{why}"):
        replace(CITIES, group_variables={"v": values})


DESCRIBED = replace(
    CITIES, time=np.arange(200) * 2, group_variables={"v": {"city 1": 1, "city 2": 2}}
)


def test_both_are_part_of_the_datas_identity():
    changes = [{}, {"time": None}, {"group_variables": None}]
    assert len({data_hash(replace(DESCRIBED, **change)) for change in changes}) == 3


@pytest.mark.parametrize("fields", [(), ("groups",), ("time",), ("groups", "group_variables")])
@pytest.mark.parametrize("in_stack", [False, True])
def test_an_estimator_gets_them_only_if_it_names_them(fields, in_stack):
    """So one that takes some rows by `dataclasses.replace` need not know of them."""
    seen = []

    class Spy(Estimator):
        def supported_data(self):
            return Support(other_fields=fields)

        def fit(self, data, seed):
            seen.append(data)
            return get_estimator("dlnm").fit(data, seed)

    estimator = get_estimator("stacked", members=[Spy()]) if in_stack else Divided(method=Spy())
    assert Divided.of(estimator).refusal(DESCRIBED) is None
    estimator.fit(DESCRIBED, 0)
    assert (seen[0].time is not None) == ("time" in fields)
    assert bool(seen[0].group_variables) == ("group_variables" in fields and not in_stack)
