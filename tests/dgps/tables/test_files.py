"""The statistical packages' files, compressed ones, wide tables, joins and line lists."""

import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from dgps import InputError
from tests.dgps.tables.forms import (
    DAYS,
    MONTHS,
    as_advised,
    as_bytes,
    expected_rows,
    read,
    restarting,
    rows_of,
    series,
)
from tests.support import in_rscript

DAILY = series(DAYS).rename(columns={"t_": "date"})
DAILY.loc[50, "x"] = np.nan
CSV = DAILY[::-1].to_csv(index=False).encode()


def assert_reads(source, frame=DAILY, **keys):
    np.testing.assert_array_equal(rows_of(prepared := read(source, **keys)), expected_rows(frame))
    return prepared


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize(("times", "unit"), [(DAYS, "td"), (restarting(7), "tw"), (MONTHS, "tm")])
def test_stata(path, times, unit, version):
    frame = series(times)
    frame[::-1].to_stata(path, write_index=False, convert_dates={"t_": unit}, version=version)
    assert assert_reads(path, frame).dates[0] == times[3]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
def test_spss_and_sas(path, write):
    write(DAILY[::-1].assign(date=DAILY.date.dt.date), path)
    assert assert_reads(path).dates[0] == DAYS[3]


SINCE_1960 = (DAYS - pd.Timestamp("1960-01-01")).days.to_numpy(float)
SAS_MONTHS = (MONTHS - pd.Timestamp("1960-01-01")).days.to_numpy(float)
SPSS_MONTHS = (
    MONTHS.to_numpy().astype("M8[s]") - np.datetime64("1582-10-14", "s")
) / np.timedelta64(1, "s")


