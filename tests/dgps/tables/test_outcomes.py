"""Counts that are too low, excluded dates, rates, and tables with a row for each subgroup."""

import numpy as np
import pandas as pd
import pytest

from dgps import InputError
from tests.dgps.tables.forms import as_advised, expected_rows, read, rows_of, series

DATES = pd.date_range("2010-01-01", periods=1461)
WEEKS = pd.date_range("2010-01-04", periods=420, freq="7D")
PLAIN = series(DATES)


def with_effects(times, mean, seed=0):
    """A season, a weekday and an effect of x."""
    frame, rng = series(times, seed), np.random.default_rng(seed + 1)
    eta = 0.15 * np.cos(times.day_of_year / 58.13) - 0.3 * (times.day_of_week > 4) + 0.01 * frame.x
    return frame.assign(y=rng.poisson(mean * np.exp(eta)))


def thinned(frame, shares):
    return frame.assign(y=np.random.default_rng(0).binomial(frame.y, shares))


def left_out(prepared, times):
    return set(times[3:].difference(pd.DatetimeIndex(prepared.dates)))


def on(times, rows, share):
    shares = np.ones(len(times))
    shares[rows] = share
    return shares


CHRISTMAS = (WEEKS.month == 12) & WEEKS.day.isin(range(19, 26))


@pytest.mark.parametrize(
    ("times", "mean", "shares"),
    [
        (WEEKS, 1500, on(WEEKS, CHRISTMAS, 0.7)),
        (WEEKS, 1500, on(WEEKS, CHRISTMAS, 0.85)),
        (WEEKS, 1500, on(WEEKS, [13, 68, 118, 169, 223, 274], 0.75)),
        (WEEKS, 1500, on(WEEKS, slice(-4, None), [0.85, 0.7, 0.5, 0.2])),
        (DATES, 120, on(DATES, slice(-14, None), np.linspace(0.75, 0.05, 14))),
        (DATES, 120, on(DATES, slice(20), 0.4)),
        (DATES, 120, on(DATES, DATES.strftime("%m%d") == "1225", 0.5)),
        (DATES, 120, on(DATES, slice(700, 716), 0.55)),
        (DATES, 40, on(DATES, np.arange(1461) % 140 > 130, 0)),
        (DATES, 60, on(DATES, [800], 0)),
        (DATES, 1.5, on(DATES, slice(800, 900), 0)),
    ],
    ids=[
        "Christmas",
        "a mild one",
        "Easter",
        "last weeks",
        "last days",
        "first days",
        "one day",
        "a strike",
        "runs of 0",
        "one 0",
        "rare",
    ],
)
def test_counts_that_are_too_low_are_left_out_and_named(times, mean, shares):
    table = thinned(with_effects(times, mean), shares)
    prepared, low = read(table), set(times[3:][shares[3:] < 1])
    found = left_out(prepared, times)
    assert low <= found and len(found) <= 1.2 * len(low) + 3
    (caution,) = prepared.cautions
    assert "far too low" in caution and f"{min(found):%Y-%m-%d}" in caution
    assert not left_out(read(table, as_is="y"), times)


@pytest.mark.parametrize("seed", range(4))
def test_sound_counts_all_stay(seed):
    rng, frame = np.random.default_rng(seed), with_effects(DATES, 300, seed)
    waves = pd.Series(rng.normal(0, 4, 1461)).ewm(alpha=0.05).mean()
    for counts in (
        frame.y,
        rng.negative_binomial(2, 2 / (2 + frame.y)),
        rng.poisson(frame.y * np.exp(waves)),
        rng.poisson(frame.y * np.exp(0.15 * frame.x)),
        frame.y * (DATES.day_of_week < 5),
        frame.y * on(DATES, slice(600, 630), 4),
        rng.binomial(frame.y, on(DATES, slice(900, None), 0.6)),
    ):
        assert not left_out(read(frame.assign(y=counts)), DATES)


@pytest.mark.parametrize("percentile", [90, 96, 99.7])
def test_low_counts_that_the_exposure_may_cause_all_stay(percentile):
    frame = with_effects(DATES, 1000)
    prepared = read(thinned(frame, np.where(frame.x > np.percentile(frame.x, percentile), 0.5, 1)))
    assert not left_out(prepared, DATES)
    assert "so it is kept" in prepared.cautions[0]


def test_a_holiday_that_the_model_has_stays():
    table = thinned(with_effects(WEEKS, 1500), on(WEEKS, CHRISTMAS, 0.7)).assign(holiday=CHRISTMAS)
    for kind in ("linear", "categorical"):
        assert not left_out(read(table, covariate={"holiday": {"kind": kind}}), WEEKS)


