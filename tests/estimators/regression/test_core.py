"""The regression core, against dense linear algebra and the textbook formulas."""

import numpy as np
import pytest
from scipy import optimize

from dgps import Covariate, Dataset, Exposure, Family
from dgps.scenarios.outcomes import draw
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import Rule, estimate_dispersion
from estimators.regression.expansion import Likelihood, Solution, iterate_expansion
from estimators.regression.glm import GLM, RankDeficient
from estimators.regression.profile import blocks_of, profile

N = 1500
PENALTY = np.diag([0.0, 30.0, 300.0]) + 5.0


def problem(family, trend_df=20, strata=False):
    rng = np.random.default_rng(0)
    surface, offset = rng.normal(size=(N, 3)), rng.normal(0, 0.3, N)
    eta = offset + surface @ [1.0, -0.5, 0.2] + np.sin(np.arange(N) / 100)
    covariates = {"time": Covariate(np.arange(N), "trend", trend_df)}
    x = {"x": Exposure.from_series(surface[:, 0], range(1))}
    codes = np.arange(N) % 30 if strata else None
    return Dataset(
        draw(family, eta, 1.0, rng), x, family, covariates, offset, strata=codes
    ), surface


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("trend_df", "strata"), [(2, False), (20, False), (20, True)])
def test_eliminating_the_covariates_gives_the_blocks_of_the_inverse(compiled, trend_df, strata):
    (data, surface), rng = problem("gaussian", trend_df, strata), np.random.default_rng(1)
    adjustment, weights, residuals = Adjustment(data), rng.gamma(2, 1, N), rng.normal(size=N)
    if compiled:
        adjustment.compile()
    penalty, z = rng.random(adjustment.fixed), adjustment.matrix.toarray()
    adjusted = profile(blocks_of(surface), adjustment, weights, penalty, residuals)
    design = np.c_[z, surface]
    whole = design.T * weights @ design + np.diag(np.r_[penalty, 0, 0, 0])
    np.testing.assert_allclose(np.linalg.inv(adjusted.information), np.linalg.inv(whole)[-3:, -3:])
    step = np.linalg.solve(adjusted.information, adjusted.adjusted_score(residuals @ z))
    np.testing.assert_allclose(step, np.linalg.solve(whole, residuals @ design)[-3:])
    log_determinant = (
        adjusted.covariates.log_determinant + np.linalg.slogdet(adjusted.information)[1]
    )
    assert log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gaussian"])
@pytest.mark.parametrize("strata", [False, True])
def test_the_glm_minimises_the_penalised_deviance(family, strata):
    data, surface = problem(family, 4, strata)
    adjustment = Adjustment(data)
    design = np.c_[adjustment.matrix.toarray(), surface]

    def loss(c):
        eta = data.offset + design @ c
        gradient = 2 * (data.family.mean(eta) - data.outcome) @ design
        gradient[-3:] += 2 * PENALTY @ c[-3:]
        return data.family.deviance(data.outcome, eta) + c[-3:] @ PENALTY @ c[-3:], gradient

    best = optimize.minimize(loss, np.zeros(design.shape[1]), jac=True, options={"gtol": 1e-7})
    cold = GLM(data, adjustment, surface, PENALTY)
    for fit in (cold, GLM(data, adjustment, surface, PENALTY, GLM(data, adjustment, surface))):
        np.testing.assert_allclose(fit.coefficients[0], best.x, atol=1e-5)
        assert fit.deviance == pytest.approx(best.fun)
    gram = design.T * data.family.variance(cold.mean) @ design
    penalised = gram + np.pad(PENALTY, (adjustment.fixed, 0))
    assert cold.df == pytest.approx(np.trace(np.linalg.solve(penalised, gram)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("level", "unit"), [(1e9, 1.0), (0.0, 1e12), (0.0, 1e-12)])
def test_a_gaussian_fit_converges_in_any_units(level, unit):
    data, surface = problem("gaussian")
    plain = Dataset(data.outcome, data.exposures, "gaussian", data.covariates)
    scaled = Dataset(level + unit * data.outcome, data.exposures, "gaussian", data.covariates)
    expected, fit = (GLM(d, Adjustment(d), surface, tolerance=1e-9) for d in (plain, scaled))
    np.testing.assert_allclose(fit.beta / unit, expected.beta, atol=1e-5)


def test_a_surface_that_the_covariates_determine_is_an_error():
    data, surface = problem("poisson")
    with pytest.raises(RankDeficient):
        GLM(data, Adjustment(data), np.c_[surface, np.arange(N)])


@pytest.mark.parametrize(
    ("family", "spread", "expected"),
    [
        # Under PEARSON, AT_LEAST_POISSON and AS_DECLARED.
        ("poisson", 4, (2.0, 2.0, 1.0)),
        ("poisson", 2, (0.5, 1.0, 1.0)),
        ("quasipoisson", 4, (2.0, 2.0, 2.0)),
        ("quasipoisson", 2, (0.5, 1.0, 1.0)),
        ("gaussian", 0.4, (0.2, 0.2, 0.2)),
        ("bernoulli", 4, (1.0, 1.0, 1.0)),
    ],
)
def test_each_rule_for_the_dispersion(family, spread, expected):
    mean = np.full(10, 10.0)
    outcome = mean + spread * np.resize([1, -1], 10)
    rules = (Rule.PEARSON, Rule.AT_LEAST_POISSON, Rule.AS_DECLARED)
    for means in (mean, np.array([mean, mean])):
        estimates = [estimate_dispersion(Family(family), outcome, means, 2, k) for k in rules]
        np.testing.assert_allclose(estimates, expected)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_expanding_again_and_again_reaches_the_maximum_likelihood(family):
    data, surface = problem(family)
    adjustment = Adjustment(data)

    def solve(about):
        working = about.working()
        adjusted = profile(blocks_of(surface), adjustment, *working[:1], 0.0, working.residuals)
        step = np.linalg.solve(adjusted.information, adjusted.score)
        return Solution(about.coefficients + step, 3), None

    start = Likelihood(data, adjustment, surface.__matmul__).at(np.zeros(3))
    assert not iterate_expansion(start, solve, 1e-6, rounds=1).converged
    last = iterate_expansion(start, solve, 1e-6)
    assert last.converged
    np.testing.assert_allclose(
        last.next_point.coefficients, GLM(data, adjustment, surface).beta, atol=1e-5
    )
