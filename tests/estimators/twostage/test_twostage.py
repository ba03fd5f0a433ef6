from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgps import Exposure, InputError
from dgps.subsets import as_one_group, group_rows, take_rows
from estimators import get_estimator
from estimators.twostage.meta import meta_analysis
from tests.support import in_rscript, simulated

GRID = np.array([2.0, 8.0, 14.0, 24.0])

# Both stages in R: each city's model, its reduction, the meta-analysis and the BLUPs.
WHOLE_DESIGN = """
library(splines)
grid <- c(2, 8, 14, 24)
basis <- function(x, k) bs(x, knots = k[2:3], degree = 2, Boundary.knots = k[c(1, 4)])
contrasts <- function(k) sweep(basis(grid, k), 2, basis(20, k)[1, ])
lag <- ns(0:4, knots = 1.5, intercept = TRUE)
first <- lapply(split(days, days$city), function(d) {
  k <- quantile(d$x, c(0, 0.3, 0.8, 1), names = FALSE)
  b <- basis(d$x, k)
  cb <- do.call(cbind, lapply(1:4, function(v) embed(b[, v], 5) %*% lag))
  m <- glm(d$y[-(1:4)] ~ cb, family = quasipoisson, control = list(epsilon = 1e-12))
  reduce <- diag(4) %x% t(colSums(lag))
  list(k = k, y = drop(reduce %*% coef(m)[-1]), S = reduce %*% vcov(m)[-1, -1] %*% t(reduce))
})
n <- length(first)
long <- data.frame(j = factor(rep(1:4, n)), city = rep(1:n, each = 4))
long$y <- unlist(lapply(first, `[[`, "y"))
m <- metafor::rma.mv(y, metafor::bldiag(lapply(first, `[[`, "S")), mods = ~ 0 + j, data = long,
  random = ~ j | city, struct = "UN",
  control = list(rel.tol = 1e-13, iter.max = 5000, eval.max = 9000, sing.tol = 1e-20))
C <- contrasts(rowMeans(sapply(first, `[[`, "k")))
u <- matrix(metafor::ranef(m)[[1]]$intrcpt, 4)
blups <- lapply(1:n, function(i) contrasts(first[[i]]$k) %*% (coef(m) + u[, i]))
result <- list(C %*% coef(m), sqrt(diag(C %*% vcov(m) %*% t(C))), blups)
"""


def test_both_stages_agree_with_glm_and_metafor(tmp_path):
    data = simulated("multi-city", groups=12, n=600, max_lag=4, heterogeneity=3, baseline=200.0)
    days = pd.concat(
        pd.DataFrame(
            {"city": name, "x": city.exposures["x"].series, "y": np.r_[[0] * 4, city.outcome]}
        )
        for name, rows in group_rows(data).items()
        for city in [as_one_group(data, rows)]
    )
    expected = in_rscript(WHOLE_DESIGN, tmp_path, "metafor", days=days)
    fitted = get_estimator("two-stage", value_percentiles=[30.0, 80.0], lag_knots=[1.5]).fit(
        data, 0
    )
    overall = fitted.effects("x", GRID, 20.0).cumulative
    blups = [
        fitted.of_group(k).effects("x", GRID, 20.0).cumulative.value for k in data.groups.levels
    ]
    np.testing.assert_allclose(np.r_[overall.value, overall.se, *blups], expected, atol=1e-4)


def studies(rng, groups, size, spread):
    roots = rng.normal(size=(groups, size, size + 3)) * rng.uniform(0.1, 0.5, (groups, 1, 1))
    truths = 1 + spread * rng.normal(size=(groups, size)) @ np.triu(np.ones((size, size)))
    errors = np.einsum("gjk,gk->gj", roots, rng.normal(size=(groups, size + 3)))
    return truths, truths + errors, roots @ roots.transpose(0, 2, 1)


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_the_covariance_between_groups_is_metafors(tmp_path, spread):
    _, y, within = studies(np.random.default_rng(1), 15, 3, spread)
    code = """
    V <- metafor::bldiag(lapply(1:15, function(i) as.matrix(S[3 * i - 2:0, ])))
    m <- metafor::rma.mv(y$X0, V, mods = ~ 0 + j, random = ~ j | g, struct = "UN",
      data = data.frame(j = factor(rep(1:3, 15)), g = rep(1:15, each = 3)),
      control = list(rel.tol = 1e-12, sing.tol = 1e-20))
    result <- list(coef(m), vcov(m), m$G, m$QE)
    """
    *expected, q = in_rscript(code, tmp_path, "metafor", y=y.ravel(), S=within.reshape(-1, 3))
    pooled = meta_analysis(y, within)
    ours = np.r_[pooled.mean, pooled.covariance.ravel(), pooled.between.ravel()]
    np.testing.assert_allclose(ours, expected, atol=1e-4)
    assert pooled.i_squared == pytest.approx(max(0, 1 - 42 / q))


