"""Each caution or refusal about a table's values, and that its advice then works."""

import re

import numpy as np
import pandas as pd
import pytest

from dgps import InputError
from dgps.tables.model import TableModel
from dgps.tables.seasons import season_cautions
from tests.dgps.tables.forms import as_advised, expected_rows, read, rows_of, series

DATES = pd.date_range("2010-01-01", periods=1461)
PLAIN, RARE, FEW = (series(DATES, mean=mean) for mean in (40, 1.5, 5))
RNG = np.random.default_rng(0)
RAIN = (RNG.random(1461) < 0.4) * RNG.gamma(0.7, 8, 1461).round(1)


def with_cells(frame, column, rows, value):
    return frame.assign(
        **{column: frame[column].astype(object).mask(frame.index.isin(rows), value)}
    )


@pytest.mark.parametrize(
    ("clean", "column", "code"),
    [
        *((PLAIN, "x", code) for code in (9999, -999, 99.9, -99.9, 250, 9.97e36)),
        *((PLAIN.assign(x=RAIN), "x", code) for code in (-1, -9, 999.9)),
        (PLAIN.assign(x=PLAIN.x + 1010), "x", 0),
        (PLAIN, "y", 9999),
    ],
)
@pytest.mark.parametrize("rows", [[700], range(300, 500)], ids=["once", "often"])
def test_a_code_is_refused_with_a_flag_that_removes_it_from_its_column_alone(
    clean, column, code, rows
):
    table = with_cells(with_cells(clean, column, rows, code), "y", [9], "NA")
    cause = re.escape(f"{column!r} is {code:g} in") + f".* on {DATES[rows[0]]:%Y-%m-%d}"
    mended = as_advised(table, cause, "missing")
    blank = with_cells(with_cells(clean, column, rows, np.nan), "y", [9], np.nan)
    np.testing.assert_array_equal(rows_of(mended), expected_rows(blank[["x", "y"]].astype(float)))
    assert not mended.cautions


def test_a_value_is_judged_in_its_own_group_and_an_empty_group_is_named():
    small, large = with_cells(PLAIN, "y", [5], 999), series(DATES, 1, 1000)
    table = pd.concat([small.assign(g="a"), large.assign(g="b"), PLAIN.assign(g="c", y=0)])
    cause = re.escape("999 in one row, on 2010-01-06 (row 6) in 'a'")
    vouched, empty = as_advised(table, cause, "as-is", group="g").cautions
    assert "--as-is vouches" in vouched and "no events in 'c'" in empty


def test_a_disaster_or_a_downpour_is_fitted_and_its_size_is_not_told():
    for table in (
        with_cells(PLAIN, "y", [700], 412),
        with_cells(PLAIN.assign(x=RAIN), "x", [700], 1412),
    ):
        (caution,) = (prepared := read(table)).cautions
        assert prepared.data.n == 1458 and "2011-12-02" in caution and "412" not in caution


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_values_get_no_caution(seed):
    rng, winter = np.random.default_rng(seed), np.cos(2 * np.pi * np.arange(1461) / 365.25)
    exposures = [
        rng.standard_t(5, 1461),
        rng.lognormal(3, 0.8, 1461),
        rng.permutation(RAIN),
        rng.integers(2, size=1461),
        rng.integers(20, 100, 1461),
    ]
    outcomes = [
        rng.poisson(0.05, 1461),
        rng.negative_binomial(1, 0.1, 1461),
        rng.poisson(10, 1461),
        rng.poisson(np.exp(6 * winter - 2)),
        rng.poisson(3, 1461),
    ]
    for x, y in zip(exposures, outcomes, strict=True):
        assert not read(PLAIN.assign(x=x, y=y)[rng.random(1461) < 0.97]).cautions


def test_zeros_without_a_row_are_named_and_can_be_put_back():
    counted = RARE[RARE.y > 0]
    with pytest.raises(
        InputError, match=r"'y' is 0.* \d+ dates have no row.*--zeros absent.*--join"
    ):
        read(counted)
    with pytest.raises(InputError, match=r"have no exposure either.*--join"):
        read(counted, zeros="absent")
    keys = {"join": RARE.drop(columns="y")}
    mended = as_advised(counted.drop(columns="x"), "No count of 'y' is 0", "zeros", **keys)
    within = RARE.assign(y=RARE.y.loc[counted.index[0] : counted.index[-1]])
    np.testing.assert_array_equal(rows_of(mended), expected_rows(within))
    assert not mended.cautions

    blank = RARE.assign(y=RARE.y.where(RARE.y > 0))
    mended = as_advised(blank, "cells are blank", "zeros")
    np.testing.assert_array_equal(rows_of(mended), expected_rows(RARE))


