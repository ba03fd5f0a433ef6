import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgps import InputError
from tests.dgps.tables.forms import (
    DAYS,
    MONDAYS,
    MONTHS,
    TIME_FORMS,
    expected_rows,
    in_form,
    in_utc,
    read,
    rows_of,
    series,
)
from tests.dgps.tables.fuzzing import trial


@pytest.mark.parametrize("form", TIME_FORMS)
def test_time_is_found_in_each_form_with_the_newest_row_first(form):
    frame = series(TIME_FORMS[form][0])
    prepared = read(in_form(form, frame)[::-1])
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))
    assert not prepared.cautions


@settings(max_examples=60)
@given(
    st.sampled_from(list(TIME_FORMS)),
    st.integers(0, 10**6),
    st.sampled_from([".csv", ".csv.gz", ".csv.xz", ".zip", ".parquet"]),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["oldest", "newest", "shuffled"]),
)
def test_any_form_order_and_gaps_give_one_answer(
    tmp_path_factory, form, seed, suffix, separator, order
):
    rng, frames, expected = np.random.default_rng(seed), [], []
    for k, place in enumerate("ab"):
        frame = series(TIME_FORMS[form][0], seed + k)
        absent = rng.random(len(frame)) < 0.04
        frames.append(in_form(form, frame)[~absent].assign(place=place))
        expected.append(expected_rows(frame[["x", "y"]].mask(pd.Series(absent), axis=0)))
    table = pd.concat(frames)
    table = {
        "oldest": table,
        "newest": table[::-1],
        "shuffled": table.sample(frac=1, random_state=seed),
    }[order]
    path = tmp_path_factory.mktemp("form") / f"table{suffix}"
    if suffix == ".parquet":
        table.to_parquet(path, index=False)
    else:
        table.to_csv(path, sep=separator, index=False)
    np.testing.assert_array_equal(rows_of(read(path, group="place")), np.concatenate(expected))


@pytest.mark.parametrize(
    ("times", "columns"),
    [
        (DAYS, lambda t: {"a": t.year, "b": t.month, "c": t.day}),
        (MONTHS, lambda t: {"a": t.year, "b": t.month}),
        (MONDAYS, lambda t: {"a": t.strftime("%G"), "b": t.strftime("%V")}),
        (TIME_FORMS["date and hour"][0], lambda t: {"a": t.date, "b": 100 * t.hour}),
    ],
)
def test_columns_of_any_name_may_be_listed(times, columns):
    frame, named = series(times), columns(times)
    table = frame.drop(columns="t_").assign(**named)[::-1]
    np.testing.assert_array_equal(rows_of(read(table, date=",".join(named))), expected_rows(frame))


@pytest.mark.parametrize("zone", ["Europe/Madrid", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize("step", [1, -1])
def test_local_hours_run_on_across_changes_of_the_clocks(zone, step):
    frame = series(pd.date_range("2019-03-01", "2019-11-10", freq="h", tz=zone).tz_localize(None))
    split = frame.assign(date=frame.t_.dt.date, hour=frame.t_.dt.hour).drop(columns="t_")
    for table in (frame, split):
        np.testing.assert_array_equal(rows_of(read(table[::step])), expected_rows(frame))


def test_a_repeated_hour_is_not_guessed():
    hours = pd.date_range("2019-10-20", "2019-11-01", freq="h", tz="Europe/Madrid")
    frame = series(hours.tz_localize(None))
    shuffled = read(frame.sample(frac=1, random_state=0))
    unknown = frame[["x", "y"]].mask(frame.t_.duplicated(keep=False), axis=0)
    np.testing.assert_array_equal(rows_of(shuffled), expected_rows(unknown))
    with pytest.raises(InputError, match="is repeated"):
        read(pd.concat([frame[:14], frame[13:]]))


def joined_in_both_ways(frame, stamps):
    stamped = frame.assign(t_=stamps)
    yield read(frame[["t_", "y"]], join=stamped[["t_", "x"]])
    yield read(stamped[["t_", "y"]], join=frame[["t_", "x"]])


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Madrid", "Pacific/Auckland"])
@pytest.mark.parametrize("times", [DAYS, MONDAYS, MONTHS], ids=["days", "weeks", "months"])
def test_local_midnights_in_utc_keep_their_dates(zone, times):
    frame, stamps = series(times), in_utc(times, zone)
    alone = read(frame.assign(t_=in_utc(times, zone, "%Y-%m-%d %H:%M"))[::-1])
    for prepared in (alone, *joined_in_both_ways(frame, stamps)):
        np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))
        assert prepared.dates[0] == times[3] and not prepared.cautions
        assert any("local midnights" in note for note in prepared.notes)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Asia/Kolkata", "Africa/Lagos"])
def test_a_constant_hour_that_may_be_a_local_midnight_gets_a_caution(zone):
    frame, stamps = series(DAYS), in_utc(DAYS, zone)
    for prepared in (read(frame.assign(t_=stamps)), *joined_in_both_ways(frame, stamps)):
        assert "is 2015-11-20, every date is a day early" in prepared.cautions[0]


