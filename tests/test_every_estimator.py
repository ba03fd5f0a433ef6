"""A short study and a fit, with every built-in. `.ci/versions` runs this under other versions."""

import json

import numpy as np
import pandas as pd
import pytest

from estimators import get_estimator
from estimators.rbridge.probe import r_status
from estimators.registry import BUILT_IN
from tests.support import HERE, SHORT, lagbench, need, read

pytestmark = pytest.mark.slow


def short_budgets(names):
    budgets = {name: SHORT.get(type(get_estimator(name)).__name__, {}) for name in names}
    return "".join(
        f"estimator.{name}.{key} = {value}\n"
        for name, budget in budgets.items()
        for key, value in budget.items()
    )


def test_a_study_of_every_estimator_finds_the_effect_and_is_reported(tmp_path):
    names = [name for name, estimator in BUILT_IN.items() if "native" in estimator.engines()]
    (tmp_path / "study.toml").write_text(
        f"replicates = 1\nestimators = {json.dumps(names)}\nengine = 'native'\napplied = true\n"
        "dgps = ['pitfall', 'multi-city', 'multi-outcome']\ngrid = '10:24:2'\n"
        "data = { n = 600, max_lag = 2 }\n"
        "dgp.pitfall = { kind = 'trend', effect = 0.8, n = 1500 }\ndgp.multi-city.groups = 3\n"
        + short_budgets(names)
    )
    done = lagbench("run", "study.toml", "--out", "out", cwd=tmp_path, timeout=1200)
    assert "Report: out/report/index.html" in done.stdout
    assert read(tmp_path / "out").status.tolist() == ["ok"] * 3 * len(names)
    errors = pd.read_parquet(tmp_path / "out/errors")
    curves = errors.query("dgp == 'pitfall' and target == 'cumulative'").set_index("estimator")
    # The true curve runs from -0.8 to 0.32.
    assert curves.error.map(lambda error: np.abs(error).mean())[names].max() < 0.1


@pytest.mark.r
def test_the_r_engines_run(tmp_path):
    need(not (problem := r_status().lacks(["glmmTMB"])), problem)
    (tmp_path / "study.toml").write_text(
        "replicates = 1\nestimators = ['dlnm', 'dlnm-qaic', 'pdlnm', 'dlnm-mixed']\nengine = 'r'\n"
        "dgps = ['dgp1']\ndata = { n = 600, max_lag = 3 }\nestimator.dlnm-qaic.max_df = 4"
    )
    lagbench("run", "study.toml", "--out", "out", "--no-report", cwd=tmp_path)
    assert read(tmp_path / "out")[["status", "engine"]].values.tolist() == [["ok", "r"]] * 4


def test_a_table_is_fitted_and_reported(tmp_path):
    inputs = HERE / "data" / "format-2"
    flags = ["--model", inputs / "fit.toml", "--estimators", "two-stage,pdlnm", "--out", tmp_path]
    assert "attributable" in lagbench("fit", inputs / "cities.csv", *flags).stdout
    minima = pd.read_csv(tmp_path / "summaries.csv").query("quantity == 'minimum'")
    assert minima.estimate.between(15, 19).all()