def test_quiet_years_between_epidemics_stay():
    counts = np.random.default_rng(0).negative_binomial(2, 0.1, 240) + 1
    for start, length in ((5, 6), (17, 5), (27, 33), (65, 4), (80, 2), (125, 2), (140, 1)):
        counts[start : start + length] = 0
    assert not read(PLAIN[:240].assign(y=counts)).cautions


@pytest.mark.parametrize(
    ("ranges", "dates"),
    [
        ("2011-03-01:2011-06-30", pd.date_range("2011-03-01", "2011-06-30")),
        ("2012,2013-12:", pd.date_range("2012-01-01", "2012-12-31").union(DATES[-31:])),
        ([":2010-01", "2011-02-03"], DATES[:31].union([pd.Timestamp("2011-02-03")])),
    ],
)
def test_excluded_dates_lose_their_outcomes_and_stay_as_history(ranges, dates):
    prepared = read(PLAIN, exclude=ranges)
    expected = PLAIN.assign(y=PLAIN.y.mask(DATES.isin(dates)))
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(expected))
    assert max(prepared.cases.values()) == expected.y.sum()


@pytest.mark.parametrize("text", ["01/03/2011", "2011-13", "2012:2011", ":", "1999"])
def test_a_range_that_excludes_nothing_is_refused(text):
    with pytest.raises(InputError, match="--exclude"):
        read(PLAIN, exclude=text)


@pytest.mark.parametrize("factor", [1 / 7919, 0.37, 12.3])
def test_a_rate_is_fitted_on_one_scale_whatever_its_unit(factor):
    rates = PLAIN.assign(y=PLAIN.y * factor)
    prepared = read(rates)
    np.testing.assert_allclose(prepared.data.outcome, 100 * PLAIN.y[3:], rtol=0.1)
    assert max(prepared.cases.values()) == pytest.approx(rates.y.sum())
    assert read(PLAIN).scales == 1
    with pytest.raises(InputError, match="whole numbers"):
        read(rates, family="negative-binomial")


PARTS = pd.concat(
    PLAIN.assign(sex=sex, age=age, y=series(DATES, seed, mean).y, people=1000 * mean)
    for seed, (sex, age, mean) in enumerate(
        [("F", "<65", 4), ("F", "65+", 20), ("M", "<65", 6), ("M", "65+", 18)]
    )
)


def summed(parts):
    return parts.groupby("t_").agg({"x": "first", "y": "sum", "people": "sum"}).reset_index()


@pytest.mark.parametrize("is_joined", [False, True])
def test_a_row_for_each_sex_and_age_is_grouped_or_summed(is_joined):
    table, keys = PARTS.sample(frac=1, random_state=0), {}
    if is_joined:
        table, keys = table.drop(columns="x"), {"join": PLAIN[["t_", "x"]]}
    grouped = as_advised(table, "repeated for each 'sex' and 'age'", "group", **keys)
    assert grouped.data.groups.levels == ("F, 65+", "F, <65", "M, 65+", "M, <65")
    each = [expected_rows(part) for _, part in PARTS.groupby(["sex", "age"])]
    np.testing.assert_array_equal(rows_of(grouped), np.concatenate(each))

    whole = as_advised(table, "to fit their sum", "sum-over", log_offset="people", **keys)
    np.testing.assert_array_equal(rows_of(whole), expected_rows(summed(PARTS)))
    np.testing.assert_allclose(np.exp(whole.data.offset), 48_000)

    by_sex = read(table, group="sex", sum_over="age", **keys)
    each = [expected_rows(summed(part)) for _, part in PARTS.groupby("sex")]
    np.testing.assert_array_equal(rows_of(by_sex), np.concatenate(each))


def test_weather_by_place_serves_each_of_its_subgroups():
    towns = {name: series(DATES, seed).x for seed, name in enumerate(["a", "b"])}
    table = pd.concat(
        series(DATES, 10 * k + len(sex)).assign(town=town, sex=sex, x=x)
        for k, (town, x) in enumerate(towns.items())
        for sex in ("female", "male")
    )
    weather = table[["t_", "town", "x"]].drop_duplicates()
    joined = read(table.drop(columns="x"), join=weather, group="town,sex")
    np.testing.assert_array_equal(rows_of(joined), rows_of(read(table, group="town,sex")))
    with pytest.raises(InputError, match=r"'x'.* differs between the rows"):
        read(table, sum_over="town,sex")


