"""A df that is not simply the model's is printed."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import harness
from estimators import get_estimator
from harness.spec.study import load_study
from tests.harness.runs.test_runs import run
from tests.support import SHORT, lagbench, read, simulated, write_study


def series(city, days):
    data = simulated("mortality", n=days, max_lag=0, epidemic=1.0)
    columns = {"temp": data.exposures["x"].series, "deaths": data.outcome, "city": city}
    return pd.DataFrame(columns).assign(date=np.datetime64("2000-01-01") + np.arange(days))


MODEL = {
    "outcome": "deaths",
    "exposure": {"temp": {"lags": "0:2"}},
    "covariate": {"time": {"kind": "trend", "calendar": "time", "df": 14}},
    "engine": "native",
}


@pytest.mark.slow
def test_fit_prints_and_reports_the_df_that_it_was_asked_to_choose(tmp_path, capsys):
    kept = {"use": "dlnm-shapes", **SHORT["ShapesDLNM"]}
    model = MODEL | {"estimator": {"kept": kept, "free": kept | {"trend": "adaptive"}}}
    fitted = harness.fit(series("a", 730), tmp_path, model=model, estimators=["kept", "free"])
    chosen = fitted.diagnostics["free"]["df of time"]
    assert fitted.diagnostics["kept"]["df of time"] == 14 < chosen
    notes = re.findall(r".* df for .*", capsys.readouterr().out)
    assert notes == [f"free chose {chosen} df for 'time'; the model gives 14."]
    assert f"free chose {chosen} df" in (tmp_path / "report/index.html").read_text()


def test_a_group_that_gets_a_share_of_the_df_is_named():
    table = pd.concat([series("long", 730), series("short", 365)])
    options = {"model": MODEL, "group": "city", "quiet": True}
    cautions = harness.fit(table, estimators="two-stage", **options).cautions
    (caution,) = (text for text in cautions if " df " in text)
    assert caution.endswith("shorter ones get their share: 7 in 'short'.")


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--report", "--no-report"])
def test_a_study_prints_it_once(tmp_path, flag):
    (tmp_path / "study.toml").write_text(
        "replicates = 2\ndgps = ['mortality']\nestimators = ['dlnm-shapes']\ngrid = '0:25:5'\n"
        "data = { n = 730, max_lag = 2, epidemic = 1.0 }\n"
        "estimator.dlnm-shapes = { chains = 1, sweeps = 20, trend = ['spline', 'adaptive'] }"
    )
    done = lagbench("run", "study.toml", "--out", "out", flag, cwd=tmp_path)
    (line,) = re.findall(r".*choose df.*", done.stdout + done.stderr)
    assert re.fullmatch(
        r"dlnm-shapes\[trend=adaptive\] is set .* \d\d for 'time' in mortality.", line
    )


def test_an_object_that_states_its_trend_keeps_a_name_of_its_own():
    objects = [get_estimator("dlnam").replace(epochs=9), get_estimator("dlnam", trend="spline")]
    study = load_study("demo", estimators=[get_estimator("dlnam"), *objects])
    names = [method.name for method in study.estimators]
    assert names == ["dlnam", "dlnam[epochs=9]", "dlnam[trend=spline]"]


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_study_of_format_2_with_a_smooth_covariate_goes_on_choosing_and_says_so(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "from estimators import *\nclass Mine(Estimator):\n    def fit(self, data, seed):\n"
        "        return get_estimator('dlnm-shapes', chains=1, sweeps=20).fit(data, seed)"
    )
    tables = {"a": "use = 'dlnm-shapes'\nchains = 1\nsweeps = 20", "wrapper": "use = 'mine.py'"}
    study = write_study(tmp_path, tables, 1, "dgp.pitfall.kind = 'smooth'", '["pitfall"]')
    manifest = harness.open_results(out := run(study, tmp_path / "out").folder).study
    del manifest["estimators"]["a"]["settings"]["smooth"]
    (out / "study.json").write_text(json.dumps(manifest | {"format": 2}))
    for replicates in (2, 3):
        assert run(study, out, replicates=replicates, quiet=False).computed == 2
        assert (
            harness.open_results(out).study["estimators"]["a"]["settings"]["smooth"] == "adaptive"
        )
    said = capsys.readouterr().err
    assert said.count("a is set to choose df") == 2 and "'wrapper' may use a built-in" in said


SPY = """
from estimators import *
class Spy(Estimator):
    def fit(self, data, seed):
        fitted = get_estimator("dlnm").fit(data, seed)
        fitted.record["given"] = data.covariates["time"].df
        return fitted
"""
R_SPY = """
fit <- function(data, settings) data$covariates$time$df
effects <- function(model, exposure, grid, reference) list(cumulative = list(estimate = 0 * grid))
diagnostics <- function(model) list(given = model)
"""


@pytest.mark.slow
@pytest.mark.r
def test_fit_chooses_an_auto_df_once_for_all_estimators(tmp_path):
    series("a", 730).to_csv(tmp_path / "deaths.csv")
    (tmp_path / "spy.py").write_text(SPY)
    (tmp_path / "r_spy.R").write_text(R_SPY)
    (tmp_path / "model.toml").write_text(
        "outcome = 'deaths'\nexposure.temp.lags = '0:2'\n"
        "covariate.time = { kind = 'trend', calendar = 'time', df = 'auto' }"
    )
    command = "fit deaths.csv --model model.toml --estimators dlnm,spy.py,r_spy.R --out out"
    done = lagbench(*command.split(), cwd=tmp_path)
    (df,) = re.findall(r"AIC chose (\d+) df.* for 'time', for all", done.stdout + done.stderr)
    records = json.loads((tmp_path / "out/fit.json").read_text())["estimators"]
    given = [records[name]["diagnostics"]["given"] for name in ("spy", "r_spy")]
    assert given == [int(df)] * 2 and records["dlnm"]["diagnostics"]["df of time"] == int(df) > 14
    assert f"AIC chose {df} df" in (tmp_path / "out/report/index.html").read_text()
    assert "the model gives" not in done.stdout


@pytest.mark.usefixtures("shared_ray")
def test_a_study_chooses_it_in_each_replicate_and_says_so(tmp_path, capsys):
    (tmp_path / "spy.py").write_text(SPY)
    dgp = "dgp.mortality = { n = 730, epidemic = 1.0, df_a_year = 'auto' }"
    study = write_study(tmp_path, {"spy": "use = 'spy.py'"}, 2, dgp, '["mortality"]')
    fits = read(run(study, tmp_path / "out", quiet=False).folder)
    for record in map(json.loads, fits.diagnostics):
        assert record["given"] == record["auto_df"]["time"] > 14
    assert "The df were chosen in each replicate, for all" in "".join(capsys.readouterr())
    assert run(study, tmp_path / "out", replicates=3).computed == 1
    again = harness.replay(
        tmp_path / "out", trust=True, dgp="mortality", estimator="spy", replicate=0
    )
    assert again.difference < 1e-6
