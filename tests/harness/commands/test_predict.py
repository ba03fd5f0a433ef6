import inspect
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError
from tests.support import HERE, SHORT, lagbench, weather_and_deaths

DAYS = weather_and_deaths(3)
MODEL = {"outcome": "death", "exposure": "tmean", "lags": "0:6", "report": False, "quiet": True}
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    return folder, harness.fit(DAYS, folder, **MODEL, reference=17, estimators="dlnm")


@pytest.fixture(scope="module")
def cities(tmp_path_factory):
    tables = [weather_and_deaths(2, seed).assign(city=f"c{seed}") for seed in range(3)]
    table = pd.concat(
        [t.assign(tmean=t.tmean + 2 * k, death=t.death * (k + 1)) for k, t in enumerate(tables)]
    )
    folder = tmp_path_factory.mktemp("cities")
    options = {"group": "city", "reference": "minimum", "estimators": ["two-stage", "dlnm"]}
    return folder, table, harness.fit(table, folder, **MODEL, **options)


def predict(folder, table, **options):
    return harness.predict(folder, table, quiet=True, **options)


def assert_same_fractions(result, predicted):
    keys = ["estimator", "quantity", "group"]
    pair = (x.summaries[x.summaries.quantity.str.startswith("af_")] for x in (result, predicted))
    first, second = (rows.fillna({"group": ""}).set_index(keys)[LIMITS] for rows in pair)
    assert len(first)
    second, width = second.loc[first.index], first.upper - first.lower
    np.testing.assert_allclose(second.estimate, first.estimate, atol=2e-5)
    # Each limit has a Monte Carlo error of about 0.027 of the width.
    for limit in LIMITS[1:]:
        assert ((second[limit] - first[limit]).abs() <= 0.12 * width + 1e-5).all()


def test_the_fitted_table_gives_the_fits_own_fractions(fitted):
    predicted = predict(fitted[0], DAYS.sample(frac=1, random_state=0))
    assert_same_fractions(fitted[1], predicted)
    assert not predicted.cautions and not predicted.predictions.extrapolated.any()


def test_so_it_does_in_each_group_and_in_total(cities):
    folder, table, result = cities
    assert_same_fractions(result, predicted := predict(folder, table))
    assert predicted.predictions.query("estimator == 'two-stage'").rr_backward.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stacked", "dlnam", "tdlnm", "pdlnm", "gp-dlnm"])
def test_so_it_does_for_every_kind_of_draws(name, tmp_path):
    settings = {"estimator": {name: SHORT.get(name.upper(), {})}}
    result = harness.fit(DAYS, tmp_path, **MODEL, reference=17, estimators=name, model=settings)
    assert_same_fractions(result, predict(tmp_path, DAYS))


@pytest.mark.slow
def test_a_model_that_is_no_sum_over_lags_is_not_applied_to_single_days(tmp_path):
    harness.fit(DAYS, tmp_path, **MODEL, reference=17, estimators="ace-dlnm")
    with pytest.raises(InputError, match="no sums over lags"):
        predict(tmp_path, DAYS)


def test_periods_add_up_and_use_the_mean_of_each_day_of_the_year(fitted):
    future = weather_and_deaths(3, seed=1, start="2048-01-01")[["date", "tmean"]]
    predicted = predict(fitted[0], future, period="decade")
    numbers = predicted.summaries.query("quantity == 'an_forward'").set_index("period").estimate
    assert numbers.iloc[0] == pytest.approx(numbers["2040s"] + numbers["2050s"])
    used, days = DAYS.iloc[6:], predicted.predictions.query("period == '2050s'")
    usual = used.groupby(used.date.dt.strftime("%m-%d")).death.mean()
    weights = usual[days.date.dt.strftime("%m-%d")].to_numpy()
    assert numbers["2050s"] == pytest.approx(weights @ (1 - 1 / days.rr_forward))


def test_beyond_the_fitted_range_the_curve_goes_on_as_it_says(fitted):
    top = DAYS.tmean.max()
    table = pd.DataFrame({"hot": top + np.array([-0.01, 0, 2, 4])})
    straight, flat = (
        predict(fitted[0], table, column="hot", beyond=k) for k in ("linear", "constant")
    )
    slopes = np.diff(np.log(straight.predictions.rr_forward)) / np.diff(table.hot)
    np.testing.assert_allclose(slopes, slopes[0], rtol=0.01)
    assert slopes[0] > 0.01 and flat.predictions.rr_forward[1:].nunique() == 1
    assert straight.summaries.query("quantity == 'share_above_range'").estimate.item() == 0.5
    assert "50.00% above it. There the curve goes on in a straight line" in straight.cautions[0]
    assert "stays at its value" in flat.cautions[0]


@pytest.mark.parametrize(("unit", "slope", "intercept"), [("K", 1, 273.15), ("F", 1.8, 32)])
@pytest.mark.parametrize(
    "rows", [slice(None), slice(90), slice(195, 205)], ids=["all", "winter", "a week"]
)
def test_another_unit_is_refused_and_then_converted(fitted, unit, slope, intercept, rows):
    days = DAYS[rows]
    other = days.assign(tmean=days.tmean * slope + intercept)
    with pytest.raises(InputError, match=f"another unit.*--convert tmean={unit}:C"):
        predict(fitted[0], other)
    converted = predict(fitted[0], other, convert=f"tmean={unit}:C")
    pd.testing.assert_frame_equal(converted.summaries, predict(fitted[0], days).summaries)
    assert "--as-is vouches" in predict(fitted[0], other, as_is="tmean").cautions[0]