def test_months_that_were_never_recorded_are_not_filled_unremarked():
    summers = RARE[RARE.t_.dt.month.isin([6, 7, 8]) & (RARE.y > 0)].drop(columns="x")
    prepared = read(summers, join=RARE.drop(columns="y"), zeros="absent")
    assert "no row in the months 1, 2, 3, 4, 5, 9, 10, 11, 12" in prepared.cautions[0]


@pytest.mark.parametrize("mark", ["<5", "< 5", "≤4", "1-4", "Suppressed"])
def test_hidden_counts_are_refused_even_if_listed_as_missing(mark):
    table = with_cells(FEW, "y", FEW.index[FEW.y < 5], mark)
    with pytest.raises(InputError, match=r"hidden count.*biases") as error:
        read(table)
    assert "--missing" not in str(error.value)
    with pytest.raises(InputError, match="which --missing lists"):
        read(table, missing=[mark])
    assert (
        "1 counts of 'y' are hidden"
        in read(with_cells(FEW, "y", [9], mark), missing=[mark]).cautions[0]
    )


def test_counts_that_are_hidden_without_a_telling_mark_show_in_the_rest():
    small = FEW.index[FEW.y.between(1, 4)]
    for table in (FEW.drop(index=small), with_cells(FEW, "y", small, "*")):
        with pytest.raises(InputError, match="No count of 'y' is from 1 to 4"):
            read(table, missing=["*"])


