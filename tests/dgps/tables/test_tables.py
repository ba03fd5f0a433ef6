import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgps import InputError
from dgps.tables.building import prepare
from dgps.tables.model import TableModel
from dgps.tables.table import Table
from dgps.tables.values import Values


def series(days=70, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "date": pd.date_range("2001-01-01", periods=days),
            "deaths": rng.poisson(1500, days),
            "mean_temp": rng.normal(5, 10, days).round(2),
            "city": "Malmö",
        }
    )
    frame.loc[30, "mean_temp"] = np.nan
    return frame


def model(lags="0:3", **keys):
    return TableModel(**{"outcome": "deaths", "exposure": {"mean_temp": {"lags": lags}}} | keys)


def text(frame=None, **options):
    return (series() if frame is None else frame).to_csv(**{"index": False} | options)


def workbook(**sheets):
    with pd.ExcelWriter(out := io.BytesIO()) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return out.getvalue()


def assert_same(first, second):
    np.testing.assert_array_equal(first.data.outcome, second.data.outcome)
    for a, b in zip(first.data.exposures.values(), second.data.exposures.values(), strict=True):
        np.testing.assert_array_equal(a.history, b.history)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "table").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return save


DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%d%b%Y", "%B %d, %Y", "%Y/%m/%d %H:%M:%S"]
SAVED = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(sep="\t").encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-le"),
    "code page": text().encode("cp1252"),
    "semicolons": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands": text(series().assign(deaths=series().deaths.map("{:,}".format))),
    "title": "Daily deaths, Malmö\nSource: made up\n\n" + text(),
    "blank rows": text().replace("\n", "\n\n,,,\n"),
    "old Mac lines": text().replace("\n", "\r"),
    "short rows": text(series().assign(note=None)).replace("ö,\n", "ö\n", 30),
    "aligned": series().to_string(index=False),
    "spaces after commas": text(quoting=2).replace(",", ", ").replace("Malmö", "Malmö, SE"),
    "a wrapped name": text(header=["date", "deaths", "mean\ntemp", "city"]),
    "a wrapped cell": text(series().assign(city="two\nlines")),
    "a comma in a name": text(header=["date", "deaths", "mean, temp", "city"], sep=";"),
    "Excel's hint": "sep=;\n" + text(sep=";"),
    "an end mark": text().replace("ö", "o") + "\x1a",
    "trailing commas": text().replace("\n", ",\n"),
    "NA": text(na_rep="NA"),
    "dot": text(na_rep="."),
    "names": text(header=[" DATE", "Deaths ", "Mean Temp", "City"]),
    "write.csv": text(index=True, quoting=2),
    "write.table": text(index=True, index_label=False, sep=" ", na_rep="NA"),
    "shuffled": text(series().sample(frac=1, random_state=0)),
    "dates under another name": text(series().rename(columns={"date": "Dag"})[::-1]),
    "Parquet": series().to_parquet(),
    "Excel": workbook(notes=pd.DataFrame({"about": ["text"]}), data=series()),
    **{spelling: text(series()[::-1], date_format=spelling) for spelling in DATES},
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_people_save_it(how, saved):
    with warnings.catch_warnings(action="error"):
        assert_same(prepare(saved(SAVED[how]), model()), prepare(series(), model()))


def test_dates_may_be_the_index_and_the_frame_is_left_alone():
    frame = series().set_index("date")[::-1]
    lagged_mean = {"warmth": {"column": "mean_temp", "lags": "0:1"}}
    assert_same(prepare(frame, model(covariate=lagged_mean)), prepare(series(), model()))
    assert frame.equals(series().set_index("date")[::-1])


