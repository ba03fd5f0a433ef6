"""The ranks' intervals, against many small suites that are drawn from a population of scenarios."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analysis.measures.ranks import differences, ranks
from harness.storage.references import Suite


def coverage_and_width(population, size, rng, suites=400):
    """Of each method's interval. The true ranks are those over the whole `population`."""
    true, whole = stats.rankdata(population.mean(axis=0)), np.zeros(population.shape[1], bool)
    found = [ranks(rng.choice(population, size), whole) for _ in range(suites)]
    low, high = (np.array([columns[key] for columns in found]) for key in ("rank_low", "rank_high"))
    return ((low <= true) & (true <= high)).mean(axis=0), (high - low).mean()


@pytest.mark.parametrize("gap", [0.001, 0.1, 0.5])
def test_an_interval_holds_the_true_rank_in_small_suites(gap):
    rng = np.random.default_rng(0)
    noise = 0.3 * rng.standard_t(5, (20_000, 6)) + rng.normal(size=(20_000, 1))
    population = gap * np.arange(6) + noise - noise.mean(axis=0)
    (few, wide), (many, narrow) = (coverage_and_width(population, size, rng) for size in (6, 24))
    # 0.95 less two Monte Carlo standard errors.
    assert min(*few, *many) >= 0.928
    assert gap < 0.1 or narrow < 0.8 * wide
    assert gap < 0.5 or narrow < 0.1


def test_so_it_does_in_suites_drawn_from_the_references_own_scenarios():
    scores = Suite.numbered(2).references().scores.dropna(subset="power")
    population = np.log(scores.groupby(["dgp", "estimator"]).mse.mean().unstack().to_numpy()) / 2
    coverage, _ = coverage_and_width(population, len(population), np.random.default_rng(0))
    assert coverage.min() >= 0.928


def test_two_methods_are_separated_by_the_paired_t_test():
    rng = np.random.default_rng(0)
    for losses in rng.normal([0, 0.8], 1, (60, 7, 2)):
        found, test = differences(losses), stats.ttest_rel(*losses.T)
        assert found.separated[0, 1] == (test.pvalue < 0.05)
        assert found.mean[0, 1] + found.reach[0, 1] == pytest.approx(
            test.confidence_interval().high
        )


def test_methods_that_cannot_be_separated_are_tied():
    wobble = np.array([0.1, -0.1] * 5)
    losses = np.c_[3 + wobble, 0.01 + wobble, 0 * wobble, 3.01 - wobble, 0 * wobble - 9]
    found = ranks(losses, np.array([False, False, False, False, True]))
    assert found["rank"].tolist() == [3, 2, 1, 4, 5]
    assert found["tied_rank"].tolist() == [3, 1, 1, 3, 5]
    assert found["rank_low"].tolist() == [3, 1, 1, 3, 5]
    assert found["rank_high"].tolist() == [4, 2, 2, 4, 5]


@given(st.integers(1, 12), st.integers(1, 7), st.integers(0, 1000))
def test_a_rank_lies_in_its_interval(scenarios, methods, seed):
    rng = np.random.default_rng(seed)
    found = ranks(
        rng.normal(rng.normal(size=methods), 0.5, (scenarios, methods)), rng.random(methods) < 0.3
    )
    assert sorted(found["rank"]) == list(range(1, methods + 1))
    assert (found["rank_low"] <= found["rank"]).all() and (
        found["rank"] <= found["rank_high"]
    ).all()