@pytest.mark.parametrize(
    ("kind", "display", "numbers", "times"),
    [
        *(("dta", x, SINCE_1960, DAYS) for x in ("%tdDD/NN/CCYY", "%dD_m_Y", "%-td", "%tdMon_dd")),
        *(("dta", x, SINCE_1960 * 864e5, DAYS) for x in ("%tc", "%tcCCYY-NN-DD_HH:MM", "%tC")),
        ("dta", "%tmMon_CCYY", 494.0 + np.arange(120), MONTHS),
        *(("xport", x, SAS_MONTHS, MONTHS) for x in ("MONYY7", "YYMMN6", "YYMON7", "MMYYS7")),
        *(("xport", x, SINCE_1960, DAYS) for x in ("DDMMYYP10", "WEEKDATX", "E8601DA", "DATE11")),
        ("xport", "DATETIME23", SINCE_1960 * 86400, DAYS),
        *(("sav", x, SPSS_MONTHS, MONTHS) for x in ("MOYR8", "SDATE10")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numbers_that_a_package_shows_as_dates_are_dates(path, kind, display, numbers, times):
    frame = series(numbers)
    getattr(pyreadstat, f"write_{kind}")(frame[::-1], path, variable_format={"t_": display})
    np.testing.assert_array_equal(assert_reads(path, frame).dates, times[3:])


@pytest.mark.parametrize(("version", "lost"), [(8, 240), (8, 1203), (5, 1203), (5, 160)])
def test_a_transport_file_that_was_cut_short_is_refused(path, version, lost):
    pyreadstat.write_xport(DAILY.assign(date=DAILY.date.dt.date), path, file_format_version=version)
    assert_reads(path)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def edited_workbook(path, *changes):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    for old, new in changes:
        assert any(re.search(old, part) for part in parts.values())
        parts = {name: re.sub(old, new, part) for name, part in parts.items()}
    path.write_bytes(zipped(**parts))


STRICT = (
    (
        rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/",
        rb"purl.oclc.org/ooxml/\1/",
    ),
    (rb"<workbook ", b'<workbook conformance="strict" '),
)


@pytest.mark.parametrize(
    "changes", [STRICT, [(rb"<fill>.*?</fill>", b"<fill/>")]], ids=["strict", "fill"]
)
def test_workbooks_that_other_programs_write(tmp_path, changes):
    DAILY.to_excel(path := tmp_path / "a.xlsx", index=False)
    edited_workbook(path, *changes)
    assert assert_reads(path).dates[0] == DAYS[3]


def test_a_sheet_is_as_large_as_its_values_and_not_as_its_formats(tmp_path):
    DAILY.to_excel(path := tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    book = openpyxl.load_workbook(path)
    for cell in ("XFD1", "A1048576"):
        book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.active["C54"] = "#N/A"
    book.save(path)
    assert assert_reads(path).row_numbers[0] == 7
    book.active["XFD2000"] = 1
    book.save(path)
    with pytest.raises(InputError, match=r"reach column XFD and row 2,000.*limit"):
        read(path)


def test_labelled_codes_are_numbers_or_levels_as_their_role_needs(path):
    coded = DAILY.assign(x=DAILY.x.fillna(-99), sex=np.arange(200) % 2 + 1.0)
    labels = {"sex": {1: "male", 2: "female"}, "y": {40: "forty"}}
    pyreadstat.write_sav(coded, path, variable_value_labels=labels, missing_ranges={"x": [-99]})
    prepared = assert_reads(path, covariate={"sex": {"kind": "categorical"}})
    assert prepared.data.covariates["sex"].levels == ("female", "male")


def test_files_that_r_wrote(tmp_path):
    code = """
    d$date <- as.Date(d$date); d$city <- factor("Leeds"); other <- data.frame(a = 1:3)
    saveRDS(d, "d.rds"); save(d, other, file = "d.rda", compress = "xz")
    e <- d; save(d, e, file = "two.rda")
    class(d) <- c("tbl_df", "tbl", "data.frame"); saveRDS(d, "tibble.rds", ascii = TRUE)
    e$date <- as.POSIXct(format(e$date), tz = "Europe/Madrid"); saveRDS(e, "zoned.rds", version = 2)
    attr(e$date, "tzone") <- ""; saveRDS(e, "local.rds")
    e <- as.data.frame(d); e$z <- scale(e$x); e$m <- cbind(1:200, 1); e$l <- as.list(1:200)
    e$lt <- as.POSIXlt(e$date); e$f <- data.frame(a = 1:200); e$x <- scale(e$x, FALSE, FALSE)
    saveRDS(e, "odd.rds"); e <- as.data.frame(d)
    bits <- writeBin(as.integer(rbind(e$y, 0)), raw(), endian = "little")
    e$y <- structure(readBin(bits, 0, 200, endian = "little"), class = "integer64")
    saveRDS(e, "64.rds"); e$city <- rawToChar(as.raw(c(77, 97, 108, 109, 246)))
    saveRDS(e, "1252.rds", version = 2); saveRDS(data.frame(x = 1:1e9, y = 1:1e9), "long.rds")
    saveRDS(data.frame(x = rep("a", 1000001), y = 1L), "texts.rds")
    saveRDS(1:3, "vector.rds"); result <- 1
    """
    in_rscript(code, tmp_path, "base", d=DAILY[::-1])
    for name in ("d.rds", "d.rda", "tibble.rds", "zoned.rds", "odd.rds", "64.rds"):
        assert assert_reads(tmp_path / name, group="city").dates[0] == DAYS[3]
    assert assert_reads(tmp_path / "local.rds", timezone="Europe/Madrid").dates[0] == DAYS[3]
    coded = assert_reads(tmp_path / "1252.rds", group="city", encoding="cp1252")
    assert coded.data.groups.levels == ("Malmö",)
    assert_reads(tmp_path / "two.rda", sheet="e")
    for name, message in {
        "two.rda": "choose one with --sheet",
        "vector.rds": "no data frame",
        "1252.rds": "decoding.*set --encoding",
        "long.rds": "limit of 5,000,000 rows",
        "texts.rds": "limit of 1,000,000 cells of text",
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return as_bytes(write)


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda raw: lzma.compress(raw, preset=0),
    "zstd": lambda raw: pa.compress(raw, "zstd", asbytes=True),
    "zip": lambda raw: zipped(table=raw),
}


@pytest.mark.parametrize("name", PACKERS)
def test_a_compressed_file_is_read_under_any_name(name, path):
    for named in (path.with_suffix(".csv.bz2"), path):
        named.write_bytes(PACKERS[name](CSV))
        assert_reads(named)
    (plain := path.with_suffix(".csv.gz")).write_bytes(CSV)
    assert_reads(plain)
    path.write_bytes(PACKERS[name](CSV)[:-30])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_an_archive_of_several_files_needs_a_choice(path):
    path.write_bytes(zipped(readme=b"About", data=CSV))
    with pytest.raises(InputError, match="holds readme, data; choose with --sheet"):
        read(path)
    assert_reads(path, sheet="data")


def test_a_damaged_package_file_is_named(path):
    path.write_bytes(as_bytes(lambda file: DAILY.to_stata(file, version=118))[:900])
    with pytest.raises(InputError, match="the Stata file cannot be read"):
        read(path)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("day,°C,deaths\n", ""),
        ("yyyy-mm-dd,(deg C),per 1000\n,mean,count\n", ""),
        ("", f"Total,,{DAILY.y.sum()}\n"),
        ("", f",,{DAILY.y.sum()}\n"),
        ("", "Mean,5.1,40\nTotal,,8000\n\nSource: the ministry of health,,\n"),
    ],
)
def test_units_totals_and_notes_are_skipped_and_named(path, above, below, dated):
    frame = DAILY if dated else DAILY.assign(date="Leeds").rename(columns={"date": "city"})
    header, body = frame.to_csv(index=False).split("\n", 1)
    path.write_text(f"{header}\n{above}{body}{below}")
    assert any("skipped, as" in note for note in assert_reads(path).notes)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("order", [1, -1])
def test_a_second_header_is_named_and_not_called_a_missing_value(path, dated, order):
    frame = DAILY if dated else DAILY[["x", "y"]]
    path.write_text(frame[:60].to_csv(index=False) + frame.iloc[60:, ::order].to_csv(index=False))
    with pytest.raises(InputError, match=r"row 62 has .* second header") as refusal:
        read(path)
    assert "--missing" not in str(refusal.value)


def test_a_second_header_is_named_in_a_joined_table(path):
    weather = DAILY[["date", "x"]]
    path.write_text(weather[:60].to_csv(index=False) + weather[60:].to_csv(index=False))
    with pytest.raises(InputError, match=r"joined table.* row 62 has .* second header"):
        read(DAILY[["date", "y"]], join=path)


def test_a_mark_that_is_also_a_columns_name_is_no_header():
    frame = DAILY.assign(x=DAILY.x.astype(object).mask(DAILY.index == 60, "T"), t=DAILY.index)
    with pytest.raises(InputError, match="marks a trace"):
        read(frame)


PLACES = {name: series(DAYS, seed) for seed, name in enumerate(["new york", "north", "south"])}
LONG = pd.concat(frame.assign(city=name) for name, frame in PLACES.items())
IN_PLACES = np.concatenate([expected_rows(frame) for frame in PLACES.values()])


def wide(pattern, variables="xy"):
    columns = {pattern.format(k=k, place=p): x[k] for p, x in PLACES.items() for k in variables}
    return pd.DataFrame({"date": DAYS} | columns)[::-1]


@pytest.mark.parametrize("pattern", ["{k}_{place}", "{place}.{k}", "{k} ({place})"])
def test_a_wide_table_is_stacked_once_its_group_is_named(pattern):
    np.testing.assert_array_equal(rows_of(read(wide(pattern), group="city")), IN_PLACES)
    with pytest.raises(InputError, match="stack them with --group"):
        read(wide(pattern))


@pytest.mark.parametrize("pattern", ["{place} {k}", "{k} {place}"])
def test_spaces_in_names_are_not_taken_for_the_delimiter(path, pattern):
    wide(pattern).to_csv(path, index=False)
    np.testing.assert_array_equal(rows_of(read(path, group="city")), IN_PLACES)


def test_a_total_among_a_wide_tables_places_is_named():
    table = wide("{k}_{place}").assign(y_total=lambda t: t.filter(like="y_").sum(axis=1))
    with pytest.raises(InputError, match=r"no column has 'x' for the place 'total'.*--places"):
        read(table, group="city")
    np.testing.assert_array_equal(
        rows_of(read(table, group="city", places=list(PLACES))), IN_PLACES
    )
    mended = as_advised(table.assign(x_total=table.x_north), "count twice", "where", group="city")
    np.testing.assert_array_equal(rows_of(mended), IN_PLACES)


def test_weather_is_joined_by_date_and_group_in_any_form():
    counts, weather = LONG.drop(columns="x"), LONG.drop(columns="y").sample(frac=1, random_state=0)
    split = weather.assign(year=weather.t_.dt.year, doy=weather.t_.dt.day_of_year).drop(
        columns="t_"
    )
    for first, second, keys in (
        (counts, split, {}),
        (counts, wide("{place}", "x"), {}),
        (wide("{place}", "y"), weather, {"places": list(PLACES)}),
    ):
        prepared = read(first, join=second, group="city", **keys)
        np.testing.assert_array_equal(rows_of(prepared), IN_PLACES)
        assert not prepared.cautions


def test_what_does_not_match_is_counted_and_earlier_weather_is_history():
    counts, weather = DAILY[["date", "y"]][10:], DAILY[["date", "x"]][:-5]
    prepared = assert_reads(counts, DAILY.assign(y=counts.y)[:-5], join=weather)
    assert any(
        "185 rows match one of a DataFrame, and 5 do not. 10 of" in x for x in prepared.notes
    )
    assert "5 rows have no match" in prepared.cautions[0]
    misspelt = LONG.drop(columns="y").replace({"city": {"north": "North"}})
    assert (
        "none at all for 'north'"
        in read(LONG.drop(columns="x"), join=misspelt, group="city").cautions[0]
    )


@pytest.mark.parametrize(
    ("weather", "message"),
    [
        (DAILY[["date", "x"]][::7], "steps are of 1 day, and the joined table's of 7 days"),
        (DAILY[["x"]].assign(date=DAYS + pd.Timedelta(days=999)), "no row matches.*2015-11-20 to"),
        (LONG.drop(columns="y"), "in the joined table.*is repeated; see --group"),
        (DAILY[["date"]].assign(x="warm"), "in the joined table.*'warm' is not a number"),
        (DAILY[["date"]].assign(z=1), "unknown column of either table 'x'"),
        (DAILY[["x"]], "no dates were found"),
    ],
    ids=["steps", "dates", "groups", "text", "absent", "undated"],
)
def test_a_join_that_cannot_be_made_names_its_cause(weather, message):
    with pytest.raises(InputError, match=message):
        read(DAILY[["date", "y"]], join=weather)


@pytest.mark.parametrize(("name", "sign"), [("n", "a column 'n'"), ("fall", "no two cases share")])
def test_counts_that_are_given_as_a_line_list_are_named(name, sign):
    days = series(DAYS, mean=1.5)
    counts, keys = days[days.y > 0].drop(columns="x"), {"join": days.drop(columns="y")}
    with pytest.raises(InputError, match=f"{sign}.*--zeros absent"):
        read(counts.rename(columns={"y": name}), line_list=True, **keys)
    assert not read(
        counts.loc[counts.index.repeat(counts.y), ["t_"]], line_list=True, **keys
    ).cautions


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    cells = [pd.Timestamp(t.year, t.day, t.month) if t.day <= 12 else f"{t:%d/%m/%Y}" for t in DAYS]
    DAILY.assign(date=cells).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(InputError, match=r"row 13: '2015-01-12.*day and month swapped"):
        read(tmp_path / "a.xlsx")
    assert_reads(DAILY.assign(date=np.r_[DAYS[:99].astype(str), DAYS[99:].strftime("%d/%m/%Y")]))


def test_a_line_list_is_counted_with_its_zeros():
    frames = [series(DAYS, k, 1.5).assign(city=f"c{k}") for k in range(2)]
    frames[0].loc[[0, 199], "y"] = 1
    days = pd.concat(frames, ignore_index=True)
    cases = days.loc[days.index.repeat(days.y), ["t_", "city"]].sample(frac=1, random_state=0)
    cases["t_"] += pd.to_timedelta(np.arange(len(cases)) % 1440, "min")
    expected = np.concatenate([expected_rows(frame) for frame in frames])
    keys = {"join": days.drop(columns="y"), "group": "city"}
    np.testing.assert_array_equal(rows_of(read(cases, line_list=True, **keys)), expected)
    counted = read(
        days[days.y > 0].drop(columns="x").assign(size=9), zeros="absent", log_offset="size", **keys
    )
    np.testing.assert_array_equal(rows_of(counted), expected)

    weeks = frames[0].groupby(np.arange(200) // 7).agg({"t_": "first", "x": "mean", "y": "sum"})
    assert_reads(cases[cases.city == "c0"], weeks, line_list=True, join=weeks.drop(columns="y"))
    ending = weeks[["x"]].assign(week_ending=weeks.t_ + pd.Timedelta(days=6))
    assert_reads(cases[cases.city == "c0"], weeks, line_list=True, join=ending)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cells", [("inf", "-inf"), ("1e308", "1e308", "inf")])
def test_counts_without_a_finite_sum_are_refused_without_a_warning(cells):
    with pytest.raises(InputError, match="is infinite"):
        read(DAILY.assign(y=[*cells, *DAILY.y[len(cells) :].astype(str)]))
