"""Each applied measure against a direct computation, and its MCSE against repeated studies."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from analysis.measures import applied
from dgps import Exposure, get_dgp
from dgps.subsets import WHOLE
from estimators import Effects, Estimate, Fitted, get_estimator
from harness.questions.applied_measures import applied_numbers, onward
from harness.spec.scenarios import Points, Truth

GRID = np.arange(0.0, 41.0, 2)


@pytest.mark.parametrize("name", ["dlnm", "dlnam", "tdlnm"])
def test_quick_curve_draws_are_the_sums_of_surface_draws(name):
    short = {"dlnam": {"epochs": 20, "width": 32}, "tdlnm": {"burn": 20, "iterations": 200}}
    data = get_dgp("dgp1", n=300, max_lag=3).simulate(np.random.default_rng(0))
    fitted = get_estimator(name, **short.get(name, {})).fit(data, 0)
    quick, plain = (
        draw(fitted, "x", GRID, 20.0, 30, np.random.default_rng(1))
        for draw in (type(fitted).curve_draws, Fitted.curve_draws)
    )
    np.testing.assert_allclose(quick, plain, atol=1e-5)


def test_one_fits_numbers_are_those_of_the_definitions():
    dgp = get_dgp("dgp1", n=600, max_lag=3, baseline=8.0)
    data, grid = dgp.simulate(np.random.default_rng(0)), GRID[GRID != 20]
    x, y = np.round(data.exposures["x"].series / 2).clip(0, 20) * 2, data.outcome
    data = type(data)(y, {"x": Exposure.from_series(x, range(4))})
    truth = Truth.of(dgp, ("x", WHOLE), Points(grid, 20.0, range(4)), (6, 34))
    fitted = get_estimator("dlnm").fit(data, 0)
    effects = fitted.effects("x", grid, 20.0)
    numbers = applied_numbers(fitted, effects, data, "x", truth, 7)

    true, curve = truth.surface.sum(axis=1), effects.cumulative.value
    draws = fitted.curve_draws("x", grid, 20.0, 1000, np.random.default_rng(7))
    usual = (grid >= np.percentile(x, 1)) & (grid <= np.percentile(x, 99))

    def lowest(values):
        return grid[usual][np.argmin(values[usual])]

    def share(values):
        at = dict(zip(grid, values, strict=True)) | {20.0: 0.0}
        # Day t of the series is the row t - 3, and its effect falls on that and the next three.
        pairs = [(1 - np.exp(-at[x[t]]), y[t - 3 : t + 1].mean()) for t in range(3, len(x) - 3)]
        return np.average([a for a, _ in pairs], weights=[w for _, w in pairs])

    minima, shares = (
        np.sort([lowest(draw) for draw in draws]),
        np.sort([share(draw) for draw in draws[:1000]]),
    )
    flagged = [
        ((effects.surface.lower[:, k] > 0) | (effects.surface.upper[:, k] < 0)).any()
        for k in range(4)
    ]
    expected = {
        "minimum_error": lowest(curve) - lowest(true),
        "minimum_coverage": minima[25] <= lowest(true) <= minima[974],
        "fraction_error": share(curve) - share(true),
        "fraction_coverage": shares[25] <= share(true) <= shares[974],
        "declared": 1,
        "lag_hits": sum(flagged),
        "lags_flagged": sum(flagged),
        "lag_recall": np.mean(flagged),
        "variance": np.mean(effects.cumulative.se**2),
    }
    assert {key: numbers[key] for key in expected} == pytest.approx(
        {k: float(v) for k, v in expected.items()}
    )


@pytest.mark.parametrize(("p_value", "declared"), [(0.05, 1), (0.051, 0), (5, None)])
def test_a_methods_own_test_declares_the_effect_and_its_band_is_scored_too(p_value, declared):
    dgp = get_dgp("dgp1", n=600, max_lag=3)
    data = dgp.simulate(np.random.default_rng(0))
    truth = Truth.of(dgp, ("x", WHOLE), Points(GRID, 20.0, range(4)), (6, 34))
    fitted = replace(get_estimator("dlnm").fit(data, 0), p_values={"x": p_value})
    arguments = fitted, fitted.effects("x", GRID, 20.0), data, "x", truth, 7
    if declared is None:
        with pytest.raises(ValueError, match=r"no_effect_p_value\(\) must be from 0 to 1"):
            applied_numbers(*arguments)
    else:
        numbers = applied_numbers(*arguments)
        assert (numbers["declared"], numbers["band_declared"]) == (declared, 1)


def test_a_gap_in_the_rows_leaves_out_the_times_whose_outcomes_are_not_all_known():
    exposure = Exposure(np.arange(10.0, 17), np.array([1, 2, 3, 5, 6]), range(2))
    assert onward(exposure, np.array([1.0, 3, 5, 7, 9])).tolist() == [[11, 2], [12, 4], [15, 8]]


def test_the_band_over_independent_points_is_sidaks():
    draws = np.random.default_rng(0).normal(0, [1, 2, 3, 4, 5], (200_000, 5))
    edge = 3 * stats.norm.isf((1 - 0.95**0.2) / 2) * np.eye(5)[2]
    assert applied.band(np.zeros(5), 0.98 * edge, draws) == {"declared": 0, "band_coverage": 1}
    assert applied.band(edge, 1.02 * edge, draws) == {"declared": 1, "band_coverage": 1}
    assert applied.band(np.zeros(5), -1.02 * edge, draws) == {"declared": 1, "band_coverage": 0}


def test_any_point_of_a_flat_bottom_is_the_minimum_and_no_effect_has_none():
    grid, truth = np.arange(6.0), np.array([2.0, 1, 0, 0, 0, 1])
    assert applied.minimum(grid, truth, np.abs(grid - 4), None) == {"minimum_error": 0}
    numbers = applied.minimum(grid, truth, grid, np.array([grid] * 50))
    assert numbers == {"minimum_error": -2, "minimum_coverage": 0}
    assert applied.minimum(grid, 0 * truth, grid, None) == {}


def test_critical_lags_are_counted_against_the_truth():
    truth, lower = (
        np.array([[1.0, 0.5, 0.001, 0], [0, 0, 0, 0]]),
        np.array([[1, -1, -1, -1], [-1, -1, 1, -3]]),
    )
    assert applied.critical_lags(truth, lower, lower + 2) == {
        "lag_hits": 1,
        "lags_flagged": 3,
        "lag_recall": 0.5,
    }


@dataclass
class Noisy(Fitted):
    """The truth plus noise along a few shapes, whose size it knows."""

    value: np.ndarray
    shapes: np.ndarray

    def effects(self, exposure, grid, reference):
        curve = Estimate.normal(
            self.value.sum(axis=1), np.linalg.norm(self.shapes.sum(axis=2), axis=0)
        )
        return Effects(curve, Estimate.normal(self.value, np.linalg.norm(self.shapes, axis=0)))

    def curve_draws(self, exposure, values, reference, count, rng):
        return self.value.sum(axis=1) + rng.normal(
            size=(count, len(self.shapes))
        ) @ self.shapes.sum(axis=2)


def test_each_mcse_is_the_spread_over_repeated_studies():
    rng, grid = np.random.default_rng(0), GRID[::2]
    data = get_dgp("dgp1", n=365, max_lag=3).simulate(rng)
    surface = np.outer(((grid - 20) / 20) ** 2 - 0.3 * (grid - 20) / 20, [0.1, 0.04, 0, 0])
    shapes = 0.012 * rng.normal(size=(6, len(grid), 4)) * (grid != 20)[:, None]
    truth, fits, curves = Truth(grid, 20.0, range(4), (6, 34), surface), [], []
    for seed in range(1000):
        # Its noise is a little more than it says, so that no rate is near 1.
        fitted = Noisy(surface + 1.3 * np.tensordot(rng.normal(size=6), shapes, 1), shapes)
        effects = fitted.effects("x", grid, 20.0)
        numbers = applied_numbers(fitted, effects, data, "x", truth, seed)
        fits.append(applied.with_own_test(numbers, p_value=seed % 20 / 200))
        curves.append(effects.cumulative.value)
    samples, studies = {key: np.array([fit[key] for fit in fits]) for key in fits[0]}, []
    samples["variance"] *= rng.uniform(0.5, 1.5, 1000)
    for chosen in rng.integers(1000, size=(400, 40)):
        estimates = np.array(curves)[chosen]
        spread = np.mean((estimates - estimates.mean(axis=0)) ** 2, axis=1)
        studies.append(applied.over_replicates({k: v[chosen] for k, v in samples.items()}, spread))
    assert set(studies[0]) == set(applied.METRICS)
    for name in applied.METRICS:
        values, mcses = np.transpose([study[name] for study in studies])
        assert np.sqrt(np.mean(mcses**2)) == pytest.approx(values.std(), rel=0.15), name
        assert values.std() > 0, name
    last = studies[-1]
    assert last["empirical_se"].value == pytest.approx(
        np.sqrt(estimates.var(axis=0, ddof=1).mean())
    )
    assert last["lag_precision"].value == pytest.approx(
        samples["lag_hits"][chosen].sum() / samples["lags_flagged"][chosen].sum()
    )
    assert np.mean([study["se_ratio"].value for study in studies]) == pytest.approx(
        1 / 1.3, rel=0.05
    )
