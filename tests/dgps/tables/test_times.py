import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgps import InputError
from tests.dgps.tables.forms import (
    DAYS,
    HOURS,
    MONDAYS,
    MONTHS,
    TIME_FORMS,
    as_advised,
    expected_rows,
    in_form,
    in_utc,
    read,
    rows_of,
    serials,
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
        with pytest.raises(InputError, match=r"is repeated.*--timezone"):
            read(table[::step])
        prepared = read(table[::step], timezone=zone)
        np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))


def test_local_hours_join_those_in_utc_once_their_zone_is_named():
    hours = pd.date_range("2019-10-20", "2019-11-01", freq="h", tz="Europe/Madrid")
    frame = series(hours.tz_localize(None))
    keys = {"join": frame[["x"]].assign(t_=hours.tz_convert("UTC"))}
    with pytest.raises(InputError, match="--timezone"):
        read(frame[["t_", "y"]], **keys)
    prepared = read(frame[["t_", "y"]], timezone="Europe/Madrid", **keys)
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))
    np.testing.assert_array_equal(prepared.dates, frame.t_.dt.date[3:].astype("M8[s]"))


def test_a_repeated_hour_is_not_guessed():
    hours = pd.date_range("2019-10-20", "2019-11-01", freq="h", tz="Europe/Madrid")
    frame = series(hours.tz_localize(None))
    shuffled = read(frame.sample(frac=1, random_state=0), timezone="Europe/Madrid")
    unknown = frame[["x", "y"]].mask(frame.t_.duplicated(keep=False), axis=0)
    np.testing.assert_array_equal(rows_of(shuffled), expected_rows(unknown))
    with pytest.raises(InputError, match="is repeated"):
        read(pd.concat([frame[:14], frame[13:]]), timezone="Europe/Madrid")


def joined_in_both_ways(frame, stamps, **keys):
    stamped = frame.assign(t_=stamps)
    yield read(frame[["t_", "y"]], join=stamped[["t_", "x"]], **keys)
    yield read(stamped[["t_", "y"]], join=frame[["t_", "x"]], **keys)


@pytest.mark.parametrize(
    "zone", ["Europe/London", "Asia/Kolkata", "Pacific/Auckland", "Asia/Tokyo"]
)
@pytest.mark.parametrize("times", [DAYS, MONDAYS, MONTHS], ids=["days", "weeks", "months"])
def test_local_midnights_in_utc_are_refused_until_their_zone_is_named(zone, times):
    frame, stamps = series(times), in_utc(times, zone)
    unmarked = frame.assign(t_=in_utc(times, zone, "%Y-%m-%d %H:%M"))[::-1]
    for attempt in (lambda: read(unmarked), lambda: next(joined_in_both_ways(frame, stamps))):
        with pytest.raises(InputError, match=r"a day early.*--timezone"):
            attempt()
    for prepared in (
        read(unmarked, timezone=zone),
        *joined_in_both_ways(frame, stamps, timezone=zone),
    ):
        np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))
        assert prepared.dates[0] == times[3] and not prepared.cautions


@pytest.mark.parametrize(
    ("stamps", "zone"),
    [
        (in_utc(DAYS + pd.Timedelta(hours=18), "America/New_York"), "UTC"),
        (in_utc(DAYS + pd.Timedelta(hours=21), "America/New_York"), "America/New_York"),
        (DAYS + pd.Timedelta(hours=18), "Asia/Tokyo"),
        (in_utc(DAYS, "UTC"), "America/Chicago"),
    ],
    ids=["as written", "the next day in UTC", "local evenings", "plain dates"],
)
def test_a_zone_moves_only_the_days_that_are_not_local(stamps, zone):
    assert read(series(stamps), timezone=zone).dates[0] == DAYS[3]


@pytest.mark.parametrize(
    "stamps",
    [
        in_utc(DAYS, "America/Chicago"),
        DAYS.tz_localize("Pacific/Honolulu").astype(str),
        DAYS.tz_localize("Europe/Madrid").astype(str),
        *(DAYS + pd.Timedelta(clock) for clock in ("09:00:00", "12:00:00", "23:59:59")),
    ],
    ids=["west", "an offset", "offsets", "morning", "noon", "the day's end"],
)
def test_other_times_of_day_keep_the_day_that_is_written(stamps):
    for prepared in joined_in_both_ways(frame := series(DAYS), stamps):
        np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))
        assert not prepared.cautions


def test_cases_that_are_timed_in_utc_need_their_zone():
    times = DAYS.repeat(3) + pd.to_timedelta(np.tile([2, 9, 20], len(DAYS)), "h")
    times = times[np.random.default_rng(0).random(len(times)) < 0.6]
    keys = {"join": series(DAYS)[["t_", "x"]], "line_list": True, "as_is": "y"}
    cases = pd.DataFrame({"t_": times.tz_localize("Asia/Tokyo")})
    in_utc = cases.t_.dt.tz_convert("UTC").to_frame()
    with pytest.raises(InputError, match=r"is in UTC.*--timezone"):
        read(in_utc, **keys)
    converted = read(in_utc, timezone="Asia/Tokyo", **keys)
    np.testing.assert_array_equal(rows_of(converted), rows_of(read(cases, **keys)))


