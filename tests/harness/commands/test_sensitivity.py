"""`sensitivity` gives what `fit` gives on the same rows, resumes, and keeps to its own folder."""

import json
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError
from harness.commands.fit_setup import set_up_fit
from harness.commands.variations import choose_axes, choose_methods, on_common_rows, variations
from harness.spec.table_input import MODEL_OPTIONS, read_table_and_model
from tests.plugins.toy import Toy
from tests.support import HERE, LAGBENCH, lagbench, wait_until

QUIET = {"report": False, "quiet": True}
ONE_FIT = {"trend_df": [], "last_lags": [], "noises": [], **QUIET}
NUMBERS = ["estimate", "lower", "upper"]
MODEL = """outcome = "deaths"
estimators = ["dlnm"]
noise = "independent"
exposure."<b>temp" = { column = "temp", lags = "0:6", reference = 15 }
covariate.time = { kind = "trend", calendar = "time", df = 2 }
"""


def series(days=730):
    """Winter is cold and deadly, so a trend too small for the season inflates the cold effect."""
    rng, winter = np.random.default_rng(1), np.cos(2 * np.pi * np.arange(days) / 365)
    temp = 15 - 8 * winter + rng.normal(0, 3, days)
    deaths = rng.poisson(300 * np.exp(0.2 * winter + 0.001 * (temp - 15) ** 2))
    dates = pd.date_range("2001-01-01", periods=days)
    return pd.DataFrame({"date": dates, "temp": temp, "deaths": deaths})


def model(lags="0:6", df=2, **keys):
    return {
        "outcome": "deaths",
        "estimators": ["dlnm"],
        "engine": "native",
        "exposure": {"temp": {"lags": lags, "reference": 15.0}},
        "covariate": {"time": {"kind": "trend", "calendar": "time", "df": df}},
    } | keys


def planned(table, spec, trend_df=None, last_lags=None):
    inputs = read_table_and_model(table, spec, dict.fromkeys(MODEL_OPTIONS), ["dlnm"])
    axes = choose_axes(table, inputs, trend_df, last_lags)
    return variations(set_up_fit(on_common_rows(inputs, axes)), axes), axes.cautions


