from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis.measures.fit_scores import RATES
from analysis.measures.leaderboard import Field, lag_board, leaderboard, side_board
from analysis.results import KEY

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


def field(rows, apart=()):
    return Field(rows, NAMES, NAMES[:2], DGPS, range(20), "first", apart)


def ranked(rows, apart=()):
    return leaderboard(field(rows, apart)).table.set_index("estimator")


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


@pytest.mark.slow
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


def with_detections(declared):
    """Scenario c is null. Each method declares an effect in so many of its 20 replicates."""
    rows = toy_scores(np.random.default_rng(0))
    counts = [declared[row.estimator][DGPS.index(row.dgp)] for row in rows.itertuples()]
    found = (rows.replicate < counts).astype(float)
    return rows.assign(
        power=found.where(rows.dgp != "c"), false_alarms=found.where(rows.dgp == "c")
    )


def test_a_null_counts_by_its_false_alarms_and_not_in_the_ratio():
    rows = with_detections({"first": [10, 20, 1], "second": [8, 10, 3], "new": [20, 20, 4]})
    table = ranked(rows, apart=["c"]).loc[NAMES]
    rmse = np.sqrt(rows[rows.dgp != "c"].groupby(["estimator", "dgp"]).mse.mean()).unstack()
    np.testing.assert_allclose(
        table.relative_rmse, np.sqrt((rmse / rmse.min()).prod(axis=1))[NAMES]
    )
    np.testing.assert_allclose(table.false_alarms, [0.05, 0.15, 0.2])
    # P(3 or more of 20) is 0.075, and P(4 or more) is 0.016. So "new" does not set the bar.
    assert table.holds_size.tolist() == [True, True, False]
    np.testing.assert_allclose(table.worst_power, [1, 0.5, 1])
    assert (
        ranked(rows[(rows.dgp != "c") | (rows.estimator != "first")], ["c"]).failures["first"] == 20
    )


def test_leaving_out_a_scenario_gains_neither_power_nor_size():
    rows = with_detections({"first": [20, 20, 0], "second": [20, 20, 0], "new": [4, 20, 10]})
    assert ranked(rows, ["c"]).worst_power["new"] == 0.2
    assert ranked(rows.query("dgp != 'a' or estimator != 'new'"), ["c"]).worst_power["new"] == 0
    without_null = ranked(rows.query("dgp != 'c' or estimator != 'new'"), ["c"])
    assert without_null.holds_size[NAMES].tolist() == [True, True, False]


def test_a_scenario_where_no_one_has_power_gives_no_ratio():
    rows = with_detections({"first": [3, 20, 0], "second": [0, 15, 0], "new": [1, 20, 0]})
    np.testing.assert_allclose(ranked(rows, ["c"]).worst_power[NAMES], [1, 0.75, 1])


def test_nulls_alone_give_false_alarms_and_no_ranks():
    rows = with_detections({"first": [0, 0, 1], "second": [0, 0, 2], "new": [0, 0, 4]})
    table = leaderboard(Field(rows, NAMES, NAMES[:2], ["c"], range(20), "first", ["c"])).table
    assert table.relative_rmse.isna().all() and set(table.tied_rank) == {1}
    np.testing.assert_allclose(table.false_alarms, [0.05, 0.1, 0.2])


def test_a_side_board_has_only_the_methods_and_scenarios_with_that_target():
    rows = toy_scores(np.random.default_rng(0))
    has = (rows.estimator != "new") & (rows.dgp != "a")
    rows = rows.assign(surface_mse=(1 / rows.mse).where(has), surface_coverage=0.5)
    board = side_board(field(rows), "surface").set_index("estimator")
    rmse = np.sqrt(rows[has].groupby(["estimator", "dgp"]).surface_mse.mean()).unstack()
    expected = np.sqrt((rmse / rmse.min()).prod(axis=1))
    pd.testing.assert_series_equal(board.relative_rmse, expected.sort_values(), check_names=False)
    assert set(board.coverage) == {0.5} and not board.failures.any()
    assert side_board(field(rows), "tails") is None


def test_the_lags_are_ranked_by_f1():
    rows = toy_scores(np.random.default_rng(0))
    hits, flagged = ({"first": a, "second": b, "new": 0} for a, b in ((4, 3), (12, 3)))
    rows = rows.assign(lag_hits=rows.estimator.map(hits), lags_flagged=rows.estimator.map(flagged))
    board = lag_board(field(rows.assign(lag_recall=rows.lag_hits / 4)))
    assert board.estimator.tolist() == ["second", "first", "new"]
    np.testing.assert_allclose(board[["f1", "recall"]], [[6 / 7, 0.75], [0.5, 1], [0, 0]])
    np.testing.assert_allclose(board.precision, [1, 1 / 3, np.nan])


def test_a_method_whose_fits_all_failed_is_last_and_has_no_error():
    rows = toy_scores(np.random.default_rng(0))
    table = ranked(rows[rows.estimator != "new"])
    assert table.index[-1] == "new" and table.relative_rmse.notna().tolist() == [True, True, False]
    assert table.loc["new", ["relative_rmse_mcse", "worst_ratio"]].isna().all()