def test_a_blups_covariance_is_that_of_its_error():
    rng, scores = np.random.default_rng(0), []
    truths, y, within = studies(rng, 6, 2, 0.5)
    known = replace(meta_analysis(y, within), between=0.25 * np.array([[1.0, 1], [1, 2]]))
    for _ in range(3000):
        truths = rng.multivariate_normal([1, 1], known.between, 6)
        y = truths + (np.linalg.cholesky(within) @ rng.normal(size=(6, 2, 1)))[..., 0]
        value, covariance = replace(known, estimates=y).prediction(0)
        scores.append(np.linalg.solve(np.linalg.cholesky(covariance), value - truths[0]))
    np.testing.assert_allclose(np.cov(np.transpose(scores)), np.eye(2), atol=0.07)


@given(st.integers(0, 1000), st.integers(2, 12), st.integers(1, 4), st.sampled_from([1e-6, 1e6]))
def test_the_pooled_mean_follows_a_change_of_units(seed, groups, size, unit):
    _, y, within = studies(np.random.default_rng(seed), groups, size, 0.5)
    first, second = meta_analysis(y, within), meta_analysis(unit * y, unit**2 * within)
    np.testing.assert_allclose(second.mean / unit, first.mean, atol=1e-4)


DATA = simulated("multi-city", groups=4, n=500, max_lag=4, heterogeneity=0.0, baseline=3000.0)


def test_a_group_with_too_few_rows_is_named_and_the_rest_are_pooled():
    with pytest.warns(UserWarning, match=r"left out: 'city 4' \(12 rows are too few"):
        fitted = get_estimator("two-stage").fit(take_rows(DATA, np.arange(1512)), 0)
    without = get_estimator("two-stage").fit(take_rows(DATA, np.arange(1500)), 0)
    first, second = (fit.effects("x", GRID, 20.0).cumulative for fit in (fitted, without))
    np.testing.assert_array_equal(first.value, second.value)
    assert fitted.of_group("city 4") is None and fitted.of_group("city 3")

    tiny = take_rows(DATA, np.r_[0:12, 500:512])
    assert get_estimator("two-stage").refusal(tiny).startswith("no group can be fitted: 'city 1' (")
    with pytest.raises(InputError, match="no group can be fitted"):
        get_estimator("two-stage").fit(tiny, 0)


def test_a_single_group_gets_its_own_curve():
    one = take_rows(DATA, np.arange(500))
    with pytest.warns(UserWarning, match="'city 1' is the only group"):
        actual = get_estimator("two-stage").fit(one, 0).effects("x", GRID, 20.0).cumulative
    alone = get_estimator("dlnm").fit(one, 0).effects("x", GRID, 20.0).cumulative
    np.testing.assert_allclose([actual.value, actual.se], [alone.value, alone.se], atol=1e-8)


def test_a_slope_is_pooled_in_the_exposures_units_whatever_each_groups_range():
    rng, x = np.random.default_rng(0), DATA.exposures["x"]
    scaled = Exposure(x.series * np.repeat([1, 2, 4, 8], 504), x.ends, x.lags)
    outcome = rng.normal(0.02 * scaled.history.sum(axis=1), 0.2)
    data = replace(DATA, outcome=outcome, exposures={"x": scaled}, family="gaussian")
    fitted = get_estimator("two-stage", value_basis="linear").fit(data, 0)
    for model in (fitted, fitted.of_group("city 1")):
        assert model.effects("x", np.array([1.0]), 0.0).cumulative.value == pytest.approx(
            0.1, abs=0.01
        )


def test_the_draws_have_the_curves_standard_errors():
    fitted = get_estimator("two-stage").fit(DATA, 0).of_group("city 2")
    draws = fitted.curve_draws("x", GRID, 20.0, 4000, np.random.default_rng(0))
    np.testing.assert_allclose(
        draws.std(axis=0), fitted.effects("x", GRID, 20.0).cumulative.se, rtol=0.05
    )