def toy_model(folder, settings=""):
    shutil.copy(HERE / "plugins" / "toy.py", folder)
    series().to_csv(folder / "daily.csv", index=False)
    text = MODEL.replace('["dlnm"]', '["toy"]') + f"[estimator.toy]\nuse = 'toy.py:Toy'\n{settings}"
    (folder / "model.toml").write_text(text)
    return folder / "daily.csv", folder / "model.toml"


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A folder that the command line has filled, and what it printed."""
    home = tmp_path_factory.mktemp("sensitivity")
    series().to_csv(home / "daily.csv", index=False)
    (home / "model.toml").write_text(MODEL)
    flags = "--model model.toml --trend-df 16 --last-lags 9 --noises independent --out out"
    return home, lagbench("sensitivity", "daily.csv", *flags.split(), cwd=home)


@pytest.mark.slow
def test_the_trend_that_confounds_is_shown_up(done):
    home, printed = done
    rows = pd.read_csv(home / "out/sensitivity.csv").query("quantity == 'rr_p1_vs_reference'")
    assert rows[["trend_df", "last_lag"]].to_numpy().tolist() == [[2, 6], [16, 6], [2, 9]]
    small, ample = rows.iloc[0], rows.iloc[1]
    truth = np.exp(0.001 * (np.percentile(series().temp, 1) - 15) ** 2)
    assert ample.lower < truth < ample.upper < small.lower
    assert (
        f"from {ample.estimate:.3f} to {small.estimate:.3f} with the df of time" in printed.stdout
    )
    assert "721 of 730 rows" in printed.stderr and "3 fewer than `fit`" in printed.stderr
    page = (home / "out/report/index.html").read_text()
    assert "&lt;b&gt;temp" in page and "<b>temp" not in page and page.count("<img") == 1


@pytest.mark.slow
def test_a_refit_equals_fit_on_the_common_rows(done):
    table, out = series(), done[0] / "out"
    table.loc[:8, "deaths"] = np.nan
    cold = float(np.percentile(table.temp[3:], 1))
    spec = model(df=16, noise="independent")
    alone = harness.fit(table, model=spec, grid=f"{cold!r}:20:30", quiet=True)
    refit = pd.read_csv(out / "sensitivity.csv").query("trend_df == 16").set_index("quantity")
    expected = np.exp(alone.effects.query("target == 'cumulative'")[NUMBERS].iloc[0])
    np.testing.assert_allclose(refit.loc["rr_p1_vs_reference", NUMBERS].tolist(), expected, 1e-7)
    summaries = alone.summaries.set_index("quantity").estimate
    for quantity in ("minimum", "rr_p99", "af_backward"):
        assert refit.estimate[quantity] == pytest.approx(summaries[quantity], rel=1e-7)


@pytest.mark.slow
def test_stored_fits_are_not_repeated_and_others_are_kept(done, tmp_path):
    home, out = done[0], shutil.copytree(done[0] / "out", tmp_path / "out")
    before = (out / "sensitivity.csv").read_bytes()
    arguments = {"model": home / "model.toml", "noises": "independent", "last_lags": 9, **QUIET}
    fewer = harness.sensitivity(home / "daily.csv", out, trend_df=[], **arguments)
    assert fewer.computed == 0 and set(fewer.summaries.trend_df) == {2}
    assert harness.sensitivity(home / "daily.csv", out, trend_df=16, **arguments).computed == 0
    assert (out / "sensitivity.csv").read_bytes() == before


@pytest.mark.slow
def test_other_data_are_fitted_anew(tmp_path):
    options = {"model": model(noise="independent"), **ONE_FIT}
    first = harness.sensitivity(series(), tmp_path, **options)
    doubled = series().assign(deaths=2 * series().deaths)
    second = harness.sensitivity(doubled, tmp_path, replace=True, **options)
    numbers = [
        r.summaries.query("quantity == 'an_backward'").estimate.item() for r in (first, second)
    ]
    assert second.computed == 1 and numbers[1] == pytest.approx(2 * numbers[0])


@pytest.mark.slow
def test_report_reads_the_folder_and_other_commands_refuse_it(done, tmp_path, capsys):
    out = shutil.copytree(done[0] / "out", tmp_path / "out")
    shutil.rmtree(out / "report")
    for command in (
        lambda: harness.fit(series(), out, model=model()),
        lambda: harness.plasmode(series(), out, model=model()),
        lambda: harness.run("demo", out, engine="native"),
    ):
        with pytest.raises(InputError, match="another --out"):
            command()
    with pytest.raises(InputError, match="holds a sensitivity analysis"):
        harness.report(out, single=out)
    capsys.readouterr()
    assert harness.report(out).is_file()
    assert capsys.readouterr().out.split("Report:")[0] in done[1].stdout
    (out / "sensitivity.json").write_text('{"format": 3}')
    with pytest.raises(InputError, match="damaged"):
        harness.report(out)


@pytest.mark.parametrize("name", ["fit.json", "study.json", "sensitivity.csv", "fits/mine.txt"])
def test_another_folder_is_left_alone(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="another --out"):
        harness.sensitivity(series(), tmp_path, model=model())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trend_df": [0]}, "--trend-df takes whole numbers from 1 to 721"),
        ({"trend_df": "4,8"}, "whole numbers"),
        ({"trend_df": range(1, 14)}, "at most 12"),
        ({"last_lags": [2.5]}, "--last-lags takes whole numbers from 0 to 365"),
        ({"model": model(covariate={}), "trend_df": 4}, "needs a covariate of kind 'trend'"),
        ({"noises": "seriel"}, "Did you mean 'serial'"),
        ({"noises": "serial", "estimators": [Toy()]}, "Serial noise is not tried for"),
        ({"last_lag": 4}, "Did you mean 'last_lags'"),
    ],
)
def test_bad_input_writes_nothing(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        harness.sensitivity(series(), tmp_path / "out", **{"model": model()} | arguments)
    assert not (tmp_path / "out").exists()


def test_the_default_models_share_rows_and_contrasts():
    table = series()
    table.loc[300, "temp"] = np.nan
    models, cautions = planned(table, model(df=16))
    pairs = [(variation.trend_df, variation.last_lag) for variation in models]
    assert pairs == [(16, 6), (8, 6), (24, 6), (32, 6), (48, 6), (16, 4), (16, 8)] and not cautions
    lagged = pd.concat([table.temp.shift(lag) for lag in range(9)], axis=1).dropna()
    for variation in models:
        data, points = variation.data, variation.tabulating.exposures["temp"]
        assert data.covariates["time"].df == variation.trend_df
        assert (data.outcome == table.deaths[lagged.index]).all()
        history = lagged.iloc[:, : variation.last_lag + 1]
        np.testing.assert_array_equal(data.exposures["temp"].history, history)
        assert (points.grid == models[0].tabulating.exposures["temp"].grid).all()


@pytest.mark.parametrize(
    ("keys", "expected", "caution"),
    [
        ({}, ["serial", "independent"], ""),
        ({"noise": "independent"}, ["independent", "serial"], ""),
        ({"engine": "r"}, ["independent"], "R engine has no serial noise"),
        ({"estimators": [Toy()]}, ["independent"], "has no setting 'noise'"),
    ],
)
def test_an_estimator_gets_its_own_noise_and_then_the_other(keys, expected, caution):
    inputs = read_table_and_model(series(), model(**keys), dict.fromkeys(MODEL_OPTIONS), [])
    methods, cautions = choose_methods(set_up_fit(inputs), None)
    built = [getattr(method.estimator.build(), "noise", None) for method in methods]
    assert [method.noise for method in methods] == expected
    assert "estimators" in keys or built == expected
    assert len(cautions) == bool(caution) and caution in "".join(cautions)


@pytest.mark.slow
def test_a_serial_refit_equals_a_serial_fit(tmp_path):
    both = harness.sensitivity(series(), tmp_path, model=model(), **ONE_FIT | {"noises": None})
    alone = harness.fit(series(), model=model(), noise="serial", quiet=True)
    cold = both.summaries.query("quantity == 'rr_p1'").set_index("noise").estimate
    expected = alone.summaries.query("quantity == 'rr_p1'").estimate.item()
    assert cold["serial"] == pytest.approx(expected) != cold["independent"]


def test_defaults_that_the_table_cannot_bear_are_left_out():
    table = series()
    table.loc[::15, "temp"] = np.nan
    models, cautions = planned(table, model(df=40))
    assert {variation.last_lag for variation in models} == {4, 6}
    assert max(variation.trend_df for variation in models) == 80
    assert "last lag of 8 is not tried" in cautions[0] and "with 120 df" in cautions[1]


def test_lags_in_columns_are_never_extended_down_the_rows():
    table = series().assign(**{f"temp_lag{k}": np.roll(series().temp, 50 * k) for k in (1, 2, 3)})
    models, cautions = planned(table, model("0:3"), trend_df=[])
    assert [variation.last_lag for variation in models] == [3, 2] and "columns" in cautions[0]
    with pytest.raises(InputError, match="lacks some up to 5"):
        planned(table, model("0:3"), last_lags=5)


@pytest.mark.slow
def test_groups_outcomes_and_own_minima(tmp_path):
    table = pd.concat([series().assign(city=city) for city in "ab"])
    table["visits"] = 2 * table.deaths
    options = {"group": "city", "outcome": "deaths,visits", "reference": "minimum"}
    options |= {"family": "gaussian", **ONE_FIT, "report": True}
    result = harness.sensitivity(table, tmp_path, model=model(df=16), **options)
    rows = result.summaries.set_index(["quantity", "outcome"])
    cold = rows.estimate["difference_p1_vs_reference"]
    assert cold["visits"] == pytest.approx(2 * cold["deaths"])
    assert cold["deaths"] == pytest.approx(rows.estimate["difference_p1", "deaths"])
    assert (rows.reference["minimum"] == rows.estimate["minimum"]).all()
    assert "own minimum" in (tmp_path / "report/index.html").read_text()
    assert len(list((tmp_path / "report").glob("*.png"))) == 2


@pytest.mark.slow
def test_failures_are_named_and_tried_again(tmp_path):
    table, spec = toy_model(tmp_path, f"fault = 'raise'\nswitch = '{tmp_path / 'switch'}'")
    (tmp_path / "switch").touch()
    flags = ["--model", spec, "--out", tmp_path / "out", "--trend-df", 2, "--last-lags", 6]
    printed = lagbench("sensitivity", table, *flags, expect=1).stdout
    assert "No results from toy with 2 df, last lag 6" in printed and "as asked" in printed
    assert harness.report(tmp_path / "out", quiet=True).is_file()
    (tmp_path / "switch").unlink()
    lagbench("sensitivity", table, *flags)


@pytest.mark.slow
def test_many_fits_share_a_worker_and_go_on_after_an_interrupt(tmp_path):
    log, out = tmp_path / "log", tmp_path / "out"
    table, spec = toy_model(tmp_path, f"sleep = 1.0\nlog = '{log}'")
    flags = [table, "--model", spec, "--out", out, "--cpus", 1, "--no-report"]
    with subprocess.Popen([LAGBENCH, "sensitivity", *map(str, flags)]) as driver:
        wait_until(lambda: log.exists() and len(log.read_text().splitlines()) >= 3)
        driver.send_signal(signal.SIGINT)
    assert driver.returncode == 130
    statuses = [fit["status"] for fit in json.loads((out / "sensitivity.json").read_text())["fits"]]
    saved = pd.read_parquet(out / "fits").diagnostics
    assert 2 <= len(saved) == statuses.count("ok") < len(statuses) == 7
    assert len({json.loads(text)["pid"] for text in saved}) < len(saved)
    result = harness.sensitivity(table, out, model=spec, **QUIET)
    assert result.computed == 7 - len(saved) and not result.failed