def test_a_sum_is_not_made_of_a_lacking_part_or_of_a_code():
    table, expected = PARTS.reset_index(drop=True), summed(PARTS)
    expected.loc[100, "y"] = np.nan
    lacking = read(table.drop(index=100), sum_over="sex,age")
    coded = table.assign(y=table.y.mask(table.index == 100, 999))
    for prepared in (lacking, as_advised(coded, "is 999", "missing", sum_over="sex,age")):
        np.testing.assert_array_equal(rows_of(prepared), expected_rows(expected))
    expected.loc[100, "y"] = summed(table.drop(index=100)).y[100]
    zeros = read(table.drop(index=100), sum_over="sex,age", zeros="absent")
    np.testing.assert_array_equal(rows_of(zeros), expected_rows(expected))


def test_subgroups_in_each_week_are_not_taken_for_its_days():
    weeks = series(WEEKS.strftime("%G-W%V"))
    table = weeks.loc[weeks.index.repeat(7)].assign(age=np.tile(list("abcdefg"), len(weeks)))
    with pytest.raises(InputError, match="--group age"):
        read(table.assign(y=np.random.default_rng(0).poisson(9, len(table))))


@pytest.mark.parametrize("unknown", [0, 0.001, 0.1])
@pytest.mark.parametrize(
    "keys", [{"group": "sex,age"}, {"sum_over": "sex,age"}], ids=["group", "sum"]
)
def test_a_group_that_holds_the_others_is_refused_under_any_name(unknown, keys):
    total = PARTS.groupby(["t_", "age", "x"], as_index=False).y.sum().assign(sex="Z")
    total["y"] += np.random.default_rng(0).poisson(unknown * total.y)
    mended = as_advised(pd.concat([PARTS, total]), "'sex' is 'Z'.*count twice", "where", **keys)
    np.testing.assert_array_equal(rows_of(mended), rows_of(read(PARTS, **keys)))


def test_a_large_group_and_a_shared_epidemic_are_no_total():
    wave = np.exp(2 * np.sin(np.arange(1461) / 30))
    rng = np.random.default_rng(0)
    table = pd.concat(
        PLAIN.assign(g=g, y=rng.poisson(mean * wave))
        for g, mean in zip("abc", (60, 30, 30), strict=True)
    )
    assert not read(table, group="g").cautions


def test_rare_blank_and_renamed_parts_are_all_summed():
    rare = PLAIN[::37].assign(sex="U", age=None, y=1, people=10)
    renamed = PARTS.assign(age=PARTS.age.mask((PARTS.age == "65+") & (PARTS.t_ > "2012"), "old"))
    prepared = read(table := pd.concat([renamed, rare]), sum_over="sex,age", log_offset="people")
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(summed(table)))
    np.testing.assert_allclose(np.exp(prepared.data.offset), 48_010)
    assert not prepared.cautions


@pytest.mark.parametrize("zeros", [None, "absent"])
@pytest.mark.parametrize("is_joined", [False, True])
def test_a_part_that_stops_reporting_is_named_and_is_not_taken_for_zeros(zeros, is_joined):
    stopped = (PARTS.sex == "M") & (PARTS.age == "65+") & PARTS.t_.between(DATES[500], DATES[599])
    table, keys = PARTS[~stopped], {"join": PLAIN[["t_", "x"]]} if is_joined else {}
    prepared = read(
        table.drop(columns="x") if keys else table, sum_over="sex,age", zeros=zeros, **keys
    )
    assert left_out(prepared, DATES) == set(DATES[500:600])
    assert "'M, 65+', so 100 sums are left out" in prepared.cautions[0]


@pytest.mark.parametrize(
    "keys", [{"group": "sex,age"}, {"sum_over": "sex,age"}], ids=["group", "sum"]
)
@pytest.mark.parametrize("merged", [["t_", "sex"], ["sex"]], ids=["dates", "labels"])
def test_merged_cells_are_refused(keys, merged):
    table = PARTS.sort_values(["t_", "sex"]).reset_index(drop=True)
    table = table.assign(**{k: table[k].mask(table[k] == table[k].shift()) for k in merged})
    with pytest.raises(InputError, match="merged cells"):
        read(table, **keys)


def test_the_day_that_catches_up_after_a_stall_is_left_out_too():
    totals = PLAIN.y.cumsum()
    stalled = PLAIN.assign(y=totals.mask(PLAIN.index.isin(range(700, 704))).ffill())
    assert left_out(read(stalled, running_total=True), DATES) == set(DATES[700:705])
