"""A long trend's banded equations, against dense ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgps import Covariate
from estimators.regression import covariates
from estimators.regression.banded import BandedGram
from estimators.regression.covariates import Adjustment
from tests.support import quick, simulated

DAY = np.arange(2000)
TERMS = {"weekday": Covariate(DAY % 7, "categorical"), "time": Covariate(DAY, "trend", 170)}
DATA = replace(simulated("dgp2", n=2000, max_lag=3), covariates=TERMS)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_it_is_the_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    more = {"time": Covariate(rng.uniform(0, 99, 2000), "trend", 170), "z": Covariate(DAY % 11)}
    columns = Adjustment(replace(DATA, covariates=TERMS | more))
    weights, penalty = rng.gamma(2, 1, 2000), rng.uniform(0, 0.1, columns.width)
    gram, z = columns.gram(weights, penalty), columns.matrix.toarray()
    whole, right = z.T * weights @ z + np.diag(penalty), rng.normal(size=(columns.width, 2))
    assert isinstance(gram, BandedGram)
    assert gram.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-8)
    for given_right in (right, right[:, 0]):
        np.testing.assert_allclose(whole @ gram.solve(given_right), given_right, atol=1e-8)
    for contrasts in (columns.matrix, columns.contrasts("time", np.arange(-5.0, 105), 50.0)):
        dense = contrasts.toarray()
        expected = np.sum(dense * np.linalg.solve(whole, dense.T).T, axis=1)
        np.testing.assert_allclose(gram.variances(contrasts), expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("aliased", [False, True])
@pytest.mark.parametrize("name", ["dlnm-qbic", "pdlnm", "dlnam"])
def test_fits_and_dropped_columns_are_those_without_it(name, aliased, monkeypatch):
    data = replace(DATA, covariates={"day": Covariate(DAY)} | TERMS) if aliased else DATA

    def answers():
        fitted = quick(name).fit(data, 0)
        curve = fitted.effects("x", np.array([10.0, 30.0]), 20.0).cumulative
        trend = fitted.covariate_effect("time", np.array([100.0, 1900.0]), 900.0)
        return np.r_[curve.value, curve.se, trend.value, trend.se], Adjustment(data).notes()

    banded, notes = answers()
    monkeypatch.setattr(covariates, "FEWEST_COLUMNS", 10_000)
    dense, expected_notes = answers()
    np.testing.assert_allclose(banded, dense, atol=1e-5)
    assert notes == expected_notes and bool(notes) is aliased
