from dataclasses import replace

import numpy as np
import pytest

import harness
from analysis import summarise
from dgps import Covariate, InputError, get_dgp
from estimators import get_estimator
from tests.support import quick, simulated

HOT = np.array([26.0])
SETTINGS = {"n": 1500, "max_lag": 4, "baseline": 400.0, "modification": 0.8}
BY_AGE = simulated("modified", **SETTINGS)


@pytest.mark.parametrize(
    ("name", "by", "settings"),
    [
        *(("pdlnm", by, {}) for by in ("age", "humidity", "time")),
        ("dlnm", "humidity", {"noise": "serial"}),
        ("gp-dlnm", "age", {"fit_modifier": "separate"}),
    ],
)
def test_the_ratio_between_levels_comes_back(name, by, settings):
    data, dgp = simulated("modified", **SETTINGS, by=by), get_dgp("modified", **SETTINGS, by=by)
    fitted = get_estimator(name, **settings).fit(data, 0)
    ((label, pair),) = data.modifier.ratios.items()
    x, lags = np.array([[18.0], HOT]), np.arange(5.0)
    above, below = (np.diff(dgp.surface_of("x", x, lags, k, None).sum(axis=1)) for k in pair)
    ratio = fitted.effect_modifications("x")[0].ratios[label].effects("x", HOT, 18.0).cumulative
    assert abs(ratio.value - (above - below)) < 3.5 * ratio.se < abs(above - below)
    assert all(test.p_value < 1e-4 for test in fitted.chi_squared_tests("x"))


@pytest.mark.parametrize("name", ["stacked", "dlnam", "tdlnm", "dlnm-qaic", "two-stage"])
def test_an_estimator_without_modification_refuses_it_by_name(name):
    with pytest.raises(InputError, match="effect modification by 'age'"):
        quick(name).fit(BY_AGE, 0)


def test_separate_fits_need_a_factor():
    data = simulated("modified", **SETTINGS, by="time")
    assert "is no factor" in get_estimator("dlnm", fit_modifier="separate").refusal(data)


@pytest.mark.parametrize("name", ["stacked", "dlnam", "tdlnm", "pdlnm", "dlnm-shapes"])
def test_a_b_spline_by_a_factor_removes_its_confounding(name):
    data, rng = simulated("no-effect", n=1500, max_lag=2), np.random.default_rng(1)
    z, level = (
        data.exposures["x"].history[:, 0] + rng.normal(0, 3, 1500),
        rng.integers(2, size=1500),
    )
    outcome = rng.poisson(100 * np.exp((0.01 + 0.03 * level) * (z - z.min())))
    term = Covariate(z, "smooth", 3, degree=2, by=Covariate(level, "categorical"))
    fitted = quick(name).fit(replace(data, outcome=outcome, covariates={"z": term}), 0)
    assert abs(fitted.effects("x", HOT, 18.0).cumulative.value) < 0.03
    assert np.var((outcome - (mean := np.exp(fitted.linear_predictor()))) / np.sqrt(mean)) < 1.2


@pytest.mark.slow
def test_a_study_scores_each_level_and_their_ratio(tmp_path):
    study = {"replicates": 3, "dgps": ["modified"], "data": SETTINGS, "estimators": ["dlnm"]}
    harness.run(study, tmp_path, engine="native", quiet=True)
    table = summarise(harness.open_results(tmp_path)).to_pandas()
    assert {"younger", "older", "older / younger"} <= set(table.group)
    assert table.query("target == 'test'").value.tolist() == [1, 1]
    assert "modification by age" in (tmp_path / "report/index.html").read_text()
