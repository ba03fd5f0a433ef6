"""Our B-splines against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from estimators.splines.b_splines import BSplines
from estimators.splines.bases import p_spline, quantile_spline


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(0, 6), st.integers(0, 2))
def test_values_and_derivatives_within_and_beyond_the_knots(seed, degree, inner, derivative):
    rng, derivative = np.random.default_rng(seed), min(derivative, degree)
    knots = np.r_[[0.0] * (degree + 1), np.sort(rng.integers(1, 9, inner)), [9.0] * (degree + 1)]
    values = np.r_[rng.uniform(-2, 11, 30), knots]
    expected = BSpline(knots, np.eye(len(knots) - degree - 1), degree)(values, nu=derivative)
    splines = BSplines.at(values, knots, degree, derivative)
    np.testing.assert_allclose(splines.dense(), expected, atol=1e-11)
    np.testing.assert_array_equal(splines.sparse().toarray(), splines.dense())


def test_p_splines_decay_to_zero_beyond_their_range():
    values, knots = np.linspace(-20, 30, 201), -0.01 + 10.02 / 3 * np.arange(-3, 7)
    expected = [BSpline.basis_element(knots[k : k + 5], False)(values) for k in range(6)]
    np.testing.assert_allclose(p_spline(0, 10, 6)(values), np.nan_to_num(expected).T, atol=1e-14)


def test_a_trends_sparse_columns_are_its_dense_ones_and_few_to_a_row():
    spline, days = quantile_spline(np.arange(3000.0), 80), np.arange(-50.0, 3050.0)
    np.testing.assert_allclose(spline.sparse(days).toarray(), spline(days), atol=1e-14)
    assert spline.sparse(days).nnz < 4.2 * len(days)
