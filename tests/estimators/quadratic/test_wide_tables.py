"""Tables with a tail of further lags, and on a log scale."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgps import Dataset, Exposure
from dgps.subsets import take_rows
from estimators.quadratic.skew import LogScale
from estimators.quadratic.tables import Table
from estimators.quadratic.tail import with_tail


def series(n=2000, lags=range(5)):
    """Each day's exposure is its number."""
    x = Exposure.from_series(np.arange(n + lags[-1]), lags)
    return Dataset(np.ones(n), {"x": x})


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 3), st.integers(4, 20), st.integers(1, 300), st.booleans())
def test_a_tail_holds_the_series_earlier_values_whatever_the_gaps_and_order(
    first, count, gap, shuffle
):
    data, rng = series(lags=range(first, first + count)), np.random.default_rng(gap)
    rows = np.delete(np.arange(data.n), np.arange(700, 700 + gap))
    data = take_rows(data, rng.permutation(rows) if shuffle else rows)
    x, longer = data.exposures["x"], with_tail(data.exposures["x"], data.times)
    assert longer.lags == range(first, first + 2 * count)
    np.testing.assert_array_equal(longer.history[:, :count], x.history)
    wanted, known = x.history[:, :1] - np.arange(2 * count), np.unique(x.history)
    np.testing.assert_array_equal(longer.history, known[np.searchsorted(known, wanted)])


def test_rows_that_are_not_one_series_have_no_tail():
    own = Exposure.from_history(np.random.default_rng(0).normal(size=(500, 5)), range(5))
    assert with_tail(own, None) is None and with_tail(own, np.arange(500.0)) is None
    spells = take_rows(series(), np.flatnonzero(np.arange(2000) % 40 < 10))
    assert with_tail(spells.exposures["x"], spells.times) is None
    for lags in (range(3), range(200)):
        data = series(lags=lags)
        assert with_tail(data.exposures["x"], data.times) is None


def test_the_tail_is_fitted_and_not_reported():
    data = series()
    table = Table.for_each(data)["x"].with_tail(data.times)
    only_tail = np.outer(table.knots, np.arange(table.shape[1]) >= 5).ravel()
    assert np.ptp(table.effect(only_tail)) > 1000 and not table.curves(only_tail[None]).any()


def test_only_a_skewed_exposure_gets_a_log_scale():
    z = np.random.default_rng(0).normal(size=3000)
    assert LogScale.of(z) is None and LogScale.of(1.0 * (z > 2)) is None
    assert LogScale.of(np.exp(z)).origin == 0
    assert LogScale.of(np.exp(z) - 7).origin == pytest.approx(-7, abs=0.1)
    assert LogScale.of(np.maximum(z, 0) ** 2).origin < 0


def test_a_table_on_it_follows_a_logarithm_and_a_line_and_goes_on_straight():
    x = np.exp(np.random.default_rng(0).normal(2.5, 1.5, 1500))
    data = Dataset(np.ones(1500), {"x": Exposure.from_series(x, range(1))})
    table = Table.for_each(data)["x"].on_log_scale_if_skewed()
    inner = np.percentile(x, np.arange(1, 100))
    np.testing.assert_allclose(table.value(inner) @ np.log(table.knots), np.log(inner), atol=1e-9)
    # A line is a spline in the logarithm only nearly.
    np.testing.assert_allclose(table.value(inner) @ table.knots, inner, rtol=3e-3)
    below = table.value(np.array([-2.0, -1.0, 0.0])) @ np.log(table.knots)
    assert below[0] - 2 * below[1] + below[2] == pytest.approx(0, abs=1e-9)
