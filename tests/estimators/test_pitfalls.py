"""The estimators on data unlike the paper's."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from dgps import Covariate, Dataset, Exposure, get_dgp
from estimators import get_estimator
from estimators.rbridge.probe import r_status
from tests.support import DEFAULTS, MEMBER_STACK, fit_effects, need, quick

KINDS = ["levels", "confounder", "offset", "small-counts", "gaussian", "bernoulli", "clusters"]


def pitfall(kind, effect, **settings):
    rows = {"small-counts": 12_000, "bernoulli": 24_000}.get(kind, 2000)
    dgp = get_dgp("pitfall", kind=kind, effect=effect, **{"n": rows, "max_lag": 3} | settings)
    return dgp.simulate(np.random.default_rng(3))


def rise(estimator, data):
    """The cumulative effect of 25 against 15, and its standard error."""
    assert estimator.refusal(data) is None
    curve = estimator.fit(data, 0).effects("x", np.array([25.0]), 15.0).cumulative
    return curve.value[0], curve.se[0]


@pytest.mark.parametrize("name", [*DEFAULTS, "stacked"])
@pytest.mark.parametrize("effect", [0.0, 0.8])
@pytest.mark.parametrize("kind", [*KINDS, "smooth", "trend"])
def test_the_effect_comes_back_and_no_other(kind, effect, name):
    unit = 3 if kind == "gaussian" else 1
    estimator = quick(name, **{"epochs": 600, "members": 2} if name == "dlnam" else {})
    value, se = rise(estimator, pitfall(kind, effect, **{"n": 12_000} if unit > 1 else {}))
    assert abs(value / unit - effect) < 0.02 + 3 * se / unit
    assert se / unit < 0.08


@pytest.mark.parametrize(
    "settings",
    [
        {"batch_fraction": 0.2, "epochs": 60},
        {"form": "portable", "nodes": 16, "members": 1},
        {"dropout": 0.1, "nodes": 16, "members": 1},
    ],
    ids=str,
)
def test_each_way_of_training_dlnam_adjusts(settings):
    value, se = rise(quick("dlnam", **settings), pitfall("levels", 0.0, n=600))
    assert abs(value) < 0.06 and se < 0.04


@pytest.mark.parametrize(
    "name", ["dlnam", "tdlnm", "dlnam-adaptive", "dlnm-shapes", "stacked", MEMBER_STACK]
)
def test_units_do_not_matter(name):
    data = pitfall("gaussian", 1.0)
    z = Covariate(1e9 + 1e4 * data.covariates["z"].values)
    rescaled = replace(data, outcome=5 + 1e-6 * (data.outcome + 1e3 * (z.values - 1e9) / 1e4))
    (first, se), (second, second_se) = (
        rise(quick(name), d) for d in (data, replace(rescaled, covariates={"z": z}))
    )
    assert abs(1e6 * second - first) < 0.25 * se
    assert 1e6 * second_se == pytest.approx(se, rel=0.1)


def test_when_asked_dlnam_follows_a_confounder_too_wiggly_for_its_df():
    data = pitfall("gaussian", 0.0)
    z = data.covariates["z"].values
    smooth = {"z": Covariate(z, "smooth")}
    wiggly = replace(data, outcome=data.outcome + 30 * np.sin(2 * z), covariates=smooth)
    estimator = quick("dlnam", smooth="adaptive")
    (value, se), (expected, plain_se) = (rise(estimator, d) for d in (wiggly, data))
    assert abs(value - expected) < plain_se and se < 1.3 * plain_se


def test_dlnam_takes_a_factor_of_very_many_levels():
    data, stratum = pitfall("small-counts", 0.4, n=3000), np.arange(3000) // 5
    history, rng = data.exposures["x"].history.mean(axis=1) - 20, np.random.default_rng(0)
    level = 0.2 * history.reshape(-1, 5).mean(axis=1)[stratum]
    outcome = rng.poisson(200 * np.exp(level + 0.04 * history))
    data = replace(data, outcome=outcome, covariates={"s": Covariate(stratum, "categorical")})
    value, se = rise(quick("dlnam", epochs=400), data)
    assert abs(value - 0.4) < 3 * se < 0.1


def test_dlnams_intervals_allow_for_clusters_that_share_their_exposure():
    rng, cluster = np.random.default_rng(0), np.arange(3000) // 15
    x = {"x": Exposure.from_history(rng.normal(20, 5, (200, 2))[cluster], range(2))}
    outcome = rng.poisson(50 * np.exp(rng.normal(0, 0.5, 200))[cluster])
    data = Dataset(outcome, x, "poisson", {"c": Covariate(cluster, "cluster")})
    effects, record = fit_effects(quick("dlnam"), data, np.array([25.0]), 15.0)
    # A straight line through the clusters' means would have a standard error of 0.1.
    assert 0.08 < effects["x"].cumulative.se[0] < 0.3
    assert record["sd of c"] == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("kind", ["small-counts", "levels"])
def test_dlnam_says_when_it_has_not_converged(kind):
    data = pitfall(kind, 0.8)
    with pytest.warns(UserWarning, match="training has not converged: the effect of 'x'"):
        record = quick("dlnam", epochs=3, learning_rate=1e-4).fit(data, 0).diagnostics()
    assert not record["converged"] and record["unfitted"]["x"] > 10
    with warnings.catch_warnings(action="error"):
        assert get_estimator("dlnam", members=1).fit(data, 0).diagnostics()["converged"]


@pytest.mark.parametrize(
    "estimator", [*map(quick, DEFAULTS), quick("tdlnm", log1p=True)], ids=[*DEFAULTS, "log1p"]
)
def test_the_order_of_independent_rows_does_not_matter(estimator):
    rng = np.random.default_rng(0)
    history = rng.normal(20, 6, (1000, 3))
    outcome = rng.poisson(30 * np.exp(0.04 * (history - 20).mean(axis=1)))
    first, second = (
        rise(estimator, Dataset(outcome[k], {"x": Exposure.from_history(history[k], range(3))}))
        for k in (np.arange(1000), np.argsort(outcome))
    )
    assert abs(first[0] - second[0]) < first[1] < 0.04


def few_values(values):
    """A heat alert with these levels, whose highest raises the risk by 0.3, beside temperature."""
    rng = np.random.default_rng(0)
    shares = np.r_[0.7, np.full(len(values) - 1, 0.3 / (len(values) - 1))]
    alert = Exposure.from_series(rng.choice(values, 1503, p=shares), range(4))
    x = Exposure.from_series(rng.normal(20, 5, 1503), range(4))
    outcome = rng.poisson(200 * np.exp(0.3 * alert.history.mean(axis=1) / values[-1]))
    return Dataset(outcome, {"x": x, "alert": alert}, "quasipoisson")


def assert_alert_found(effects):
    assert effects["alert"].cumulative.value[0] == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("name", [*DEFAULTS, "stacked"])
@pytest.mark.parametrize("values", [(0, 1), (0, 1, 2), (0, 1, 2, 3, 100)], ids=str)
def test_an_exposure_with_few_values(name, values):
    assert_alert_found(
        fit_effects(quick(name), few_values(values), np.array(values[-1:], float), 0)[0]
    )


@pytest.mark.r
@pytest.mark.parametrize("name", ["dlnm-qaic", "pdlnm", "dlnm-mixed"])
def test_an_indicator_in_r(name, in_r):
    small = {"dlnm-qaic": {"max_df": 3}, "pdlnm": {"value_df": 4}}.get(name, {})
    estimator = get_estimator(name, **small).engines()["r"]
    need(not (problem := r_status().lacks(estimator.needs().r_packages)), problem)
    data = replace(few_values((0, 1)), family="poisson")
    assert_alert_found(in_r(fit_effects, estimator, data, np.array([1.0]), 0.0)[0])