@pytest.mark.parametrize("first", ["1935-01-01", "1966-06-01", "1998-06-01", "2021-01-01"])
@pytest.mark.parametrize("spelling", ["%d/%m/%y", "%m/%d/%y", "%d%b%y"])
def test_years_of_two_digits_run_on(first, spelling):
    days = pd.date_range(first, periods=1200)
    prepared = read(series(days.strftime(spelling)))
    np.testing.assert_array_equal(prepared.dates, days[3:])


def test_days_and_months_in_either_order_need_the_flag_without_separators_too():
    frame = series(MONTHS.strftime("%d%m%Y").astype(int))
    with pytest.raises(InputError, match="set --date-order to dmy or mdy"):
        read(frame)
    np.testing.assert_array_equal(read(frame, date_order="dmy").dates, MONTHS[3:])


def test_serial_days_are_dates_even_among_written_ones():
    mixed = [
        x if k % 3 else f"{day:%Y-%m-%d}"
        for k, (x, day) in enumerate(zip(serials(DAYS), DAYS, strict=True))
    ]
    for cells in (serials(DAYS), mixed):
        np.testing.assert_array_equal(
            read(series(cells).rename(columns={"t_": "a"}), date="a").dates, DAYS[3:]
        )


@pytest.mark.parametrize("cell", ["2015-12", "2015", "Dec 2015", "31 Dec", "today", "2015-31-12"])
def test_a_part_of_a_date_is_no_date(cell):
    frame = series(DAYS.strftime("%Y-%m-%d").where(DAYS != "2015-12-01", cell))
    with pytest.raises(InputError, match=f"row 12: '{cell}' is not a date"):
        read(frame, date="t_")


def test_the_quick_form_of_iso_times_agrees_with_the_general_one():
    for times in (DAYS, HOURS):
        frame = series(times.astype(str)).astype({"t_": "string"})
        quick, general = read(frame), read(frame.astype({"t_": object}))
        np.testing.assert_array_equal(rows_of(quick), rows_of(general))
        np.testing.assert_array_equal(quick.dates, general.dates)


def test_rows_of_week_99_have_no_date():
    frame = in_form("2015-W53", series(MONDAYS))
    unknown = pd.DataFrame({"period": ["2014-W99", "2015-W99"], "y": 3, "x": 1.0})
    prepared = read(pd.concat([unknown, frame]))
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))
    assert "2 rows are of week 99" in "".join(prepared.notes)


@pytest.mark.parametrize("numbering", ["ISO", "%W", "%U"])
@pytest.mark.parametrize("is_joined", [False, True])
def test_weeks_that_the_new_year_splits_keep_their_place_and_lose_their_count(numbering, is_joined):
    days = pd.date_range("2012-01-08" if numbering == "%U" else "2012-01-09", periods=7 * 310)
    iso, whole = days.isocalendar(), series(days[::7])
    split = np.where(iso.year < days.year, 0, np.where(iso.year > days.year, 53, iso.week))
    weeks = split if numbering == "ISO" else days.strftime(numbering).astype(int)
    table = (
        whole.loc[whole.index.repeat(7), ["x", "y"]]
        .assign(year=days.year, week=weeks)
        .drop_duplicates()
    )
    keys = {"join": table.drop(columns="y")} if is_joined else {}
    prepared = read(table.drop(columns="x") if is_joined else table, **keys)
    whole["y"] = whole.y.where(days[::7].year == days[6::7].year)
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(whole))
    assert "cut short at the new year" in "".join(prepared.cautions)


def test_weeks_that_are_dated_by_different_days_are_joined_by_their_names_or_by_the_flag():
    frame = series(MONDAYS)
    counts, weather = frame[["y"]].assign(t_=MONDAYS + pd.Timedelta(days=6)), frame[["t_", "x"]]
    for prepared in (
        as_advised(counts, "different weekdays", "join-shift", join=weather),
        read(counts.rename(columns={"t_": "week_ending"}), join=weather),
        read(frame[["t_", "y"]], join=frame[["x"]].assign(WeekEndDate=counts.t_)),
    ):
        np.testing.assert_array_equal(rows_of(prepared), expected_rows(frame))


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
        ({"V1": serials(DAYS)}, slice(None, None, -1), "by 'V1'"),
        ({"V1": DAYS.day}, slice(None, None, -1), "by 'V1'"),
        ({"V1": DAYS.as_unit("s").asi8}, np.repeat(np.arange(200), 2), "'V1'.* is repeated"),
    ],
    ids=["years", "shuffled", "decimal years", "serial days", "days", "two places"],
)
def test_time_under_any_name_shows_that_rows_are_out_of_order(columns, rows, message):
    table = DAILY.drop(columns="t_").assign(**columns)
    np.testing.assert_array_equal(rows_of(read(table)), expected_rows(DAILY))
    with pytest.raises(InputError, match=message):
        read(table.iloc[rows])


def test_a_countdown_that_may_be_an_id_gets_a_caution():
    table = DAILY.drop(columns="t_").assign(n=np.arange(200) + 7_000)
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
