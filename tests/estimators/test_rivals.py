"""`dlm`, `dlnm-tensor`, `gp-dlnm` and `ace-dlnm`. Their conformance is tested elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.stats import multivariate_normal

from dgps import Dataset, Exposure, InputError, get_dgp
from estimators import get_estimator
from estimators.gp.prior import Prior
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.tables import Table
from estimators.splines.cubic import cardinal_spline, curvature_penalty
from tests.estimators.dlnm.test_engines import random_data, with_covariate_effects
from tests.support import simulated

RIVALS = ["dlm", "dlnm-tensor", "gp-dlnm", "ace-dlnm"]


def test_the_penalty_is_the_integral_of_the_squared_curvature():
    knots, values = np.array([1.0, 1.5, 4.0, 5.0, 9.0]), np.array([0.3, -1.0, 2.0, 0.5, 1.0])
    spline, x = CubicSpline(knots, values, bc_type="natural"), np.linspace(1, 9, 30)
    np.testing.assert_allclose(cardinal_spline(knots)(x) @ values, spline(x), atol=1e-10)
    integral = quad(lambda x: spline(x, 2) ** 2, 1, 9, points=knots[1:-1])[0]
    assert values @ curvature_penalty(knots) @ values == pytest.approx(integral)


@pytest.mark.r
@pytest.mark.parametrize(
    ("name", "family", "lags", "exposures"),
    [
        ("dlnm-tensor", "poisson", range(9), 1),
        ("dlnm-tensor", "gaussian", range(2, 6), 2),
        ("dlnm-tensor", "bernoulli", range(3), 1),
        ("dlm", "poisson", range(12), 2),
        ("dlm", "gaussian", range(2), 1),
    ],
)
def test_the_engines_agree(in_r, name, family, lags, exposures):
    data = random_data(3, 700, lags, 6.0, family, exposures, True)
    small = {"value_knots": 6, "lag_knots": 5} if name == "dlnm-tensor" else {}
    ours, record = with_covariate_effects(get_estimator(name, **small), data)
    theirs, r_record = in_r(with_covariate_effects, get_estimator(name, engine="r", **small), data)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3)
    assert record["edf"] == pytest.approx(r_record["edf"], abs=0.02)


def test_the_tensors_shrinkage_can_remove_an_effect():
    data = [simulated("no-effect", seed, n=1500, max_lag=6) for seed in range(8)]
    tensor, plain = (
        np.median([get_estimator(name).fit(d, 0).diagnostics()["edf"] for d in data])
        for name in ("dlnm-tensor", "pdlnm")
    )
    assert tensor < 2 and plain >= 3


def test_the_evidence_and_its_gradient_are_those_of_the_normal_density():
    rng = np.random.default_rng(0)
    data = simulated("dgp1", n=150, max_lag=3)
    table = Table.for_each(data)["x"]
    design, prior = table.columns(slice(None)), Prior(table, 0.1)
    y = design @ prior.root(np.array([2.0, -1, -1, 1])).sum(axis=1) + rng.standard_normal(150)
    likelihood = Marginal(design.T @ design, design.T @ y, *[None] * 4)

    def direct(parameters):
        covariance = design @ np.kron(*prior.kernels(parameters)) @ design.T + np.eye(150)
        with_effect, without = (
            multivariate_normal(cov=c).logpdf(y) for c in (covariance, np.eye(150))
        )
        return with_effect - without + parameters[0]

    at = np.array([2.5, -1.5, -0.5, 0.7])
    evidence, gradient = prior.log_evidence(at, likelihood)
    assert evidence == pytest.approx(direct(at), abs=0.02)
    slopes = [(direct(at + h) - direct(at - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(gradient, slopes, atol=0.05)
    best = prior.best(likelihood, None)
    assert all(
        direct(best) > direct(best + h) - 0.05
        for h in (*0.2 * np.eye(4)[:2], *-0.2 * np.eye(4)[:2])
    )


def test_the_process_follows_a_sharp_surface_and_two_exposures():
    dgp, grid = get_dgp("correlated", n=2500, max_lag=7), np.arange(8.0, 34.0)
    fitted = get_estimator("gp-dlnm").fit(dgp.simulate(np.random.default_rng(0)), 0)
    for name in ("x1", "x2"):
        truth = dgp.surface(name, np.r_[grid, 20][:, None], np.arange(8.0)).sum(axis=1)
        curve = fitted.effects(name, grid, 20.0).cumulative
        assert np.abs(curve.value - (truth[:-1] - truth[-1])).max() < 0.04
    lengths = {name: prior["value_length"] for name, prior in fitted.diagnostics()["prior"].items()}
    assert lengths["x1"] < 30 < lengths["x2"]


def test_the_index_model_recovers_its_weights_and_covers_its_curve():
    dgp, weights = get_dgp("weighted-mean"), np.exp(-(((np.arange(15) - 3) / 3.5) ** 2) / 2)
    grid, reference = dgp.grid("x")
    truth, covered = dgp.curve("x", grid) - dgp.curve("x", np.array(reference)), []
    for seed in range(10):
        fitted = get_estimator("ace-dlnm").fit(dgp.simulate(np.random.default_rng(seed)), seed)
        effects = fitted.effects("x", grid, reference)
        assert effects.surface is None
        found = fitted.diagnostics()["lag_weights"]
        np.testing.assert_allclose(found, weights / np.linalg.norm(weights), atol=0.05)
        covered.append((effects.cumulative.lower <= truth) & (truth <= effects.cumulative.upper))
    assert np.mean(covered) > 0.88


def test_the_index_model_takes_weights_that_nearly_cancel():
    rng = np.random.default_rng(0)
    x = Exposure.from_series(rng.normal(10, 2, 1505), range(6))
    weights = np.array([1.0, 0.5, 0.0, -0.4, -0.5, -0.4])
    data = Dataset(rng.normal(0.5 * x.history @ weights), {"x": x}, "gaussian")
    curve = get_estimator("ace-dlnm").fit(data, 0).effects("x", np.array([12.0]), 8.0).cumulative
    assert curve.lower[0] < 0.5 * 4 * weights.sum() < curve.upper[0] < 0.8


@pytest.mark.parametrize("name", RIVALS)
def test_the_exposures_unit_does_not_matter(name):
    data = simulated("dgp1", n=800, max_lag=5)
    x = data.exposures["x"]
    other = replace(data, exposures={"x": Exposure(1000 * x.series + 5e4, x.ends, x.lags)})
    grid = np.array([10.0, 30.0])
    first = get_estimator(name).fit(data, 0).effects("x", grid, 20.0).cumulative
    second = get_estimator(name).fit(other, 0).effects("x", 1000 * grid + 5e4, 7e4).cumulative
    np.testing.assert_allclose(second.value, first.value, atol=0.05 * first.se.min())


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize(("lags", "levels"), [(1, 50), (2, 50), (4, 2), (4, 1)])
def test_few_lags_or_values_are_fitted_or_refused_by_their_cause(name, lags, levels):
    rng = np.random.default_rng(0)
    x = Exposure.from_series(rng.integers(levels, size=600) / max(levels - 1, 1), range(lags))
    data = Dataset(rng.poisson(30 * np.exp(0.4 * x.history.mean(axis=1))), {"x": x})
    if levels == 1 or name == "dlnm-tensor":
        with pytest.raises(InputError, match=r"needs 3 (lags|distinct values)|never varies"):
            get_estimator(name).fit(data, 0)
        return
    curve = get_estimator(name).fit(data, 0).effects("x", np.array([1.0]), 0.0).cumulative
    assert curve.value[0] == pytest.approx(0.4, abs=0.13)


def test_the_index_model_refuses_a_second_exposure():
    with pytest.raises(InputError, match="several exposures"):
        get_estimator("ace-dlnm").fit(simulated("correlated", n=300), 0)
