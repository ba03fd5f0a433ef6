import numpy as np
import pytest
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from analysis.measures.residuals import ResidualSeries, partial_autocorrelation


def gaussian(residuals, groups=None, times=None):
    n = len(residuals)
    groups = np.zeros(n, np.intp) if groups is None else groups
    times = np.arange(float(n)) if times is None else times
    return ResidualSeries(residuals, np.zeros(n), np.ones(n), groups, times, False)


def noise(n, correlation=0.0, seed=0):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=n))


def test_partial_autocorrelations_solve_the_yule_walker_equations():
    correlations, _ = gaussian(noise(500, 0.6)).autocorrelation()
    full = np.r_[1, correlations]
    expected = [solve_toeplitz(full[:k], full[1 : k + 1])[-1] for k in range(1, 31)]
    np.testing.assert_allclose(partial_autocorrelation(correlations), expected, atol=1e-12)
    assert partial_autocorrelation(np.array([0.9, -0.9, 0.0])).tolist() == [0.9]


def test_pairs_follow_the_times_and_stay_within_groups():
    kept = np.flatnonzero(np.random.default_rng(1).random(600) < 0.7)
    residuals, groups = noise(600, 0.5)[kept], kept // 200
    correlations, pairs = gaussian(residuals, groups, kept.astype(float)).autocorrelation()
    for lag in (1, 2, 30):
        paired = (kept[:, None] - kept == lag) & (groups[:, None] == groups)
        products = np.outer(residuals, residuals)[paired]
        assert pairs[lag - 1] == len(products)
        assert correlations[lag - 1] == pytest.approx(products.mean() / np.mean(residuals**2))


@pytest.mark.parametrize(
    ("n", "correlation", "expected"),
    [(2000, 0.15, True), (2000, 0, False), (2000, -0.3, False), (400_000, 0.015, False)],
)
def test_only_a_positive_correlation_that_matters_counts(n, correlation, expected):
    assert gaussian(noise(n, correlation)).serial_correlation()[0] is expected


def test_one_correlated_group_is_found_among_many():
    residuals, groups = noise(40_000), np.arange(40_000) // 400
    residuals[groups == 7] = noise(400, 0.5)
    overall, correlated = gaussian(residuals, groups).serial_correlation()
    assert not overall and correlated.tolist() == [7]


def test_outbreaks_have_their_own_ends_and_come_largest_first():
    residuals = noise(3000)
    residuals[100:111] += 7
    residuals[2000:2045] += 9
    residuals[1000:1010] -= 9
    runs = [outbreak[:2] for outbreak in gaussian(residuals).outbreaks()]
    assert runs == [(2000, 2045), (100, 111)]


def test_an_outbreak_ends_with_its_group():
    residuals = noise(2000)
    residuals[990:1005] += 9
    runs = [outbreak[:2] for outbreak in gaussian(residuals, np.arange(2000) // 1000).outbreaks()]
    assert runs == [(990, 1000), (1000, 1005)]


def test_a_rare_event_is_no_outbreak_but_a_cluster_is():
    mean = np.full(5000, 0.01)
    counts = np.random.default_rng(0).poisson(mean).astype(float)
    place = (np.zeros(5000, np.intp), np.arange(5000.0), True)
    assert ResidualSeries(counts, mean, mean, *place).pearson.max() > 9
    assert ResidualSeries(counts, mean, mean, *place).outbreaks() == []
    counts[300:305] = 3
    assert [run[:2] for run in ResidualSeries(counts, mean, mean, *place).outbreaks()] == [
        (300, 305)
    ]


def test_a_long_series_needs_more_evidence_of_an_outbreak():
    residuals = noise(200_000)
    residuals[500] = 5.3
    assert [run[:2] for run in gaussian(residuals[:3000]).outbreaks()] == [(500, 501)]
    assert gaussian(residuals).outbreaks() == []
