"""The DGPs of suite 2, against their recipes; and a study of a DGP that has no surface."""

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import Dataset, InputError, get_dgp
from estimators import Estimator, get_estimator
from tests.support import read, simulated


def curve(dgp, values, lags):
    return dgp.surface("x", np.array(values, float)[:, None], np.arange(float(lags))).sum(axis=1)


@pytest.mark.parametrize(
    ("value_shape", "lag_shape", "at_29"),
    [
        ("linear", "piecewise", 0.4 * 80),
        ("sublinear", "quadratic", 0.2 * np.log(5) * 108),
        ("exponential", "linear", 0.2 * (np.e - 1) * 126),
    ],
)
def test_the_monotone_surfaces(value_shape, lag_shape, at_29):
    dgp = get_dgp("monotone", value_shape=value_shape, lag_shape=lag_shape, noise=2)
    np.testing.assert_allclose(curve(dgp, [10, 25, 29], 21), [0, 0, at_29])
    data = dgp.simulate(np.random.default_rng(0))
    history = data.exposures["x"].history
    effect = sum(dgp.surface("x", history[:, lag], np.array(float(lag))) for lag in range(21))
    assert np.std(data.outcome - effect) == pytest.approx(2 * effect.std(), rel=0.07)
    # Chicago's days from May to September have these percentiles.
    np.testing.assert_allclose(np.percentile(history, [10, 50, 90]), [12.8, 20.6, 26.1], atol=1.3)


@pytest.mark.parametrize("place", ["london", "north-west", "chicago", "wales", "london-ozone"])
def test_a_place_has_its_real_exposure_and_its_truth_is_found(place):
    dgp = get_dgp("place", place=place)
    data, (grid, reference) = dgp.simulate(np.random.default_rng(0)), dgp.grid("x")
    series = data.exposures["x"].series
    share = 0.5 if place == "london-ozone" else 0.85
    assert np.mean(series < reference) == pytest.approx(share, abs=0.04)
    assert np.mean((grid[0] <= series) & (series <= grid[-1])) == pytest.approx(0.99, abs=0.0099)
    at = np.percentile(series, [5, 30])
    truth = curve(dgp, [*at, reference], len(data.exposures["x"].lags))
    found = get_estimator("pdlnm", fit_noise="declared").fit(data, 0)
    assert found.diagnostics()["noise_sd"] > 0.01
    estimate = found.effects("x", at, reference).cumulative
    assert (np.abs(estimate.value - (truth[:2] - truth[2])) < 3 * estimate.se).all()


def test_englands_noise_is_largest_in_winter():
    data = simulated("place", place="north-west", effect=0, n=365 * 60)
    logs = np.log(data.outcome).reshape(60, 365)
    spread = np.diff(logs, axis=0).std(axis=0)
    assert spread[:20].mean() > 1.4 * spread[190:210].mean()


def test_cold_outlasts_the_lags_that_are_given():
    dgp, rng = get_dgp("outlasting"), np.random.default_rng(0)
    assert curve(dgp, [-0.4, 20], 22) == pytest.approx([0.3, 0])
    assert curve(dgp, [-0.4], 46) > 0.43
    with_effect, without = (simulated("outlasting", effect=k, population=1000) for k in (1, 0))
    x = with_effect.exposures["x"]
    assert x.lags == range(22) and dgp.simulate(rng).noise == "serial"
    by_lag = dgp.surface("x", x.series[:, None], np.arange(46.0))
    expected = sum(np.roll(by_lag[:, lag], lag) for lag in range(46))[45:]
    np.testing.assert_allclose(
        np.log(with_effect.outcome / without.outcome)[24:], expected, atol=0.02
    )


def test_error_in_the_exposure_weakens_its_slope():
    settings = {"n": 40_000, "max_lag": 0, "effect": 0.1}
    exact, noisy = (
        get_estimator("dlm")
        .fit(simulated("pollutant", error_sd=sd, **settings), 0)
        .effects("x", np.array([40.0]), 20.0)
        .cumulative.value[0]
        for sd in (0, 0.55)
    )
    reliability = np.expm1(0.55**2) / np.expm1(2 * 0.55**2)
    assert (exact, noisy) == pytest.approx((0.1, 0.1 * reliability), abs=0.008)


class Listener(Estimator):
    def fit(self, data, seed):
        assert data.noise is None
        return get_estimator("dlm").fit(data, seed)


def test_declared_noise_is_followed_only_on_request():
    data = simulated("place", n=500)
    for settings, is_serial in [({}, False), ({"fit_noise": "declared"}, True)]:
        assert (
            "noise_sd" in get_estimator("dlm", **settings).fit(data, 0).diagnostics()
        ) == is_serial
    following = get_estimator("dlm", fit_noise="declared", noise="serial")
    assert "noise_sd" not in following.fit(simulated("dgp1", n=300), 0).diagnostics()
    assert "has no serial noise" in get_estimator("dlnm", engine="r", fit_noise="declared").refusal(
        data
    )
    with pytest.raises(InputError, match="must be 'serial' or None"):
        Dataset(data.outcome, data.exposures, noise="ar1")


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], ["place"]])
def test_a_dgp_without_a_surface_is_scored_and_reported_on_its_curve(others, tmp_path):
    study = {
        "replicates": 2,
        "dgps": ["weighted-mean", *others],
        "applied": True,
        "data": {"n": 600},
    }
    study |= {"engine": "native", "interior": [1, 99]}
    methods = {"pdlnm": "pdlnm", "other": Listener()}
    seen = {"has_surface": lambda estimate, truth: float(truth.surface is not None)}
    assert (
        harness.run(study, tmp_path, estimators=methods, measures=seen, quiet=True).exit_status == 0
    )
    errors = read(tmp_path, "errors").query("dgp == 'weighted-mean'")
    assert set(errors.target) == {"cumulative"}
    rows = pd.read_csv(tmp_path / "report/summary.csv").query("dgp == 'weighted-mean'")
    assert rows.query("metric == 'has_surface'").value.tolist() == [0, 0]
    assert rows.query("target == 'surface'").value.isna().all() and "fraction_bias" not in set(
        rows.metric
    )
    assert (tmp_path / "report/figure-surface-mean.png").exists() == bool(others)
    truth = pd.read_parquet(tmp_path / "truth.parquet").iloc[0]
    dgp = get_dgp("weighted-mean")
    np.testing.assert_allclose(
        truth.surface, dgp.curve("x", truth.grid) - dgp.curve("x", np.array(7.0)), atol=1e-12
    )
