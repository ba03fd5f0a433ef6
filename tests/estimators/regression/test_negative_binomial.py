"""The negative binomial: against SciPy and mgcv, and in each estimator."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from dgps import Covariate, Dataset, Exposure, Family
from dgps.scenarios.outcomes import draw
from estimators import get_estimator
from estimators.composition.groups_and_outcomes import Divided
from estimators.pdlnm.native import term
from estimators.regression.working import log_likelihood
from tests.support import NOISE_TAKERS, in_rscript, quick

LINE = {"value_basis": "linear", "lag_log_knots": 0}


def counts(seed=0, n=1500, size=2.0, sd=0.0, wave=0.0):
    """The effect rises by 0.6 from 15 to 25, and the offset makes the means differ 400-fold."""
    rng = np.random.default_rng(seed)
    x = Exposure.from_series(20 + signal.lfilter([3], [1, -0.6], rng.normal(size=n + 5)), range(6))
    z, offset = rng.normal(size=n), rng.uniform(0, 6, n)
    u = signal.lfilter([1], [1, -0.9], rng.normal(size=n))
    effect = 0.06 * (x.history.mean(axis=1) - 20)
    effect += wave * np.sin(x.history / 3) @ np.array([0.2, 1, 0.8, 0.1, 0, 0])
    outcome = draw("negative-binomial", offset + 0.3 * z + effect + sd * u / u.std(), 1 / size, rng)
    return Dataset(outcome, {"x": x}, "negative-binomial", {"z": Covariate(z)}, offset)


def rise(fitted):
    curve = fitted.effects("x", np.array([25.0]), 15.0).cumulative
    return curve.value[0], curve.se[0]


@given(st.floats(-4, 9), st.floats(-3, 6))
def test_the_likelihood_is_scipys_and_the_derivatives_are_its_own(log_size, eta):
    family = Family.NEGATIVE_BINOMIAL.with_size(size := np.exp(log_size))
    data = replace(counts(n=30), family=pickle.loads(pickle.dumps(family)))
    y, mean, at = data.outcome, np.full(30, np.exp(eta)), eta + np.array([[-1e-4], [1e-4]])
    distribution = stats.nbinom(size, size / (size + mean))
    deviance = family.deviance(y, np.log(mean))
    assert log_likelihood(data, deviance) == pytest.approx(distribution.logpmf(y).sum())
    np.testing.assert_allclose(family.variance(mean), distribution.var())
    for values, slope in (
        (family.loss(y, at), -family.score(y, mean)),
        (-family.score(y, np.exp(at)), family.curvature(y, mean)),
        (family.curvature(y, np.exp(at)), family.curvature_slope(y, mean)),
    ):
        np.testing.assert_allclose(np.diff(values, axis=0)[0] / 2e-4, slope, 1e-5, 1e-5)
    np.testing.assert_allclose(family.weights(mean), family.curvature(mean, mean))


@pytest.mark.parametrize("name", ["dlnm", "pdlnm"])
def test_it_agrees_with_mgcv(name, tmp_path):
    data = counts(n=900, wave=0.4)
    fitted = get_estimator(name, **({"value_df": 5, "lag_df": 5} if name == "pdlnm" else {}))
    fitted, x = fitted.fit(data, 0), data.exposures["x"]
    rows = pd.DataFrame(fitted.bases["x"].design(x))
    penalties = term(x, 5, 5, 0.0).penalties[:2] if name == "pdlnm" else []
    code = """
    X <- as.matrix(rows[grep("^X", names(rows))])
    S <- lapply(penalties[-1], diag)
    m <- mgcv::gam(y ~ X + z + offset(o), mgcv::nb(), rows, paraPen = if (length(S)) list(X = S),
                   method = if (length(S)) "REML" else "ML", control = list(epsilon = 1e-10))
    k <- 1 + seq_len(ncol(X))
    result <- list(m$family$getTheta(TRUE), coef(m)[k], sqrt(diag(m$Vp))[k])
    """
    expected = in_rscript(
        code,
        tmp_path,
        "mgcv",
        rows=rows.assign(y=data.outcome, z=data.covariates["z"].values, o=data.offset),
        penalties=pd.DataFrame(np.c_[np.ones(rows.shape[1]), *map(np.diag, penalties)]),
    )
    beta, se = np.split(np.array(expected[1:]), 2)
    assert fitted.diagnostics()["size"] == pytest.approx(expected[0], rel=1e-4)
    np.testing.assert_allclose(fitted.posterior.mean, beta, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(np.sqrt(fitted.posterior.covariance.diagonal()), se, rtol=1e-4)


@pytest.mark.parametrize("noise", ["independent", "serial"])
@pytest.mark.parametrize("name", NOISE_TAKERS)
def test_every_estimator_finds_the_size_and_agrees_with_the_true_model(name, noise):
    data = counts(1, 3000, sd=0.4 * (noise == "serial"))
    expected, se = rise(get_estimator("dlnm", **LINE, noise=noise).fit(data, 0))
    value, its_se = rise(fitted := quick(name, noise=noise).fit(data, 0))
    assert abs(expected - 0.6) < 2.5 * se
    assert abs(value - expected) < 1.5 * se and 0.8 * se < its_se < 2 * se
    assert fitted.diagnostics()["size"] == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(("noise", "sd"), [("independent", 0.0), ("serial", 0.5)])
def test_its_intervals_hold(noise, sd):
    estimator = get_estimator("dlnm", **LINE, noise=noise)
    value, se = np.transpose([rise(estimator.fit(counts(k, 500, sd=sd), 0)) for k in range(40)])
    assert 0.75 < np.sqrt(np.mean(((value - 0.6) / se) ** 2)) < 1.33


def test_poisson_counts_get_the_poisson_fit():
    data = counts(size=1e9)
    value, se = rise(get_estimator("dlnm").fit(data, 0))
    expected = rise(get_estimator("dlnm").fit(replace(data, family="poisson"), 0))
    assert abs(value - expected[0]) < 0.2 * se and se == pytest.approx(expected[1], rel=0.1)


@pytest.mark.filterwarnings("ignore:the fit to the")
@pytest.mark.parametrize("name", ["two-stage", "dlnam-hierarchical"])
def test_each_group_has_a_size_of_its_own(name):
    steady, wild = counts(size=5), counts(size=1)
    groups = np.arange(1500) // 500
    data = replace(wild, outcome=np.where(groups == 1, wild.outcome, steady.outcome), groups=groups)
    sizes = quick(name).fit(data, 0).diagnostics()["size"]
    assert list(sizes.values()) == pytest.approx([5, 1, 5], rel=0.3)


@pytest.mark.parametrize(
    ("name", "settings", "change", "why"),
    [
        ("dlnm", {}, {"strata": np.arange(1500) // 4}, "needs 6 rows for each stratum"),
        ("stacked", {}, {"strata": np.arange(1500) // 4}, "use quasipoisson"),
        ("pdlnm", {"engine": "r"}, {}, "negative-binomial outcome; use the native engine"),
        ("tdlnm", {"log1p": True}, {}, "a negative-binomial outcome"),
        ("dlnm-mixed", {}, {}, "a negative-binomial outcome"),
    ],
)
def test_what_cannot_have_it_is_refused(name, settings, change, why):
    assert why in Divided.of(get_estimator(name, **settings)).refusal(replace(counts(), **change))
