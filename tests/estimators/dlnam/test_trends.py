"""How DLNAM adjusts for time."""

from dataclasses import replace

import numpy as np
import pytest

from dgps import Covariate, get_dgp
from estimators import get_estimator
from estimators.dlnam.problem import prepare


def mortality(**settings):
    return get_dgp("mortality", n=1826, max_lag=7, **settings).simulate(np.random.default_rng(0))


def trend_df(data, **settings):
    problem = prepare(data, get_estimator("dlnam", **settings))
    return problem.adjustment.covariates["time"].df, list(problem.networks)


def test_each_setting_gives_its_own_trend():
    data = mortality(epidemic=1.0)
    assert trend_df(data) == trend_df(data, trend="spline") == (35, ["x"])
    assert trend_df(data, trend="network") == (3, ["x", "time"])
    df, networks = trend_df(data, trend="adaptive")
    assert 105 <= df <= 140 and networks == ["x"]


@pytest.mark.parametrize("effect", [0.0, 1.0, 4.0])
def test_an_exposures_own_effect_does_not_enlarge_the_trend(effect):
    assert trend_df(mortality(epidemic=0.0, effect=effect), trend="adaptive")[0] == 35


def test_a_trend_of_few_times_keeps_its_df():
    data = mortality(epidemic=1.0)
    years = Covariate(data.covariates["time"].values // 365, "trend", df=2)
    assert trend_df(replace(data, covariates={"time": years}), trend="adaptive")[0] == 2


def test_epidemics_are_not_taken_for_an_effect_of_cold():
    data, errors = mortality(epidemic=1.0, effect=0.0), {}
    for trend in ("adaptive", "spline"):
        fitted = get_estimator("dlnam", epochs=600, members=2, trend=trend).fit(data, 0)
        curve = fitted.effects("x", np.array([-2.0, 0.0, 3.0, 6.0]), 20.0).cumulative
        errors[trend] = np.abs(curve.value).max(), np.abs(curve.value / curve.se).max()
    assert errors["adaptive"][1] < 3 and errors["adaptive"][0] < errors["spline"][0] / 2


def test_a_network_that_leaves_the_season_to_the_exposure_warns():
    estimator = get_estimator("dlnam", trend="network", trend_log_weight=1.0, members=1, width=32)
    with pytest.warns(UserWarning, match="the effect of 'x' is still.*use trend = 'spline'"):
        fitted = estimator.fit(mortality(effect=0.0, baseline=1000.0), 0)
    assert fitted.effects("x", np.array([0.0]), 20.0).cumulative.lower[0] > 0.1
