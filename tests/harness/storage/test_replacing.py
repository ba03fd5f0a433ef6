"""A table's stored results stay, unless the user asks to replace them with whole ones."""

import shutil
import tomllib
from unittest.mock import patch

import pandas as pd
import pytest

import harness
from dgps import InputError
from tests.support import HERE, contents, lagbench, weather_and_deaths

DAYS = weather_and_deaths(1)
MODEL = {"outcome": "death", "exposure": "tmean", "lags": "0:2", "noise": "independent"}
MODEL |= {"quiet": True, "report": False}
TOY = f"{HERE}/plugins/toy.py:Toy"


def published(folder):
    return {path: x for path, x in contents(folder).items() if path.parent == folder}


def estimators(folder):
    return list(pd.read_csv(folder / "effects.csv").estimator.unique())


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    settings = {"estimator": {"pdlnm": {"value_df": 6}}}
    harness.fit(
        DAYS, out := tmp_path_factory.mktemp("fit"), estimators="pdlnm", model=settings, **MODEL
    )
    return out


@pytest.fixture
def out(first, tmp_path):
    return shutil.copytree(first, tmp_path / "out")


def test_another_estimator_joins_those_that_the_folder_holds(out):
    before = {k: pd.read_csv(out / f"{k}.csv") for k in ("effects", "summaries", "residuals")}
    result = harness.fit(DAYS, out, estimators="dlm", **MODEL)
    assert set(result.effects.estimator) == {"dlm"} and estimators(out) == ["pdlnm", "dlm"]
    for name, table in before.items():
        assert pd.read_csv(out / f"{name}.csv").query("estimator == 'pdlnm'").equals(table)
    assert set(harness.predict(out, DAYS, quiet=True).summaries.estimator) == {"pdlnm", "dlm"}
    model = tomllib.loads((out / "fitted-model.toml").read_text())
    assert (model["estimators"], model["estimator"]) == (
        ["pdlnm", "dlm"],
        {"pdlnm": {"value_df": 6}},
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"table": DAYS.assign(death=DAYS.death + 1)}, "of other data"),
        ({"lags": "0:3"}, '"lags": "0:2"'),
        ({"noise": "serial"}, 'noise: stored "independent", now "serial"'),
        ({"transform": "sqrt", "table": DAYS.assign(tmean=DAYS.tmean + 20)}, "transform"),
        ({"seed": 2}, "seed: stored 1, now 2"),
        ({"estimators": "pdlnm"}, "value_df: stored 6, now 10"),
    ],
)
def test_another_table_model_or_setting_is_refused(out, change, reason):
    before = contents(out)
    with pytest.raises(InputError, match=f"(?s){reason}.*give --replace"):
        harness.fit(**{"table": DAYS, "out": out, "estimators": "dlm"} | MODEL | change)
    assert contents(out) == before


def test_replacing_takes_only_what_differs(out):
    harness.fit(DAYS, out, estimators="dlm", **MODEL)
    harness.fit(DAYS, out, estimators="pdlnm", replace=True, **MODEL)
    assert estimators(out) == ["pdlnm", "dlm"]
    harness.fit(DAYS[:300], out, estimators="dlm", replace=True, **MODEL)
    assert estimators(out) == ["dlm"] == list(pd.read_parquet(out / "fits").estimator)
    assert not list(out.glob(".replacement*"))


@pytest.mark.parametrize("command", [harness.fit, harness.sensitivity])
def test_a_replacement_that_is_not_whole_replaces_nothing_and_resumes(command, tmp_path):
    (switch := tmp_path / "switch").touch()
    toy = {"use": TOY, "fault": "raise", "switch": str(switch)}
    options = MODEL | {"model": {"estimator": {"toy": toy}}, "out": (out := tmp_path / "out")}
    options |= {} if command is harness.fit else {"last_lags": [], "trend_df": [], "noises": []}
    command(DAYS, estimators="dlm", **options)
    before = contents(out)
    with pytest.raises(InputError, match="of other data"):
        command(DAYS[:300], estimators="dlm", **options)
    options |= {"table": DAYS[:300], "estimators": ["dlm", "toy"], "replace": True}
    assert command(**options).failed and before.items() <= contents(out).items()
    seconds = (
        pd.read_parquet(out / ".replacement/fits").query("estimator.str.contains('dlm')").seconds
    )
    switch.unlink()
    assert not command(**options).failed and estimators(out) == ["dlm", "toy"]
    assert seconds.item() in set(pd.read_parquet(out / "fits").seconds)


@pytest.mark.parametrize("replace", [False, True])
def test_an_interrupted_run_leaves_a_finished_one_as_it_was(out, replace):
    before, table = published(out), DAYS[:300] if replace else DAYS
    stopped = patch("harness.scheduling.session.Session.execute", side_effect=KeyboardInterrupt)
    with stopped, pytest.raises(KeyboardInterrupt):
        harness.fit(table, out, estimators="dlm", replace=replace, **MODEL)
    assert published(out) == before


def test_an_estimator_whose_store_is_lost_is_not_dropped_unasked(out):
    shutil.rmtree(out / "fits")
    with pytest.raises(InputError, match="has lost 'pdlnm'"):
        harness.fit(DAYS, out, estimators="dlm", **MODEL)


def test_another_prediction_is_refused_on_the_command_line(out, tmp_path):
    for name, shift in (("a.csv", 0), ("b.csv", 1)):
        DAYS[["date"]].assign(tmean=DAYS.tmean + shift).to_csv(tmp_path / name, index=False)
    for _ in range(2):
        harness.predict(out, tmp_path / "a.csv", tmp_path / "p", quiet=True)
    before, command = contents(tmp_path / "p"), ["predict", out, "b.csv", "--out", "p"]
    assert "give --replace" in lagbench(*command, cwd=tmp_path, expect=2).stderr
    assert contents(tmp_path / "p") == before
    lagbench(*command, "--replace", cwd=tmp_path)
    assert contents(tmp_path / "p") != before


@pytest.mark.parametrize("command", [harness.fit, harness.sensitivity])
def test_an_earlier_releases_results_are_not_replaced_unasked(command, tmp_path):
    home = shutil.copytree(HERE / "data/format-3", tmp_path / "copy")
    before, out = contents(home), home / command.__name__
    with pytest.raises(InputError, match="an earlier release"):
        command(home / "daily.csv", out, model=home / "fit.toml", estimators="dlnm", quiet=True)
    assert contents(home) == before


def test_a_replacement_that_was_given_up_costs_a_later_one_no_estimator(out):
    harness.fit(DAYS, out, estimators="dlm", **MODEL)
    failing = {"estimators": "toy", "model": {"estimator": {"toy": {"use": TOY, "fault": "raise"}}}}
    assert harness.fit(DAYS[:300], out, replace=True, **failing, **MODEL).failed
    harness.fit(DAYS, out, estimators="pdlnm", replace=True, **MODEL)
    assert estimators(out) == ["pdlnm", "dlm"]
