import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgps import Covariate, Dataset, Exposure, InputError, get_dgp
from dgps.ranges import parse_grid, parse_lags
from dgps.scenarios.series import autoregression, lagged_effect
from tests.support import reference_series


@pytest.mark.parametrize("name", ["dgp1", "dgp2", "dgp3", "dgp4", "joint"])
def test_surfaces_explain_independently_simulated_series(name):
    data, dgp = reference_series(name), get_dgp(name)
    mean = 50 * np.exp(sum(lagged_effect(dgp, k, x) for k, x in data.exposures.items()))
    residuals = (data.outcome - mean) / np.sqrt(mean)
    assert abs(residuals.mean()) < 3 / np.sqrt(data.n)
    assert abs(residuals.var() - 1) < 3 * np.sqrt(2 / data.n)


def test_exposure_process():
    data = get_dgp("joint", n=100_000).simulate(np.random.default_rng(0))
    angle = 2 * np.pi * np.arange(100_014) / 365
    phases = np.pi / 6 * np.array([0, 1, 2, 3, 0])
    noise = (
        np.array([x.series for x in data.exposures.values()])
        - 20
        - 12 * np.sin(angle + phases[:, None])
    )
    innovations = noise[:, 1:] - 0.8 * noise[:, :-1]
    np.testing.assert_allclose(np.cov(innovations), 2 + 2 * np.eye(5), atol=0.06)
    assert abs(np.corrcoef(innovations[0, 1:], innovations[0, :-1])[0, 1]) < 0.01


@given(st.integers(1, 70))
def test_the_scan_is_the_recursion(length):
    innovations = np.random.default_rng(length).normal(size=length)
    expected = [innovations[0] / 0.6]
    for value in innovations[1:]:
        expected.append(0.8 * expected[-1] + value)
    np.testing.assert_allclose(autoregression(innovations, 0.8), expected)


@pytest.mark.parametrize(
    ("family", "dispersion", "variance"),
    [
        ("poisson", 1, lambda m: m),
        ("quasipoisson", 3, lambda m: 3 * m),
        ("negative-binomial", 0.1, lambda m: m + 0.1 * m**2),
        ("bernoulli", 1, lambda m: m * (1 - m)),
        ("gaussian", 4, lambda m: 4),
    ],
)
def test_outcome_moments(family, dispersion, variance):
    dgp = get_dgp("dgp1", n=50_000, family=family, dispersion=dispersion, baseline=0.6)
    data = dgp.simulate(np.random.default_rng(1))
    mean = data.family.mean(data.family.link(0.6) + lagged_effect(dgp, "x", data.exposures["x"]))
    residuals = (data.outcome - mean) / np.sqrt(variance(mean))
    assert abs(residuals.mean()) < 0.02
    assert abs(residuals.var() - 1) < 0.06


@given(st.integers(0, 4), st.integers(1, 5))
def test_histories(first, count):
    lags = range(first, first + count)
    exposure = Exposure.from_series(np.arange(20.0), lags)
    np.testing.assert_array_equal(
        exposure.history, np.arange(lags[-1], 20)[:, None] - np.array(lags)
    )
    np.testing.assert_array_equal(
        Exposure.from_history(exposure.history, lags).history, exposure.history
    )


def test_ranges_include_both_ends():
    grid = parse_grid("0:40:0.2")
    assert (len(grid), grid[100], grid[-1]) == (201, 20, 40)
    assert ((grid < 5.970) | (grid > 34.009)).sum() == 60
    assert list(parse_grid("-1:1")) == [-1, 0, 1]
    assert list(parse_grid("0:1:0.4")) == [0, 0.4, 0.8, 1]
    assert parse_lags("1:6") == range(1, 7)


@pytest.mark.parametrize(
    "text", ["", "1", "2:1", "0:1:0", "0:nan", "0:inf", "a:b", "0:1:1e-9", "0:1:2:3", "0:1e999999"]
)
def test_bad_grids(text):
    with pytest.raises(InputError, match="grid"):
        parse_grid(text)


