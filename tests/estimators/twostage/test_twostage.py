from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgps import Exposure, InputError
from dgps.subsets import as_one_group, group_rows, take_rows
from estimators import get_estimator
from estimators.twostage.meta import meta_regression
from tests.support import in_rscript, simulated

pytestmark = pytest.mark.filterwarnings("ignore:. groups say little")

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


CITIES = simulated("multi-city", groups=12, n=600, max_lag=4, heterogeneity=3, baseline=200.0)
DAYS = pd.concat(
    pd.DataFrame({"city": name, "x": city.exposures["x"].series, "y": np.r_[[0] * 4, city.outcome]})
    for name, rows in group_rows(CITIES).items()
    for city in [as_one_group(CITIES, rows)]
)


def test_both_stages_agree_with_glm_and_metafor(tmp_path):
    data, days = CITIES, DAYS
    expected = in_rscript(WHOLE_DESIGN, tmp_path, "metafor", days=days)
    fitted = get_estimator("two-stage", value_percentiles=[30.0, 80.0], lag_knots=[1.5]).fit(
        data, 0
    )
    overall = fitted.effects("x", GRID, 20.0).cumulative
    blups = [
        fitted.of_group(k).effects("x", GRID, 20.0).cumulative.value for k in data.groups.levels
    ]
    np.testing.assert_allclose(np.r_[overall.value, overall.se, *blups], expected, atol=1e-4)


WITH_PREDICTORS = """
library(splines)
basis <- function(x) ns(x, knots = 15, Boundary.knots = range(days$x))
contrast <- basis(24) - basis(18)
lag <- ns(0:4, df = 2, intercept = TRUE)
first <- lapply(split(days, days$city), function(d) {
  cb <- do.call(cbind, lapply(1:2, function(v) embed(basis(d$x)[, v], 5) %*% lag))
  m <- glm(d$y[-(1:4)] ~ cb, family = quasipoisson, control = list(epsilon = 1e-12))
  list(b = coef(m)[-1], V = vcov(m)[-1, -1])
})
climate <- tapply(days$x, days$city, mean)
x <- cbind(1, climate - mean(climate), rep(c(-0.5, 0.5), 6))
pool <- function(A) metafor::rma.mv(c(sapply(first, function(f) A %*% f$b)),
  metafor::bldiag(lapply(first, function(f) A %*% f$V %*% t(A))), mods = x %x% diag(2),
  intercept = FALSE, random = ~ j | city, struct = "UN",
  data = data.frame(j = factor(rep(1:2, 12)), city = rep(1:12, each = 2)),
  control = list(rel.tol = 1e-12, sing.tol = 1e-20))
m <- pool(diag(2) %x% t(colSums(lag)))
by_lag <- pool(contrast %x% diag(2))
at <- function(m, w, C) {
  A <- C %*% (t(w) %x% diag(2))
  c(A %*% coef(m), sqrt(diag(A %*% vcov(m) %*% t(A))))
}
S <- as.matrix(m$V)[1:2, 1:2]
blup <- (t(x[1, ]) %x% diag(2)) %*% vcov(m) %*% (x[1, ] %x% diag(2)) +
  m$G - m$G %*% solve(m$G + S, m$G)
result <- list(m$QE, anova(m, btt = 3:4)$QM, anova(m, btt = 5:6)$QM,
  at(m, c(1, 0, 0), contrast), at(m, c(1, 10 - mean(climate), 0), contrast),
  at(m, c(0, 4, 0), contrast), at(by_lag, c(1, 0, 0), lag), sqrt(contrast %*% blup %*% t(contrast)))
"""


def test_predictors_their_tests_and_pooled_lag_curves_agree_with_metafor(tmp_path):
    country = {name: "ab"[k % 2] for k, name in enumerate(sorted(CITIES.groups.levels))}
    second = {"predictors": ["mean(x)", "country"], "curves_at": {"mean(x)": [10, 14]}}
    first = {"value_basis": "natural", "value_knots": [15], "lag_log_knots": 0}
    data = replace(CITIES, group_variables={"country": country})
    fitted = get_estimator("two-stage", **first, **second).fit(data, 0)
    tests, by_climate = fitted.chi_squared_tests("x"), fitted.effect_modifications("x")[0]
    models = [
        fitted,
        by_climate.levels["10"],
        by_climate.ratios["14 / 10"],
        fitted.of_group(min(country)),
    ]
    *curves, blup = (model.effects("x", np.array([24.0]), 18.0).cumulative for model in models)
    parts = [x for e in (*curves, fitted.lag_response("x", 24.0, 18.0)) for x in (e.value, e.se)]
    ours = np.r_[[test.statistic for test in tests], *parts, blup.se]
    expected = in_rscript(WITH_PREDICTORS, tmp_path, "metafor", days=DAYS)
    np.testing.assert_allclose(ours, expected, rtol=2e-4, atol=1e-6)
    assert [test.df for test in tests] == [18, 2, 2]


@pytest.mark.parametrize(
    ("predictors", "message"),
    [
        (["mean(y)"], "unknown exposure or covariate 'y'"),
        (["latitude"], "unknown predictor 'latitude'"),
        (["mean(x)", "sd(x)", "max(x)"], "4 groups are too few"),
    ],
)
def test_predictors_that_the_groups_cannot_support_are_refused(predictors, message):
    assert message in get_estimator("two-stage", predictors=predictors).refusal(DATA)


def test_few_groups_and_one_without_events_are_named():
    data = replace(DATA, outcome=DATA.outcome * (DATA.groups.codes != 1))
    with pytest.warns(UserWarning) as caught:
        get_estimator("two-stage").fit(data, 0)
    said = " ".join(str(warning.message) for warning in caught)
    assert "'city 2' (it has no events)" in said and "3 groups say little" in said


def meta_analysis(estimates, covariances):
    return meta_regression(estimates, covariances, np.ones((len(estimates), 1)))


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
    ours = np.r_[
        pooled.coefficients.mean, pooled.coefficients.covariance.ravel(), pooled.between.ravel()
    ]
    np.testing.assert_allclose(ours, expected, atol=1e-4)
    assert pooled.heterogeneity().i_squared == pytest.approx(max(0, 1 - 42 / q))


@given(st.integers(0, 1000), st.integers(2, 12), st.integers(1, 4), st.sampled_from([1e-6, 1e6]))
def test_the_pooled_mean_follows_a_change_of_units(seed, groups, size, unit):
    _, y, within = studies(np.random.default_rng(seed), groups, size, 0.5)
    first, second = meta_analysis(y, within), meta_analysis(unit * y, unit**2 * within)
    np.testing.assert_allclose(second.coefficients.mean / unit, first.coefficients.mean, atol=1e-4)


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
