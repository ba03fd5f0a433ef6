"""The quadratic likelihood and its priors, against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize

from dgps import Dataset, Exposure
from estimators import get_estimator
from estimators.quadratic.evidence import Components
from estimators.quadratic.likelihood import TableModel
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_fit import smooth_fit
from estimators.quadratic.smooth_prior import smooth_components
from estimators.quadratic.tables import Table
from tests.support import MEMBER_STACK, quick, simulated


@pytest.mark.parametrize("lags", [0, 5, 60])
def test_a_table_holds_a_surface_at_its_knots_and_sums_it_over_the_lags(lags):
    data = simulated("pitfall", n=300, max_lag=lags)
    table, rng = Table.for_each(data)["x"], np.random.default_rng(0)
    np.testing.assert_allclose(table.value(table.knots), np.eye(len(table.knots)), atol=1e-8)
    coefficients = rng.standard_normal(table.shape)
    at_lags, history = coefficients @ table.lag.T, data.exposures["x"].history
    direct = sum(table.value(history[:, k]) @ at_lags[:, k] for k in range(lags + 1))
    direct -= (table.shares @ at_lags).sum()
    np.testing.assert_allclose(table.effect(coefficients.ravel()), direct, atol=1e-8)
    rows = np.array([250, 3, 17])
    np.testing.assert_allclose(table.columns(rows) @ coefficients.ravel(), direct[rows], atol=1e-8)


@pytest.mark.parametrize("kind", ["confounder", "offset", "gaussian", "bernoulli", "levels"])
def test_the_quadratic_has_the_slope_and_curvature_of_the_profile_likelihood(kind):
    model = TableModel(simulated("pitfall", kind=kind, n=1500, max_lag=2))
    start, step = 0.02 * np.random.default_rng(0).standard_normal((2, model.size))
    local = model.expand(about := model.likelihood.at(start))
    low, middle, high = (
        model.likelihood.at(start + k * step).deviance / -2 / about.dispersion
        for k in (-0.1, 0, 0.1)
    )
    assert (local.score - local.gram @ start) @ step == pytest.approx((high - low) / 0.2, rel=0.01)
    assert step @ local.gram @ step == pytest.approx((2 * middle - low - high) / 0.01, rel=0.01)


@pytest.fixture(scope="module")
def quadratic():
    return smooth_fit(simulated("joint", n=600, max_lag=2, exposures=2)).quadratic


def test_one_exposures_posterior_is_its_part_of_the_joint_one(quadratic):
    roots = {name: smooth_components(table)[2] / 20 for name, table in quadratic.tables.items()}
    joint = linalg.block_diag(*roots.values())
    inner = np.linalg.inv(joint.T @ quadratic.gram @ joint + np.eye(joint.shape[1]))
    covariance = joint @ inner @ joint.T
    marginal, span = Marginal.of(quadratic, "x2", roots), quadratic.spans["x2"]
    size = np.trace(roots["x2"].T @ marginal.gram @ roots["x2"])
    posterior = Components(marginal, [roots["x2"]]).posterior(np.array([size]))
    together = marginal.joint_coefficients(posterior.mean[:, None])[:, 0]
    np.testing.assert_allclose(together, covariance @ quadratic.score, atol=1e-8)
    np.testing.assert_allclose(
        posterior.root @ posterior.root.T, covariance[span, span], atol=1e-10
    )


def test_a_strong_components_size_is_near_the_evidences_best(quadratic):
    root = smooth_components(quadratic.tables["x1"])[2]
    none = {name: np.zeros((span.stop - span.start, 0)) for name, span in quadratic.spans.items()}
    components = Components(Marginal.of(quadratic, "x1", none), [root])

    def minus_evidence(log_size):
        precision = np.eye(len(components.gram)) / np.exp(log_size) + components.gram
        fit = components.score @ np.linalg.solve(precision, components.score)
        return np.linalg.slogdet(precision * np.exp(log_size))[1] - fit

    best = optimize.minimize_scalar(minus_evidence, bounds=(0, 25), method="bounded")
    log_variance = np.log(components.tuned().variances[0])
    assert log_variance < best.x and minus_evidence(log_variance) - best.fun < 0.5


@pytest.mark.parametrize("name", ["dlnm-shapes", "dlnam-adaptive", "stacked", MEMBER_STACK])
def test_a_covariates_effect_is_that_of_a_plain_model(name):
    data, z = simulated("pitfall", kind="confounder", n=1500, max_lag=3), np.array([1.0])
    effect, plain = (
        estimator.fit(data, 0).covariate_effect("z", z, 0.0)
        for estimator in (quick(name), get_estimator("dlnm", value_basis="linear"))
    )
    assert abs(effect.value - plain.value) < plain.se
    assert effect.se == pytest.approx(plain.se, rel=0.3)


@pytest.mark.parametrize("name", ["dlnm-shapes", "dlnam-adaptive", MEMBER_STACK])
def test_a_null_exposure_shrinks_to_nothing_but_keeps_an_interval(name):
    data, rng = simulated("pitfall", n=1500, max_lag=3), np.random.default_rng(1)
    idle = Exposure.from_series(rng.normal(20, 5, 1503), range(4))
    data, grid = replace(data, exposures=data.exposures | {"idle": idle}), np.arange(12.0, 29)
    fitted = quick(name).fit(data, 0)
    null, real = (fitted.effects(k, grid, 20.0).cumulative for k in ("idle", "x"))
    unshrunk = get_estimator("dlnm").fit(data, 0).effects("idle", grid, 20.0).cumulative
    assert np.linalg.norm(null.value) < 0.25 * np.linalg.norm(unshrunk.se)
    assert np.linalg.norm(null.se) > 0.25 * np.linalg.norm(unshrunk.se)
    np.testing.assert_allclose(real.value, 0.04 * (grid - 20), atol=0.03)


def test_the_networks_get_a_share_only_of_a_surface_that_needs_them():
    adaptive = get_estimator("dlnam-adaptive", members=1)
    simple, hard = (
        adaptive.fit(simulated(name), 0).diagnostics()["network_share"]["x"]
        for name in ("near-linear", "dgp4")
    )
    assert simple == 0 and hard > 0.3


def test_the_limits_are_named():
    x, outcome = Exposure.from_series(np.arange(22.0), range(3)), np.ones(20)
    shapes = get_estimator("dlnm-shapes")
    assert "fewer than the 30" in shapes.refusal(Dataset(outcome, {"x": x}))
    assert "limit of 12" in shapes.refusal(Dataset(outcome, {f"x{k}": x for k in range(13)}))
