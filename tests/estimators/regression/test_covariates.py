"""The covariates' columns: their normal equations, their aliases and their solver."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dgps import Covariate, Dataset, Exposure, Family
from estimators import get_estimator
from estimators.regression import glm
from estimators.regression.covariate_fit import fit_covariates
from estimators.regression.covariates import Adjustment
from estimators.regression.fast_gram import FastMoments
from estimators.regression.gram import Gram, moments
from tests.support import DEFAULTS, fit_effects, quick

N = 700
DAY = np.arange(N) % 7
WEEKDAY = Covariate(DAY, "categorical", levels=("Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"))
Z = np.random.default_rng(1).normal(size=N)


def series(**covariates):
    rng = np.random.default_rng(0)
    x = Exposure.from_series(rng.normal(20, 5, N + 3), range(4))
    outcome = rng.poisson(30 * np.exp(0.04 * (x.history.mean(axis=1) - 20)))
    return Dataset(outcome, {"x": x}, "quasipoisson", covariates)


@given(st.integers(0, 1000), st.integers(0, 6), st.integers(1, 4), st.booleans())
def test_eliminating_a_factor_changes_no_result(seed, levels, others, compiled):
    rng = np.random.default_rng(seed)
    indicators = np.arange(40)[:, None] % (levels + 1) == np.arange(levels)
    design = np.column_stack([np.ones(40), indicators, rng.normal(size=(40, others))])
    weights, penalty = rng.uniform(0.1, 3, 40), rng.uniform(0, 1, design.shape[1])
    matrix, wide = sparse.csr_array(design), slice(1, 1 + levels)
    blocks = FastMoments(matrix, wide)(weights) if compiled else moments(matrix, wide, weights)
    gram = Gram(blocks, wide, penalty)
    inverse = np.linalg.inv(design.T * weights @ design + np.diag(penalty))
    right = rng.normal(size=(len(inverse), 3))
    np.testing.assert_allclose(gram.solve(right), inverse @ right, atol=1e-10)
    np.testing.assert_allclose(gram.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-10)
    variances = gram.variances(sparse.csr_array(right.T))
    np.testing.assert_allclose(variances, np.diag(right.T @ inverse @ right))


@pytest.mark.parametrize("family", [k for k in Family if k != Family.CONDITIONAL_LOGISTIC])
def test_the_solver_finds_the_maximum_likelihood_from_far_away(family):
    rng = np.random.default_rng(0)
    offset = rng.normal(0, 1, N)
    mean = family.mean(offset + 2 * Z + (DAY == 3))
    outcome = rng.poisson(20 * mean) if family.counts else rng.normal(mean)
    outcome = rng.random(N) < mean if family is Family.BERNOULLI else outcome
    data = replace(
        series(z=Covariate(Z), day=WEEKDAY), outcome=outcome, family=family, offset=offset
    )
    adjustment = Adjustment(data)
    solver, rest = fit_covariates(adjustment, data.outcome, offset, family)
    expected = glm.GLM(data, adjustment, np.empty((N, 0)))
    np.testing.assert_allclose((rest + solver.values)[0], expected.predictor, atol=1e-5)
    assert solver.converged


def test_the_variance_of_many_small_clusters_is_recovered():
    rng, cluster = np.random.default_rng(0), np.arange(4000) // 4
    outcome = rng.normal(0, 2, 1000)[cluster] + rng.normal(0, 3, 4000)
    x = {"x": Exposure.from_series(np.zeros(4000), range(1))}
    data = Dataset(outcome, x, "gaussian", {"c": Covariate(cluster, "cluster")})
    solver, rest = fit_covariates(Adjustment(data, True), outcome, data.offsets, data.family)
    groups = outcome.reshape(-1, 4)
    within = groups.var(axis=1, ddof=1).mean()
    assert solver.dispersion(rest) == pytest.approx(within, rel=0.01)
    between = groups.mean(axis=1).var() - within / 4
    assert solver.cluster_sd["c"] ** 2 == pytest.approx(between, rel=0.02)


REDUNDANT = [
    (
        {"weekend": Covariate(DAY > 4), "day": WEEKDAY},
        "day",
        "The level 'Su' of 'day' is dropped, as aliased with 'weekend'.",
    ),
    (
        {"day": WEEKDAY, "z": Covariate(Z), "weekend": Covariate(DAY > 4, "categorical")},
        "day z",
        "The covariate 'weekend' is dropped, as aliased with 'day'.",
    ),
    (
        {"z": Covariate(Z), "d": Covariate(DAY), "sum": Covariate(1e6 + 1e3 * Z - DAY)},
        "z d",
        "The covariate 'sum' is dropped, as aliased with 'z', 'd'.",
    ),
    (
        {"z": Covariate(Z), "bend": Covariate(Z, "smooth")},
        "bend",
        "1 of the 3 columns of 'bend' is dropped, as aliased with 'z'.",
    ),
    ({"flat": Covariate(0 * Z, "smooth")}, "", "The covariate 'flat' is dropped: it is constant."),
]


def assert_as_without_the_redundancy(fit, estimator, covariates, needed, note):
    effects, record = fit(estimator, series(**covariates))
    expected, _ = fit(estimator, series(**{k: covariates[k] for k in needed.split()}))
    assert record["aliased"] == [note]
    inside = slice(15, 26)
    actual, expected = effects["x"].cumulative, expected["x"].cumulative
    tolerance = 0.05 if type(estimator).__name__ in ("DLNAM", "TDLNM") else 1e-4
    np.testing.assert_allclose(actual.value[inside], expected.value[inside], atol=tolerance)


@pytest.mark.parametrize("name", DEFAULTS)
@pytest.mark.parametrize(("covariates", "needed", "note"), REDUNDANT)
def test_aliased_columns_are_dropped_and_named(name, covariates, needed, note):
    assert_as_without_the_redundancy(fit_effects, quick(name), covariates, needed, note)


@pytest.mark.r
@pytest.mark.parametrize("name", ["dlnm-qbic", "pdlnm"])
@pytest.mark.parametrize(("covariates", "needed", "note"), REDUNDANT)
def test_the_r_engine_drops_them_too(name, covariates, needed, note, in_r):
    small = {"value_df": 4} if name == "pdlnm" else {"max_df": 2}
    estimator = get_estimator(name, engine="r", **small)
    assert_as_without_the_redundancy(
        lambda *args: in_r(fit_effects, *args), estimator, covariates, needed, note
    )


@pytest.mark.parametrize("name", DEFAULTS)
def test_only_what_hides_the_exposures_effect_is_refused(name):
    data, estimator = series(), get_estimator(name)
    x = data.exposures["x"]
    for values in (x.history[:, 0], 32 + 1.8 * x.history.mean(axis=1), x.history[:, 2] + Z):
        reason = estimator.refusal(series(day=WEEKDAY, z=Covariate(Z), copy=Covariate(values)))
        assert "the effect of 'x' cannot be told apart" in reason
        assert "'copy'" in reason and "'day'" not in reason
    twice = replace(data, exposures={"x": x, "again": replace(x, series=2 * x.series)})
    assert "'x' cannot be told apart from that of 'again'" in estimator.refusal(twice)
    for values in (x.history[:, 0] > 28, x.history[:, 0] - x.history[:, 1], x.history[:, 0] + Z):
        assert estimator.refusal(series(other=Covariate(values))) is None


def test_clusters_that_share_their_exposure_hide_its_effect_only_as_fixed_effects():
    data, cluster = series(), np.arange(N) // 7
    shared = Exposure.from_history(data.exposures["x"].history[cluster], range(4))
    data = replace(data, exposures={"x": shared}, covariates={"c": Covariate(cluster, "cluster")})
    assert "that of 'c'" in get_estimator("pdlnm").refusal(data)
    assert get_estimator("dlnam").refusal(data) is None


@pytest.mark.parametrize("name", DEFAULTS)
@pytest.mark.parametrize("empty", [0, 3])
def test_a_level_with_no_events(name, empty):
    data = series(day=WEEKDAY)
    effects, _ = fit_effects(quick(name), replace(data, outcome=data.outcome * (empty != DAY)))
    assert np.ptp(effects["x"].cumulative.value[[15, 25]]) == pytest.approx(0.4, abs=0.1)


def test_dlnam_states_its_limit_on_columns():
    data = series(**{k: Covariate(np.arange(N), "cluster") for k in "abcdef"})
    assert "3,495 columns beside the largest factor" in get_estimator("dlnam").refusal(data)