@given(
    st.integers(0, 10**6),
    st.integers(0, 3),
    st.integers(0, 4),
    st.sampled_from(["D", "7D", "MS", "h"]),
)
def test_lags_follow_the_calendar_within_each_group(seed, first, span, step):
    rng, times = np.random.default_rng(seed), pd.date_range("2001-01-01", periods=60, freq=step)
    frame = pd.DataFrame(
        [(t, date, city) for city in "abc" for t, date in enumerate(times)],
        columns=["t", "date", "city"],
    )
    frame["deaths"] = rng.permutation(len(frame))
    frame["mean_temp"] = np.where(rng.random(180) < 0.04, np.nan, rng.normal(size=180))
    frame = frame.sample(frac=0.95, random_state=seed)
    known = frame.set_index(["city", "t"]).mean_temp.dropna().to_dict()
    expected = {
        row.deaths: history
        for row in frame.itertuples()
        if None
        not in (history := [known.get((row.city, row.t - first - k)) for k in range(span + 1)])
    }
    prepared = prepare(frame, model(f"{first}:{first + span}", group="city", as_is="deaths"))
    histories = prepared.data.exposures["mean_temp"].history.tolist()
    assert dict(zip(prepared.data.outcome, histories, strict=True)) == expected
    assert prepared.data.n + sum(prepared.dropped.values()) == len(frame)


def test_dropped_rows_are_counted_by_reason():
    frame = series().drop(index=50).astype({"deaths": float})
    frame.loc[10, "deaths"], frame.loc[60, "date"] = np.nan, pd.NaT
    assert prepare(frame, model()).dropped == {
        "no date": 1,
        "an incomplete history of 'mean_temp'": 3 + 4 + 3 + 3,
        "a missing 'deaths'": 1,
    }
    closed = prepare(frame, model(gaps="close"))
    np.testing.assert_array_equal(
        closed.data.exposures["mean_temp"].series, frame.dropna().mean_temp
    )
    assert closed.data.n == len(frame.dropna()) - 3


@pytest.mark.parametrize("pattern", ["mean_temp_lag{}", "Mean Temp L{}", "mean_temp{}"])
def test_rows_may_have_their_own_lag_columns(pattern):
    frame = series()
    wide = pd.DataFrame({pattern.format(k): frame.mean_temp.shift(k) for k in (1, 2, 3)})
    wide["deaths"] = frame.deaths
    assert_same(prepare(wide, model("1:3")), prepare(frame, model("1:3")))
    listed = {"x": {"lags": "1:3", "columns": list(wide)[:3]}}
    assert_same(prepare(wide, model(exposure=listed)), prepare(frame, model("1:3")))


def test_covariates_and_offsets():
    frame = series().assign(people=np.arange(70) + 1000, size=np.resize([10, 9, 100], 70))
    covariates = {
        "day": {"kind": "categorical", "calendar": "weekday", "reference": "Sunday"},
        "size": {"kind": "categorical"},
        "warmth": {"column": "mean_temp", "lags": "1:2"},
    }
    data = prepare(frame, model(covariate=covariates, log_offset="people")).data
    day, size, warmth = data.covariates.values()
    assert (day.levels[:2], day.levels[day.codes[0]]) == (("Sunday", "Monday"), "Thursday")
    assert size.levels == ("9", "10", "100")
    np.testing.assert_allclose(warmth.values, data.exposures["mean_temp"].history[:, 1:3].mean(1))
    assert data.offset[0] == np.log(1003)


def changed(column, value, row=5):
    frame = series().astype({column: object})
    frame.loc[row, column] = value
    return text(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (changed("deaths", -1), r"column 'deaths', row 7: -1 cannot be a quasipoisson outcome"),
        (changed("mean_temp", "-Inf"), r"column 'mean_temp', row 7: '-Inf' is infinite"),
        (changed("mean_temp", "1e999"), r"column 'mean_temp', row 7: '1e999' is infinite"),
        (changed("mean_temp", "<0.5"), r"row 7: '<0\.5' is a bound, not a number"),
        (changed("date", "2001-01-02"), r"column 'date', rows 3 and 7: .* is repeated.*--group"),
        (changed("date", "2001-02-30"), r"column 'date', row 7: '2001-02-30' is not a date"),
        (text(series().assign(mean_temp=4)), "the exposure 'mean_temp' is constant"),
        (text(series().assign(deaths=0)), "the outcome 'deaths' is constant"),
        (text(series()[:8]), "too few rows: of 8, 5 are left with lags up to 3"),
        (text().replace("deaths", "death"), "unknown column 'deaths'. Did you mean 'death'"),
        (text().replace("city", "deaths"), "could mean 'deaths' .column 2. and 'deaths' .column 4"),
        (changed("city", "@").replace("@", "a,b"), "row 7 has 5 cells, but the header has 4"),
        (changed("city", "@").replace("@", '"a'), "row 7 cannot be read: a quotation mark"),
        (text().replace("Malmö", "東京都、港区").encode("cp932"), "not text in UTF-8.* --encoding"),
        ("", "the table is empty"),
        ("date,deaths,mean_temp\n", "a header, but no rows"),
        (bytes(range(256)), "is not text"),
        (series().to_parquet()[:-20], "Parquet file is damaged"),
        (workbook(a=series())[:-200], "is damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "old or a locked one"),
    ],
    ids=lambda value: "" if len(value) > 80 else None,
)
def test_a_bad_table_gets_a_plain_message(content, message, saved):
    with pytest.raises(InputError, match=message):
        prepare(saved(content), model())