X = Exposure.from_series(np.arange(4.0), range(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Dataset([1, -1, 2], {"x": X}), "position 1 is -1"),
        (lambda: Dataset([1, 0.5, 2], {"x": X}), "whole numbers"),
        (lambda: Dataset([1, 2], {"x": X}), "has 3 rows"),
        (lambda: Dataset([1, 0, 2], {"x": X}, "bernoulli"), "0 or 1"),
        (lambda: Dataset([1, 0, 2], {"x": X}, "gamma"), "Choose from: poisson"),
        (lambda: Dataset([1, 0, 2], {"x": X}, covariates={"x": Covariate([1, 2, 3])}), "both"),
        (lambda: Exposure.from_series([1, np.inf, 3], range(2)), "position 1 is inf"),
        (lambda: Exposure.from_series([1, 2], range(5)), "too few"),
        (
            lambda: get_dgp("dgp1", n=10**9),
            "'n' must be less than or equal to 5000000; got 1000000000",
        ),
        (lambda: get_dgp("dgp1", baseline=-1), "not a possible poisson mean"),
    ],
)
def test_bad_data_name_their_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("plane", [-0.164, 0.451, 0.656]),
        ("temperature", [0.256938, 0.064099, 0.230284]),
        ("complex", [0.097592, 0.471062, -0.038234]),
    ],
)
def test_the_2017_surfaces_have_their_published_cumulative_effects(name, published):
    dgp = get_dgp(f"gasparrini-{name}")
    values = np.array([0, 7.5, 10, dgp.grid("x")[1]])[:, None]
    np.testing.assert_allclose(
        dgp.surface("x", values, np.arange(41.0)).sum(axis=1), [*published, 0], atol=1e-6
    )
    series = dgp.simulate(np.random.default_rng(0)).exposures["x"].series
    assert (len(series), series.min(), series.max()) == (5114, 0, 10)


@pytest.mark.parametrize(
    ("shape", "at_3"), [("A", -1), ("B", -2), ("C", -0.9241418), ("D", -0.9241418)]
)
def test_the_cohorts_window_is_weeks_11_to_15(shape, at_3):
    dgp = get_dgp("mork-wilson", shape=shape, n=4000, noise=2.0)
    weeks = np.array([10.0, 11, 13, 15, 16])
    weights = np.exp(-0.0025 * np.array([81, 16, 0, 16, 81])) if shape == "D" else [0, 1, 1, 1, 0]
    np.testing.assert_allclose(
        dgp.surface("x", np.array([[3.0]]), weeks)[0], at_3 * np.array(weights)
    )
    data = dgp.simulate(np.random.default_rng(0))
    effect = sum(
        dgp.surface("x", data.exposures["x"].history[:, [k]], np.array([k + 1.0]))[:, 0]
        for k in range(37)
    )
    design = np.column_stack([effect, *(term.values for term in data.covariates.values())])
    slopes, (left,), *_ = np.linalg.lstsq(design, data.outcome)
    assert (slopes[0], left / data.n / effect.var()) == pytest.approx((1, 2), rel=0.07)


@pytest.mark.parametrize("shape", ["line", "tails", "products", "field", "ridge", "block"])
@pytest.mark.parametrize("exposure", ["seasonal", "skewed", "cohort"])
def test_a_drawn_surface_has_its_strength_and_differs_by_number(shape, exposure):
    first, second = (
        get_dgp("drawn", shape=shape, exposure=exposure, number=k, strength=10) for k in (1, 2)
    )
    x = first.simulate(np.random.default_rng(0)).exposures["x"]
    effect, other = (lagged_effect(dgp, "x", x) for dgp in (first, second))
    assert effect.std() * np.sqrt(50 * len(effect)) == pytest.approx(10, rel=0.25)
    assert not np.allclose(effect, other, atol=1e-4)
