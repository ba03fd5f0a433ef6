"""The flags for published tables, and their cautions, through each command that reads a table."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError, get_dgp
from estimators import get_estimator
from tests.support import lagbench, weather_and_deaths

DAYS = weather_and_deaths(2)
MODEL = {
    "outcome": "death",
    "exposure": "tmean",
    "lags": "0:3",
    "estimators": "dlnm",
    "quiet": True,
}


@pytest.mark.slow
def test_a_line_list_and_its_weather_from_the_command_line(tmp_path):
    days = DAYS.assign(death=np.random.default_rng(0).poisson(DAYS.death / 100))
    days.loc[[0, len(days) - 1], "death"] = 1
    days.loc[days.index.repeat(days.death), ["date"]].to_stata(tmp_path / "cases.dta")
    parts = {"a": days.date.dt.year, "b": days.date.dt.month, "c": days.date.dt.day}
    days[["tmean"]].assign(**parts)[::-1].to_csv(tmp_path / "weather.csv.gz", index=False)
    flags = "--outcome death --exposure tmean --lags 0:3 --estimators dlnm --no-report --out out"
    joining = "--line-list --join weather.csv.gz --join-date a,b,c"
    done = lagbench("fit", "cases.dta", *flags.split(), *joining.split(), cwd=tmp_path)
    assert f"{np.sum(days.death == 0)} dates without a row count as 0" in done.stderr
    effects = pd.read_csv(tmp_path / "out/effects.csv")
    np.testing.assert_allclose(
        effects.estimate, harness.fit(days, **MODEL).effects.estimate, atol=1e-8
    )
    assert len(harness.predict(tmp_path / "out", days, quiet=True).predictions) == len(days)


@pytest.mark.slow
def test_every_command_refuses_a_code_and_each_report_says_if_it_was_vouched_for(tmp_path):
    counts, weather = DAYS.drop(columns="tmean"), DAYS.drop(columns="death")
    weather.loc[100, "tmean"] = -999
    for command in (harness.fit, harness.sensitivity, harness.plasmode):
        with pytest.raises(InputError, match="is -999 in one row"):
            command(counts, tmp_path / "none", join=weather, **MODEL)
    assert not (tmp_path / "none").exists()
    options, said = MODEL | {"join": weather, "as_is": "tmean"}, "--as-is vouches for it"
    short = {"dlnam": {"epochs": 20, "members": 1}, "tdlnm": {"burn": 20, "iterations": 100}}
    assert said in harness.fit(counts, tmp_path / "fit", **options).cautions[0]
    assert said in harness.sensitivity(counts, tmp_path / "sensitivity", **options).cautions[0]
    with pytest.raises(InputError, match="is -999 in one row"):
        harness.predict(tmp_path / "fit", weather, quiet=True)
    assert said in harness.predict(tmp_path / "fit", weather, as_is="tmean", quiet=True).cautions[0]
    harness.plasmode(
        counts, tmp_path / "plasmode", replicates=1, model={"estimator": short}, **options
    )
    for command in ("fit", "sensitivity", "plasmode"):
        assert said in (tmp_path / command / "report/index.html").read_text()


def test_a_transformed_exposure_is_reported_at_its_original_values(tmp_path):
    x = np.random.default_rng(0).lognormal(2.5, 1.5, len(DAYS))
    y = np.random.default_rng(1).poisson(50 * x**0.15)
    options = MODEL | {"report": False}
    table = DAYS.assign(tmean=x, death=y)
    result = harness.fit(table, tmp_path, **options, transform="log", reference=10)
    curve = result.effects.query("target == 'cumulative'")
    central = curve[curve.value.between(*np.percentile(x, [1, 99]))]
    assert len(central) > 80
    assert (
        (central.estimate - 0.15 * np.log(central.value / 10)).abs() <= 3 * central.se + 1e-9
    ).all()
    predicted = harness.predict(tmp_path, pd.DataFrame({"tmean": central.value}), quiet=True)
    np.testing.assert_allclose(
        np.log(predicted.predictions.rr_forward), central.estimate, atol=1e-3
    )
    assert harness.plot(tmp_path).axes[0].get_xscale() == "log"
    with pytest.raises(InputError, match="needs values above 0, in 'grid'"):
        harness.fit(table, **options, transform="log", grid="0:50:1")


def test_the_transform_is_the_same_model_as_a_transformed_column():
    data = get_dgp("pollutant", n=600).simulate(np.random.default_rng(0))
    x, grid = data.exposures["x"], np.array([10.0, 25.0, 40.0])
    rooted = replace(data, exposures={"x": replace(x, series=np.sqrt(x.series))})
    ours = get_estimator("pdlnm", fit_transform={"x": "sqrt"}).fit(data, 0).effects("x", grid, 16.0)
    by_hand = get_estimator("pdlnm").fit(rooted, 0).effects("x", np.sqrt(grid), 4.0)
    np.testing.assert_array_equal(ours.surface.upper, by_hand.surface.upper)


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": {"dlnm": {"value_basis": "cubic"}}},
        {"estimator": {"dlnm": {"value_knots": list(range(50))}}},
        {"exposure": {"tmean": 3}},
        {"covariate": {"z": 3}},
        {"modifier": 3},
        {"strata": [3]},
    ],
    ids=str,
)
def test_no_message_names_a_class(keys):
    with pytest.raises(InputError) as error:
        harness.fit(DAYS, model=keys, **MODEL)
    assert not re.search(r"[a-z]DLNM|Model\b|List |Input |validation", str(error.value))