@pytest.mark.parametrize(
    "stamps",
    [
        in_utc(DAYS, "America/Chicago"),
        in_utc(DAYS + pd.Timedelta(hours=18), "America/New_York"),
        DAYS.tz_localize("Pacific/Honolulu").astype(str),
        DAYS.tz_localize("Europe/Madrid").astype(str),
        *(DAYS + pd.Timedelta(clock) for clock in ("09:00:00", "12:00:00", "23:59:59")),
    ],
    ids=["west", "evenings", "an offset", "offsets", "morning", "noon", "the day's end"],
)
def test_other_times_of_day_keep_the_day_that_is_written(stamps):
    for prepared in joined_in_both_ways(frame := series(DAYS), stamps):
        np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))
        assert not prepared.cautions


def test_cases_that_are_timed_in_utc_get_a_caution():
    times = DAYS.repeat(3) + pd.to_timedelta(np.tile([2, 9, 20], len(DAYS)), "h")
    times, keys = times.delete(slice(0, None, 7)), {"join": series(DAYS)[["t_", "x"]]}
    cases = pd.DataFrame({"t_": times.tz_localize("Asia/Tokyo")})
    assert not read(cases, line_list=True, **keys).cautions
    cases["t_"] = cases.t_.dt.tz_convert("UTC")
    assert "counts on its day in UTC" in read(cases, line_list=True, **keys).cautions[0]


DAILY = series(DAYS)
TWO_PLACES = pd.concat([in_form("year and month", series(MONTHS, k)) for k in range(2)])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (DAILY.assign(t_=DAYS.strftime("%d de %m del %Y")), r"is not a date.*--date"),
        (DAILY.drop(columns="t_").assign(year=DAYS.year, month=DAYS.month)[::-1], "not in order"),
        (DAILY.drop(columns="t_").assign(week=np.arange(200) % 52 + 1)[::-1], "not in order"),
        (DAILY.drop(columns="t_").assign(time=2000 - np.arange(200) / 52), "not in order"),
        (TWO_PLACES.sort_values("year"), "is repeated.*--group"),
        (
            in_form("year, month, day", DAILY).replace({"Day": {29: 31}}),
            "'2015 11 31' is not a date",
        ),
        (
            DAILY.drop(columns="t_").assign(
                year=(MONDAYS + pd.Timedelta(days=4)).year, week=MONDAYS.strftime("%V")
            ),
            "fit neither",
        ),
        (
            DAILY.assign(t_=MONDAYS.insert(0, "2013-11-01")[:-1]),
            "row 1: .* falls between the steps",
        ),
    ],
    ids=["words", "months", "weeks", "decimal years", "places", "31 November", "week 53", "off"],
)
def test_time_that_cannot_be_read_is_refused_and_not_taken_in_row_order(table, message):
    with pytest.raises(InputError, match=message):
        read(table)
    assert read(table, date="").data.n == len(table) - 3


@pytest.mark.parametrize(
    ("columns", "rows", "message"),
    [
        ({"rok": DAYS.year, "dzien": DAYS.day}, slice(None, None, -1), "by 'rok' .* not in order"),
        ({"rok": MONDAYS.year}, np.random.default_rng(0).permutation(200), "by 'rok'"),
        ({"V1": 1850 + np.arange(200) / 52}, slice(None, None, -1), "by 'V1'"),
        ({"V1": DAYS.day}, slice(None, None, -1), "by 'V1'"),
        ({"V1": DAYS.as_unit("s").asi8}, np.repeat(np.arange(200), 2), "'V1'.* is repeated"),
    ],
    ids=["years", "shuffled", "decimal years", "days", "two places"],
)
def test_time_under_any_name_shows_that_rows_are_out_of_order(columns, rows, message):
    table = DAILY.drop(columns="t_").assign(**columns)
    np.testing.assert_array_equal(rows_of(read(table)), expected_rows(DAILY))
    with pytest.raises(InputError, match=message):
        read(table.iloc[rows])


def test_a_countdown_that_may_be_an_id_gets_a_caution():
    table = DAILY.drop(columns="t_").assign(n=np.arange(200) + 42_000)
    assert not read(table).cautions
    assert "'n' counts down" in "".join(read(table[::-1]).cautions)
    np.testing.assert_array_equal(rows_of(read(table[::-1], date="n")), expected_rows(DAILY))


@pytest.mark.parametrize(
    "columns",
    [
        {"total": np.random.default_rng(0).poisson(2000, 200)},
        {"height": np.random.default_rng(0).normal(2000, 2, 200).round()},
        {"rare": np.random.default_rng(0).poisson(0.2, 200)},
        {"local": DAYS.tz_localize("Europe/Berlin").as_unit("ns").asi8},
        {"year": DAYS.year, "month": DAYS.month},
        {"doy": DAYS.day_of_year},
        {"day": DAYS.day_name(), "period": "before"},
        {"time": 2000 + np.arange(200) / 52},
        {"population": np.arange(200) * 37 + 200_000},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_rows_in_order_stay_consecutive(columns):
    prepared = read(DAILY.drop(columns="t_").assign(**columns))
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(DAILY))
    assert "counts down" not in "".join(prepared.cautions)


def test_spoilt_cells_give_a_result_or_a_plain_error():
    assert {trial(seed) for seed in range(80)} == {True, False}
