from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgps import Covariate, Dataset, Exposure, InputError
from dgps.dataset import used_values
from dgps.subsets import as_one_group, group_rows, of_outcome, take_rows
from estimators import Estimator, get_estimator
from estimators.composition.groups_and_outcomes import Divided
from tests.support import simulated

GRID = np.array([2.0, 10.0, 24.0])
CITIES = simulated("multi-city", groups=3, n=400, max_lag=3, seasonal=True)
CAUSES = simulated("multi-outcome", n=400, max_lag=3)


def curve(fitted):
    return fitted.effects("x", GRID, 20.0).cumulative


@given(st.lists(st.integers(0, CITIES.n - 1), min_size=1, max_size=60))
def test_rows_keep_their_histories_and_the_series_keeps_nothing_else(rows):
    subset = take_rows(CITIES, np.array(rows))
    np.testing.assert_array_equal(
        subset.exposures["x"].history, CITIES.exposures["x"].history[rows]
    )
    np.testing.assert_array_equal(subset.exposures["x"].series, used_values(subset.exposures["x"]))
    assert [subset.groups.levels[k] for k in subset.groups.codes] == [
        f"city {r // 400 + 1}" for r in rows
    ]


def test_a_group_with_half_the_time_gets_half_the_trend():
    assert CITIES.covariates["time"].df == 8
    assert as_one_group(CITIES, np.arange(200)).covariates["time"].df == 4


def test_separate_groups_get_their_own_fits_and_the_overall_effect_is_their_mean():
    fitted = get_estimator("dlnm", fit_groups="separate").fit(CITIES, 0)
    by_city = [
        curve(get_estimator("dlnm").fit(as_one_group(CITIES, r), 0))
        for r in group_rows(CITIES).values()
    ]
    np.testing.assert_array_equal(curve(fitted.of_group("city 2")).value, by_city[1].value)
    np.testing.assert_allclose(curve(fitted).value, np.mean([c.value for c in by_city], axis=0))
    np.testing.assert_allclose(
        curve(fitted).se, np.linalg.norm([c.se for c in by_city], axis=0) / 3
    )
    draws = fitted.curve_draws("x", GRID, 20.0, 3000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.std(axis=0), curve(fitted).se, rtol=0.06)


@pytest.mark.parametrize(
    ("how", "has_levels"), [("auto", True), ("pooled", True), ("merged", False)]
)
def test_pooled_groups_have_intercepts_of_their_own_and_merged_ones_do_not(how, has_levels):
    covariates = CITIES.covariates | ({"city": CITIES.groups} if has_levels else {})
    expected = get_estimator("dlnm").fit(replace(CITIES, groups=None, covariates=covariates), 0)
    fitted = get_estimator("dlnm", fit_groups=how).fit(CITIES, 0)
    np.testing.assert_array_equal(curve(fitted).value, curve(expected).value)
    assert fitted.of_group("city 1") is None


def test_each_outcome_is_fitted_on_its_own_rows_in_each_group():
    outcome = np.c_[CITIES.outcome, np.where(np.arange(CITIES.n) % 4, CITIES.outcome, np.nan)]
    both = replace(CITIES, outcome=outcome, outcomes=("all", "gappy"), adjust={"x": ()})
    fitted = Divided.of(get_estimator("two-stage")).fit(both, 0)
    expected = get_estimator("two-stage").fit(
        take_rows(CITIES, np.flatnonzero(np.arange(CITIES.n) % 4)), 0
    )
    city = fitted.of_outcome("gappy").of_group("city 3")
    np.testing.assert_array_equal(curve(city).value, curve(expected.of_group("city 3")).value)


class Plain(Estimator):
    def fit(self, data, seed):
        assert data.groups is None and data.outcomes is None and data.outcome.ndim == 1
        if data.outcome.mean() < 4:
            raise ZeroDivisionError("too rare")


def test_a_method_that_declares_nothing_sees_neither_and_its_errors_name_the_piece():
    Divided.of(Plain()).fit(CITIES, 0)
    with pytest.raises(ZeroDivisionError, match=r"^outcome 'rare 2': too rare$"):
        Divided.of(Plain()).fit(CAUSES, 0)


def test_a_refusal_names_the_group():
    why = get_estimator("dlnm", fit_groups="separate").refusal(take_rows(CITIES, np.arange(815)))
    assert why.startswith("in the group 'city 3', 15 rows are too few")


@pytest.mark.parametrize("name", ["dlnm", "pdlnm", "dlnam", "tdlnm"])
def test_a_single_outcome_method_called_directly_on_several_says_what_to_do(name):
    with pytest.raises(InputError, match="fit_outcomes = 'separate'"):
        get_estimator(name).fit(CAUSES, 0)
    assert of_outcome(CAUSES, "rare 1").outcome.ndim == 1


X = {"x": Exposure.from_series(np.arange(4.0), range(1))}


@pytest.mark.parametrize(
    ("given", "why"),
    [
        ({"groups": [1, 2, 3]}, "'groups' has 3 rows"),
        ({"groups": [1, 2, np.nan, 1]}, "none missing"),
        ({"groups": ["a", None, "b", "b"]}, "none missing"),
        ({"groups": ["a", "", "b", "b"]}, "not empty"),
        ({"strata": Covariate([0, 1, 2, 3])}, "got a linear one"),
        ({"outcome": np.ones((4, 2))}, "one-dimensional"),
        ({"outcome": np.ones((4, 2)), "outcomes": ["a", "a"]}, "names that differ"),
        ({"outcome": np.ones((4, 2)), "outcomes": ["a"]}, r"\(rows, 1\)"),
        ({"outcome": [[1, np.nan]] * 4, "outcomes": ["a", "b"]}, "'b' is missing in every row"),
        ({"outcome": [[1, 0.5]] * 4, "outcomes": ["a", "b"]}, "position 0 of 'b' is 0.5"),
    ],
)
def test_bad_groups_and_outcomes_are_named(given, why):
    with pytest.raises(InputError, match=why):
        Dataset(**{"outcome": np.ones(4), "exposures": X} | given)