FIRSTS = series().assign(date=pd.date_range("2001-01-01", periods=70, freq="MS"))
POINTS = series().assign(mean_temp=np.arange(1001, 1071))


@pytest.mark.parametrize(
    ("content", "clean", "option", "settled"),
    [
        (text(FIRSTS, date_format="%d/%m/%Y"), FIRSTS, "--date-order", {"date_order": "dmy"}),
        (
            text(POINTS.assign(mean_temp=POINTS.mean_temp / 1000), sep=";", float_format="%.3f"),
            POINTS,
            "--decimal",
            {"decimal": ","},
        ),
        (workbook(a=FIRSTS, b=POINTS), POINTS, "--sheet", {"sheet": "b"}),
        (text(sep=" ", decimal=",", na_rep="NA"), series(), "--delimiter", {"delimiter": "space"}),
        (text(na_rep="?"), series(), "--missing", {"missing": ["?"]}),
    ],
    ids=["dates", "decimals", "sheets", "delimiters", "missing"],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, clean, option, settled, saved):
    with pytest.raises(InputError, match=option):
        prepare(saved(content), model())
    assert_same(prepare(saved(content), model(**settled)), prepare(clean, model()))


@given(st.integers(0, 10**6), st.sampled_from([70, 3000]))
@settings(max_examples=15)
def test_rows_keep_their_numbers_and_cells_among_blank_and_short_ones(tmp_path_factory, seed, days):
    rng, frame = np.random.default_rng(seed), series(days).assign(note="")
    frame["deaths"] = rng.poisson(50, days)
    lines, numbers = ["A title", "date,deaths,mean_temp,city,note"], []
    for line in text(frame, header=False).splitlines():
        lines += [rng.choice(["", ",,,,", " , "])] * rng.poisson(0.1)
        lines.append(rng.choice([line, line, line[:-1], line + ",,"]))
        numbers.append(len(lines))
    (path := tmp_path_factory.mktemp("ragged") / "a.csv").write_text("\n".join(lines), "utf-8")
    from_file, from_frame = prepare(path, model()), prepare(frame, model())
    assert_same(from_file, from_frame)
    np.testing.assert_array_equal(
        from_file.row_numbers, np.array(numbers)[from_frame.row_numbers - 1]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_the_encoding_is_that_of_a_letter_that_comes_late_in_a_long_file(encoding, saved):
    towns = [*(f"town {k}" for k in range(600)), "São Paulo"]
    frame = pd.concat(series(seed=k).assign(city=town) for k, town in enumerate(towns))
    prepared = prepare(saved(text(frame).encode(encoding)), model(group="city"))
    assert prepared.data.groups.levels[0] == "São Paulo"
    assert_same(prepared, prepare(frame, model(group="city")))


@given(
    st.lists(
        st.sampled_from(["1", "-2.50", "+3", "1e2", ".5", "6.", "NA", "", "nan", "1.234"]),
        min_size=1,
    )
)
def test_the_quick_form_of_numbers_agrees_with_the_general_one(cells):
    tables = (Table.of(pd.DataFrame({"x": cells}, dtype=kind)) for kind in ("string", "category"))
    np.testing.assert_array_equal(*(Values(table, model()).numbers("x") for table in tables))


@pytest.mark.parametrize(
    ("town", "encoding"),
    [("\u22125", "utf-8"), ("\u200ba", "utf-8"), ("ÅÄÖ", "cp1252"), ("±", "cp1252")],
)
def test_odd_letters_do_not_change_the_encoding(town, encoding, saved):
    path = saved(text(series(14).assign(city=town)[:14]).encode(encoding))
    assert prepare(path, model(group="city")).data.groups.levels == (town,)