@pytest.mark.parametrize(
    ("counts", "sign"),
    [
        *((FEW.y.mask(FEW.y < 5, k), f"is {k} in .* and 5 in .* never between") for k in (0, 1, 2)),
        (FEW.y.mask(FEW.y.between(1, 4), 3), "is 3 in .* and 5 in .* never between"),
        (FEW.y.clip(lower=5), "is 5 in .* never below"),
        (PLAIN.y.clip(upper=45), "is 45 in .* never above"),
        (PLAIN.y.rolling(7).mean().round(1), "moving average over 7 steps"),
        (PLAIN.y.rolling(3).sum(), "moving average over 3 steps"),
        (PLAIN.y.groupby(PLAIN.index // 7).transform("mean"), "changes only once in 7 steps"),
        (PLAIN.y.where(DATES.day == 1), "given only once in 31 steps"),
        (PLAIN.y.where(DATES.day_of_week == 0, 0), "given only once in 7 steps"),
    ],
)
def test_counts_that_are_replaced_or_of_longer_periods_are_refused(counts, sign):
    with pytest.raises(InputError, match=sign):
        read(PLAIN.assign(y=counts))


def test_weekly_totals_are_refused_beside_daily_weather_and_no_step_is_advised():
    weeks, keys = PLAIN[["t_", "y"]][::7], {"join": PLAIN[["t_", "x"]]}
    with pytest.raises(InputError, match="Give both the longer steps") as refusal:
        read(weeks, **keys)
    assert "--step" not in str(refusal.value)
    with pytest.raises(InputError, match="given only once in 7 steps"):
        read(weeks, step="day", **keys)
    with pytest.raises(InputError, match="given only once in 7 steps"):
        read(weeks, "0:0", step="day", **keys)


@pytest.mark.parametrize(
    "periods", [DATES.year * 0, DATES.year, DATES.to_period("M"), np.arange(1461) // 7]
)
def test_a_running_total_is_refused_and_then_gives_its_differences(periods):
    table = PLAIN.assign(y=PLAIN.y.groupby(periods).cumsum())[::-1]
    with pytest.raises(InputError, match=r"as a running total.*--running-total"):
        read(table)
    np.testing.assert_array_equal(rows_of(read(table, running_total=True)), expected_rows(PLAIN))


def test_one_group_of_running_totals_and_a_code_among_sizes_are_refused():
    groups = [series(DATES, k).assign(g=f"g{k}", size=5000 + 30_000 * k) for k in range(3)]
    with pytest.raises(InputError, match="falls 0 in 'g1', as a running total"):
        read(pd.concat([groups[0], groups[1].assign(y=PLAIN.y.cumsum()), groups[2]]), group="g")
    sizes = with_cells(PLAIN.assign(size=20_000 + PLAIN.index), "size", [5, 6], 9999999)
    assert as_advised(sizes, "'size' is 9999999", "missing", log_offset="size").data.n == 1456
    assert not read(pd.concat(groups), group="g", log_offset="size").cautions


def test_rounded_counts_are_not_taken_for_replaced_ones():
    assert not read(PLAIN.assign(y=PLAIN.y // 5 * 5)).cautions


SEASONAL = (
    13
    - 8 * np.cos(np.arange(1461) / 58.13)
    + pd.Series(RNG.normal(0, 7, 1461)).ewm(alpha=0.3).mean()
).round(1)
RUNS = [row for first in range(50, 1400, 140) for row in range(first, first + 6 + first % 9)]


@pytest.mark.parametrize(
    ("clean", "rows", "filler"),
    [
        *((SEASONAL + shift, RUNS, 0) for shift in (-10.05, 0.05, 6)),
        (SEASONAL.round().where(SEASONAL.round() != 0, 1), RUNS, 0),
        (SEASONAL + 0.05, RUNS[:8], 0),
        ((1.8 * SEASONAL + 32).round(), range(200, 206), 0),
        (SEASONAL + 0.05, range(20, 1461, 50), 0),
        (pd.Series(RNG.lognormal(3, 0.5, 1461)), RUNS, 0),
        (SEASONAL, RUNS, 13.04),
    ],
    ids=[
        "cold",
        "mild",
        "warm",
        "whole degrees",
        "once",
        "Fahrenheit",
        "single days",
        "particles",
        "the mean",
    ],
)
def test_gaps_that_are_filled_with_one_value_are_refused(clean, rows, filler):
    table = PLAIN.assign(x=clean)
    mended = as_advised(with_cells(table, "x", rows, filler), f"'x' is {filler} ", "missing")
    blank = with_cells(table, "x", rows, np.nan)[["x", "y"]].astype(float)
    np.testing.assert_array_equal(rows_of(mended), expected_rows(blank))


@pytest.mark.parametrize(
    "x",
    [
        with_cells(PLAIN.assign(x=RAIN), "x", range(300, 400), 0).x,
        PLAIN.x.groupby(DATES.month).transform("first"),
        (8 - SEASONAL).clip(lower=0),
        SEASONAL.clip(upper=22),
        (SEASONAL / 5).round() + 24,
        pd.Series(RNG.normal(0.6, 0.15, 1461)).abs().round(2).mask(RNG.random(1461) < 0.013, 0),
    ],
    ids=["a drought", "monthly", "degree days", "a ceiling", "tropics", "a supply that fails"],
)
def test_natural_runs_and_zeros_pass(x):
    assert not read(PLAIN.assign(x=x)).cautions


def test_the_dust_of_packed_rain_is_zero():
    dusty = np.where(RAIN, RAIN / 1000, np.resize([0, -1.86e-9, 1.86e-9], 1461))
    prepared = read(PLAIN.assign(x=dusty), exposure={"transform": "sqrt"})
    np.testing.assert_array_equal(rows_of(prepared), expected_rows(PLAIN.assign(x=RAIN / 1000)))
    with pytest.raises(InputError, match="has no sqrt"):
        read(PLAIN.assign(x=RAIN - 0.1), exposure={"transform": "sqrt"})


def test_a_negative_code_among_counts_is_refused_with_its_flag():
    with pytest.raises(InputError, match=r"row 10: -9 .* --missing y=-9"):
        read(table := with_cells(PLAIN, "y", [9], -9))
    assert read(table, missing=["y=-9"]).data.n == 1457


@pytest.mark.parametrize("negative", ["({})", "{}-", "\u2013{}", "\u2212{}"])
def test_negatives_in_other_spellings_are_read(negative):
    table = PLAIN.assign(x=[negative.format(-x) if x < 0 else str(x) for x in PLAIN.x])
    np.testing.assert_array_equal(rows_of(read(table)), expected_rows(PLAIN))


@pytest.mark.parametrize("cell", ["(0.2)", "12.5*", "5 mm", "<0.1", "Tr"])
def test_a_cell_that_holds_a_value_is_never_advised_to_be_missing(cell):
    with pytest.raises(InputError, match=re.escape(cell)) as error:
        read(with_cells(PLAIN, "x", [9], cell))
    assert "--missing" not in str(error.value)


def test_a_stray_date_is_named():
    table = with_cells(PLAIN, "t_", [5], pd.Timestamp("1900-01-01"))
    assert "1900-01-01 (row 6) is far from all the others" in read(table).cautions[0]


def test_a_very_skewed_exposure_gets_a_scale_that_its_values_and_the_model_allow():
    skewed = PLAIN.assign(x=np.random.default_rng(1).lognormal(2.5, 1.5, 1461))
    for table, keys, transform in (
        (PLAIN, {}, None),
        (PLAIN.assign(x=RAIN), {}, None),
        (skewed, {}, "log"),
        (skewed, {"transform": "none"}, None),
        (skewed, {"increment": 10.0}, None),
        (skewed, {"reference": 0.0}, "log1p"),
        (skewed.assign(x=skewed.x / 100), {"grid": "0:5:0.1"}, "sqrt"),
        (skewed.round({"x": 0}), {}, "log1p"),
    ):
        prepared = read(table, exposure=keys)
        assert prepared.exposure["x"].scale == transform and not prepared.cautions
    with pytest.raises(InputError, match=r"0 has no log.*use log1p"):
        read(table, exposure={"transform": "log"})


@pytest.mark.parametrize(
    "keys",
    [
        {"strata": "year,Y"},
        {"log_offset": "y"},
        {"group": "y"},
        {"modifier": "y"},
        {"covariate": {"y": {}}},
        {"exposure": {"column": "y"}},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_the_outcome_may_not_explain_itself(keys):
    with pytest.raises(InputError, match="would explain itself"):
        read(PLAIN, **keys)


def test_its_past_may_but_not_a_copy_as_strata():
    assert read(PLAIN, covariate={"past": {"column": "y", "lags": "1:1"}}).data.n == 1458
    with pytest.raises(InputError, match="never varies within a stratum"):
        read(PLAIN.assign(copy=PLAIN.y), strata="copy")


def test_matched_sets_need_their_strata_and_then_get_their_family():
    pairs = PLAIN.assign(y=np.arange(1461) % 3 == 0, id=np.arange(1461) // 3)
    mended = as_advised(pairs.sample(frac=1, random_state=0), "one case for each 'id'", "strata")
    assert mended.data.family == "conditional-logistic" and not mended.cautions
    with pytest.raises(InputError, match="one case in every 3 rows"):
        read(pairs.drop(columns=["id", "t_"]), "0:0")
    assert not read(pairs.assign(y=RNG.permutation(pairs.y))).cautions
    assert not any("--family" in x for x in read(pairs.assign(id=pairs.id // 2), strata="id").notes)


def test_the_51st_outcome_is_refused_by_its_limit():
    names = [f"y{k}" for k in range(51)]
    for outcome in (names, ",".join(names)):
        with pytest.raises(InputError, match="1 to 50 columns; got 51"):
            read(PLAIN, outcome=outcome)


FACTOR, WEEKDAY = {"kind": "categorical"}, {"kind": "categorical", "calendar": "weekday"}


@pytest.mark.parametrize(
    ("keys", "lacking"),
    [
        ({"covariate": {"day": WEEKDAY, "humidity": {"kind": "smooth"}}}, "season or trend"),
        ({"strata": "weekday"}, "season or trend"),
        ({"covariate": {"yr": FACTOR}}, "season,"),
        ({"covariate": {"time": {"kind": "trend", "calendar": "time", "df": 2}}}, "season,"),
        ({"covariate": {"yr": FACTOR, "number": {"kind": "smooth", "df": 4}}}, None),
        ({"covariate": {"cosine": {}}}, None),
        ({"covariate": {"time": {"kind": "trend", "calendar": "time", "df": 28}}}, None),
        ({"covariate": {"s": {"kind": "season"}}}, None),
        ({"strata": "year,month,weekday"}, None),
    ],
)
def test_what_adjusts_for_season_is_told_by_its_values(keys, lacking):
    cosine, number = np.cos(2 * np.pi * np.arange(1461) / 365.25), DATES.strftime("%V").astype(int)
    table = PLAIN.assign(yr=DATES.year, number=number, cosine=cosine, humidity=5 * cosine + PLAIN.x)
    model = TableModel(outcome="y", exposure={"x": {"lags": "0:3"}}, **keys)
    prepared = read(table, **{"covariate": {}} | keys)
    cautions = list(season_cautions(prepared.data, prepared.dates, prepared.step, model))
    assert [f"Nothing adjusts for {lacking}" in text for text in cautions] == [True] * bool(lacking)
