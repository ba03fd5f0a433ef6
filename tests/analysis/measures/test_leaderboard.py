from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis.measures.leaderboard import KEY, RATES, leaderboard

DGPS, NAMES = ["a", "b", "c"], ["first", "second", "new"]
SIZES = {"first": [1, 1, 4], "second": [2, 3, 1], "new": [1.5, 1.5, 30]}


def toy_scores(rng, replicates=20, sizes=SIZES):
    rows = pd.DataFrame(product(DGPS, NAMES, range(replicates)), columns=KEY)
    shared = rng.gamma(4, 0.25, (3, 1, replicates)) * rng.gamma(8, 1 / 8, (3, 3, replicates))
    mse = shared * np.transpose([sizes[name] for name in NAMES])[..., None] ** 2
    rates = dict.fromkeys(RATES, 0.9)
    seconds = rows.estimator.map({"first": 2.0, "second": 1.0, "new": 8.0})
    return rows.assign(
        mse=mse.ravel(), interval_score=np.sqrt(mse.ravel()), seconds=seconds, **rates
    )


def ranked(rows, replicates=20):
    return leaderboard(rows, NAMES, NAMES[:2], DGPS, range(replicates), "first").table.set_index(
        "estimator"
    )


def test_the_columns_are_those_of_the_definition():
    rows = toy_scores(np.random.default_rng(0))
    means = (
        rows.groupby(["estimator", "dgp"])[["mse", "interval_score"]].mean().unstack().loc[NAMES]
    )
    ratios, table = np.sqrt(means.mse / means.mse.min()), ranked(rows).loc[NAMES]
    np.testing.assert_allclose(table.relative_rmse, ratios.prod(axis=1) ** (1 / 3))
    np.testing.assert_allclose(table.worst_ratio, ratios.max(axis=1))
    scores = means.interval_score / means.interval_score.min()
    np.testing.assert_allclose(table.interval_score, scores.prod(axis=1) ** (1 / 3))
    assert list(table.worst_scenario) == ["c", "b", "c"] and list(table["rank"]) == [1, 2, 3]
    np.testing.assert_allclose(table.relative_time, [1, 0.5, 4])


def test_the_mcse_is_the_spread_over_repeated_studies():
    rng = np.random.default_rng(0)
    repeats = pd.DataFrame(ranked(toy_scores(rng)).loc["new"] for _ in range(120))
    assert repeats.relative_rmse_mcse.mean() == pytest.approx(repeats.relative_rmse.std(), rel=0.15)


def without_its_worst(rows, dgp, count):
    worst = rows[(rows.dgp == dgp) & (rows.estimator == "new")].nlargest(count, "mse").index
    return rows.drop(worst)


@given(st.sampled_from(DGPS), st.integers(1, 20))
def test_the_leader_ranks_last_once_it_leaves_out_a_fit(dgp, count):
    rows = toy_scores(np.random.default_rng(count), sizes=SIZES | {"new": [0.5, 0.5, 0.5]})
    whole, partial = (ranked(k).loc["new"] for k in (rows, without_its_worst(rows, dgp, count)))
    assert (whole["rank"], partial["rank"], partial.failures) == (1, 3, count)
    assert partial.relative_rmse >= whole.relative_rmse


@given(st.sampled_from(DGPS), st.integers(1, 20), st.sampled_from([0.5, 1.5, 30]))
def test_a_missing_fit_is_charged_the_worst_of_three_errors(dgp, count, size):
    rows = toy_scores(np.random.default_rng(count), sizes=SIZES | {"new": [0.9, 0.9, size]})
    kept = without_its_worst(rows, dgp, count)
    means, here = kept.groupby(["dgp", "estimator"]).mse.mean().unstack(), kept[kept.dgp == dgp]
    at_its_worst_ratio = means.loc[dgp].min() * (means.new / means.min(axis=1)).max()
    its_own_worst = max([0, *here.mse[here.estimator == "new"]])
    charged = rows.copy()
    for index in rows.index.difference(kept.index):
        on_that_dataset = here.mse[here.replicate == rows.replicate[index]].max()
        charged.loc[index, "mse"] = max(on_that_dataset, its_own_worst, at_its_worst_ratio)
    expected = ranked(charged).relative_rmse["new"]
    assert ranked(kept).relative_rmse["new"] == pytest.approx(expected)


def test_a_poor_method_is_not_flattered_by_the_scenarios_that_it_skips():
    rows = toy_scores(np.random.default_rng(0), sizes=SIZES | {"new": [20, 20, 20]})
    skipping = ranked(rows[(rows.dgp == "a") | (rows.estimator != "new")]).loc["new"]
    assert skipping.relative_rmse == pytest.approx(20, rel=0.15)


def test_finding_nothing_everywhere_does_not_win_by_the_null_scenario():
    table = ranked(toy_scores(np.random.default_rng(0), sizes=SIZES | {"new": [10, 10, 0]}))
    assert table.loc["new", "rank"] == 3 and np.isfinite(table.relative_rmse).all()


def test_a_method_without_intervals_has_no_interval_score():
    rows = toy_scores(np.random.default_rng(0))
    rows.loc[rows.estimator == "new", ["interval_score", *RATES]] = np.nan
    table = ranked(rows)
    assert table.loc["new", ["coverage", "interval_score"]].isna().all()
    assert table.loc["new", "failures"] == 0 and table.interval_score.count() == 2
