import numpy as np
import pytest

from dgps import Dataset, Exposure, InputError
from estimators import get_estimator
from harness.spec.study import components
from tests.estimators.dlnm.test_engines import random_data, with_covariate_effects

BASES = {
    "natural": {"basis": "natural", "percentiles": [30.0, 60.0]},
    "cubic": {"basis": "bspline", "degree": 3, "percentiles": [50.0]},
    "linear": {"basis": "linear"},
    "above": {"basis": "threshold", "percentiles": [30.0, 70.0]},
    "below": {"basis": "threshold", "side": "below", "percentiles": [50.0]},
    "both": {"basis": "threshold", "side": "both", "percentiles": [30.0, 70.0]},
    "strata": {"basis": "strata", "percentiles": [30.0, 70.0]},
}


@pytest.mark.r
@pytest.mark.parametrize("index", range(len(BASES)))
def test_engines_agree_on_each_basis_in_each_margin(index, in_r):
    value, lag = (list(BASES.values())[(index + k) % len(BASES)] for k in (0, 3))
    settings = {f"value_{k}": v for k, v in value.items()} | {f"lag_{k}": v for k, v in lag.items()}
    family = ("poisson", "gaussian", "bernoulli")[index % 3]
    data = random_data(index, 600, range(index % 2, 9), 6.0, family, 1 + index % 2, True)
    ours, record = with_covariate_effects(get_estimator("dlnm", **settings), data)
    theirs, other = in_r(
        with_covariate_effects, get_estimator("dlnm", engine="r", **settings), data
    )
    assert record["knots"] == other["knots"]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)


def exact(surface, x, lags):
    """Gaussian data that follow `surface`, with next to no noise."""
    exposure = Exposure.from_series(x, lags)
    noise = np.random.default_rng(1).normal(0, 1e-6, len(exposure.ends))
    y = surface(exposure.history, np.array(lags)).sum(axis=1) + noise
    return Dataset(y, {"x": exposure}, "gaussian")


@pytest.mark.parametrize(
    ("settings", "surface"),
    [
        (
            {"value_basis": "threshold", "value_knots": [12, 25], "value_side": "both"}
            | {"lag_basis": "strata", "lag_knots": [1, 4]},
            lambda x, lag: (np.maximum(x - 25, 0) + 2 * np.maximum(12 - x, 0)) * (lag >= 4),
        ),
        (
            {"value_basis": "strata", "value_knots": {"x": [25]}}
            | {"lag_basis": "threshold", "lag_knots": [3], "lag_side": "below"},
            lambda x, lag: (x >= 25) * np.maximum(3 - lag, 0),
        ),
        (
            {"value_basis": "linear", "lag_basis": "strata", "lag_knots": []},
            lambda x, lag: x + 0 * lag,
        ),
        ({"lag_basis": "linear"}, lambda x, lag: x**2 * (7 - lag) / 100),
    ],
)
def test_a_surface_within_the_basis_comes_back(settings, surface):
    data = exact(surface, np.random.default_rng(0).integers(5, 35, 500), range(7))
    grid = np.array([6.0, 12, 20, 24, 25, 33])
    actual = get_estimator("dlnm", **settings).fit(data, 0).effects("x", grid, 20.0).surface
    truth = surface(grid[:, None], np.arange(7))
    np.testing.assert_allclose(actual.value, truth - truth[2], atol=1e-5)


def test_the_default_knots_are_those_of_the_multi_country_studies():
    data = random_data(0, 600, range(26), 100.0, "poisson")
    knots = get_estimator("dlnm").fit(data, 0).diagnostics()["knots"]["x0"]
    assert knots["value"] == list(np.percentile(data.exposures["x0"].series, [10, 75, 90]))
    np.testing.assert_allclose(knots["lag"], [1.0562, 3.0327, 8.7073], atol=1e-4)


@pytest.mark.parametrize("lags", [range(1), range(2, 4), range(7)])
@pytest.mark.parametrize("kind", ["indicator", "mostly zero"])
@pytest.mark.filterwarnings("ignore:'x' has few distinct values")
def test_awkward_exposures_and_few_lags_fit_by_default(kind, lags):
    rng = np.random.default_rng(0)
    x = (rng.random(500) < 0.2) * (1 if kind == "indicator" else rng.gamma(2, 1, 500))
    data, estimator = exact(lambda x, lag: 0.3 * x + 0 * lag, x, lags), get_estimator("dlnm")
    assert estimator.refusal(data) is None
    curve = estimator.fit(data, 0).effects("x", np.ones(1), 0.0).cumulative.value
    assert curve == pytest.approx(0.3 * len(lags), abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"value_knots": [68]}, "the knot 68 is not inside the values of 'x0'"),
        ({"lag_knots": [9]}, "the knot 9 is not inside the lags of 'x0', 0 to 5"),
        ({"value_basis": "threshold", "value_knots": [-50]}, "the knot -50 is not inside"),
        ({"value_knots": {"other": [20]}}, "'value_knots': unknown exposure 'other'"),
        ({"value_basis": "strata", "value_knots": []}, "needs a knot inside the values of 'x0'"),
    ],
)
def test_knots_that_do_not_suit_the_data_are_refused(settings, message):
    data = random_data(0, 300, range(6), 100.0, "poisson")
    assert message in get_estimator("dlnm", **settings).refusal(data)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"value_knots": [1], "value_percentiles": [5]}, "not both"),
        ({"lag_basis": "linear", "lag_knots": [1]}, "the linear basis has no knots"),
        ({"value_basis": "threshold"}, "needs 'value_knots' or 'value_percentiles'"),
    ],
)
def test_settings_that_contradict_each_other(settings, message):
    with pytest.raises(InputError, match=message):
        get_estimator("dlnm", **settings)


def test_a_list_of_knots_is_one_setting_and_a_list_of_lists_is_several(tmp_path):
    tables = {"dlnm": {"value_knots": [5, 9], "lag_knots": [[1], [1, 3]]}}
    variants = components("estimator", ["dlnm"], tables, tmp_path)
    assert [variant.name for variant in variants] == [
        "dlnm[lag_knots=[1]]",
        "dlnm[lag_knots=[1 3]]",
    ]