@pytest.mark.parametrize(
    "rows", [slice(None), slice(150, 240), slice(195, 205)], ids=["all", "summer", "a week"]
)
def test_a_warmer_climate_is_no_other_unit(fitted, rows):
    warmer = predict(fitted[0], DAYS.assign(tmean=DAYS.tmean + 7)[rows])
    assert len(warmer.predictions) and "unit" not in "".join(warmer.cautions)
    with pytest.raises(InputError, match="Convert it to the fit's unit"):
        predict(fitted[0], DAYS.assign(tmean=DAYS.tmean * 100)[rows])


def test_a_place_that_was_not_fitted_gets_the_overall_curve_and_a_caution(cities):
    folder, table, _ = cities
    new = table[table.city == "c1"].drop(columns="death")
    own, other, unnamed = (
        predict(folder, x, estimators="two-stage")
        for x in (new, new.assign(city="=z"), new.drop(columns="city"))
    )
    assert not np.allclose(own.predictions.rr_forward, other.predictions.rr_forward, atol=1e-3)
    np.testing.assert_array_equal(other.predictions.rr_forward, unnamed.predictions.rr_forward)
    assert "The fit lacks '=z'" in other.cautions[-1] and "no column 'city'" in unnamed.cautions[-1]


def test_a_summers_fit_keeps_its_months_but_not_its_years(tmp_path):
    where = {"month": [6, 7, 8], "year": [2001, 2002]}
    harness.fit(DAYS, tmp_path, **MODEL, where=where, estimators="dlnm")
    late = weather_and_deaths(0.25, start="2050-08-01")[["date", "tmean"]]
    assert len(predict(tmp_path, late).predictions) == 31


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (DAYS.iloc[::7], {}, "steps are of 7 days, but the fit's of 1 day"),
        (pd.concat([DAYS, DAYS]), {}, "is repeated .* keep one with --where"),
        (DAYS.drop(columns="tmean"), {}, "unknown column 'tmean'"),
        (DAYS.assign(tmean=np.nan), {}, "missing in every row"),
        (DAYS.assign(death=-1), {}, "cannot be a quasipoisson outcome"),
        (DAYS, {"estimators": "pdlnm"}, "unknown estimator of this fit"),
        (DAYS, {"beyond": "cubic"}, "--beyond"),
        (DAYS, {"period": "era"}, "unknown column 'era'"),
        (DAYS[["tmean"]], {"period": "decade"}, "needs a column of calendar dates"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(fitted, tmp_path, table, options, message):
    with pytest.raises(InputError, match=message):
        predict(fitted[0], table, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


RARE = DAYS.assign(death=np.random.default_rng(0).poisson(1.5, len(DAYS)))
BY_MONTH = DAYS.assign(
    year=pd.DatetimeIndex(DAYS.date).year, month=pd.DatetimeIndex(DAYS.date).month
)
LATE = pd.to_timedelta(1 * (np.arange(len(DAYS[::7])) == 9), "D")


@pytest.mark.parametrize(
    ("table", "advice"),
    [
        (BY_MONTH.drop(columns="date"), "consecutive. .* keep one with --where"),
        (BY_MONTH.drop(columns="date")[::-1], "not in order .* keep one with --where"),
        (DAYS.rename(columns={"tmean": "tmean_low"}).assign(tmean_high=30), "one with --column"),
        (DAYS.assign(death=0.5 - DAYS.death), "cannot be a quasipoisson outcome"),
        (RARE[RARE.death > 0], "Write those zeros into the table"),
        (DAYS[::7].assign(date=lambda t: pd.to_datetime(t.date) + LATE), "Mend it; .* fit with"),
    ],
)
def test_advice_names_only_flags_that_predict_has(fitted, table, advice):
    try:
        said = " ".join(predict(fitted[0], table).cautions)
    except InputError as error:
        said = str(error)
    assert re.search(advice, said)
    flags = {k.replace("-", "_") for k in re.findall(r"(?<!fit with )--([a-z-]+)", said)}
    assert flags <= inspect.signature(harness.predict).parameters.keys()


def test_folders_that_cannot_serve_are_refused(fitted, tmp_path):
    with pytest.raises(InputError, match="holds a fit"):
        predict(fitted[0], DAYS, out=fitted[0])
    for version in (1, 2):
        with pytest.raises(InputError, match="fit again into a new folder"):
            predict(HERE / f"data/format-{version}/fit", DAYS)
    shutil.copytree(fitted[0], tmp_path / "cut")
    (tmp_path / "cut/draws.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"draws\.parquet is damaged"):
        predict(tmp_path / "cut", DAYS)
    (tmp_path / "summaries.csv").write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        predict(fitted[0], DAYS, out=tmp_path)


@pytest.mark.slow
def test_the_command_prints_its_periods_and_writes_its_folder(fitted, tmp_path):
    DAYS.assign(tmean=DAYS.tmean + 3).drop(columns="death").to_csv(
        tmp_path / "warm.csv", index=False
    )
    flags = ["warm.csv", "--period", "year", "--out", "out"]
    printed = lagbench("predict", fitted[0], *flags, cwd=tmp_path).stdout
    rows = pd.read_csv(tmp_path / "out/summaries.csv").query("quantity == 'af_forward_heat'")
    assert len(rows) == 5 and all(f"{x:.2%} (" in printed for x in rows.estimate)
    assert "mean for each day of the year" in printed and "warning: Of the values" in printed
    assert len(pd.read_csv(tmp_path / "out/predictions.csv")) == len(DAYS)
    assert json.loads((tmp_path / "out/predict.json").read_text())["beyond"] == "linear"
    assert "holds a prediction" in lagbench("report", "out", cwd=tmp_path, expect=2).stderr
