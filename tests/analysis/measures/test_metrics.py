from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis import summarise
from analysis.measures import comparisons, metrics, paper
from analysis.measures.cells import Batch, panels
from analysis.measures.degradation import degradation
from analysis.measures.precision import Target, next_round
from analysis.measures.reducing import summarise_cell
from analysis.measures.summary import Summary
from analysis.results import ERRORS
from tests.analysis.toy_results import SURFACE, toy_results


@given(st.integers(3, 30), st.integers(1, 8), st.sampled_from([0.0, 1.0, 1e3]))
def test_jackknife_equals_literal_deletion_and_mse_splits(count, points, bias):
    errors = bias + np.random.default_rng(count).normal(size=(count, points))
    centred = errors - (mean := errors.mean(0))
    decomposition = metrics.bias_and_variance(mean, (centred**2).mean(1), (centred * mean).mean(1))
    for measure, statistic in zip(
        decomposition, (lambda e: np.mean(e.mean(0) ** 2), lambda e: e.var(0).mean()), strict=True
    ):
        deleted = np.array([statistic(np.delete(errors, r, axis=0)) for r in range(count)])
        literal = np.sqrt((count - 1) / count * np.sum((deleted - deleted.mean()) ** 2))
        assert measure == pytest.approx((statistic(errors), literal), rel=1e-7)
    assert metrics.rmse(np.mean(errors**2, axis=1)).value ** 2 == pytest.approx(
        decomposition[0].value + decomposition[1].value
    )


def test_summary_equals_the_formulas_on_the_raw_rows():
    results = toy_results({"a": 0.01, "b": 0.02}, 12, failed=lambda name, r: name == "b" and r < 3)
    table = summarise(results).to_pandas().set_index(["estimator", "target", "region", "metric"])
    rows = results.errors.to_table().to_pandas().query("target == 'surface'")
    outer = np.repeat([True, True, False, False, False, False, False, True, True], 2)
    error, lower, upper = (
        np.stack(rows[rows.estimator == "b"][k])[:, outer] for k in ("error", "lower", "upper")
    )
    truth = SURFACE.ravel()[outer]
    centre, miss = (
        truth + error.mean(0),
        np.clip(lower - truth, 0, None) + np.clip(truth - upper, 0, None),
    )
    expected = {
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "width": 0.12,
        "interval_score": 0.12 + 40 * miss.mean(),
        "bias_eliminated_coverage": np.mean((lower <= centre) & (centre <= upper)),
        "relative_rmse": np.sqrt(
            np.mean(error**2)
            / np.mean(np.stack(rows.query("estimator == 'a' and replicate >= 3").error) ** 2)
        ),
    }
    for metric, value in expected.items():
        row = table.loc["b", "surface", "boundary", metric]
        assert (row.value, row.replicates) == (pytest.approx(value), 9)
    assert table.loc["a", "cumulative", "total", "width_narrow"].value == pytest.approx(0.03)


def test_mcses_match_the_spread_over_repeated_studies():
    (panel,) = panels(toy_results({"a": 1.0}, 1))
    rng, truth, count, studies = np.random.default_rng(0), panel.truth("cumulative"), 60, []

    def study(scale, shared):
        errors = scale * (0.8 + shared + 0.5 * rng.normal(size=shared.shape))
        half = rng.uniform(1, 3, (count, 1))
        limits = {"": (truth + errors - half, truth + errors + half)}
        batch = Batch(np.arange(count), errors, limits, {})
        read = {"errors": lambda: [(batch.replicates, errors)], "batches": lambda: [batch]}
        return summarise_cell(SimpleNamespace(panel=panel, target="cumulative", **read))

    for _ in range(600):
        shared, other = rng.normal(size=(2, count, 1)) + rng.normal(size=(2, count, 9))
        first, second, separate = study(1.0, shared), study(1.2, shared), study(1.1, other)
        a, b = first.mse["total"], second.mse["total"]
        measures = {
            metric: value for (region, metric), value in first.measures.items() if region == "total"
        }
        measures["difference"], measures["ratio"] = (
            metrics.rmse_difference(a, b),
            metrics.rmse_ratio(a, b),
        )
        measures["independent"] = metrics.independent_ratio(
            measures["rmse"], separate.measures["total", "rmse"]
        )
        studies.append(measures)
    for name in studies[0]:
        values, mcses = np.array([repeat[name] for repeat in studies]).T
        assert np.sqrt(np.mean(mcses**2)) == pytest.approx(values.std(), rel=0.1), name
    assert studies[0]["difference"].mcse < studies[0]["rmse"].mcse / 2


@pytest.mark.parametrize("count", [0, 1, 2])
def test_few_replicates_give_no_false_zero(count):
    results = toy_results({"a": 0.01, "b": 0.02}, 3, failed=lambda name, r: r >= count)
    table = summarise(results).to_pandas()
    assert set(table.replicates) == {count}
    assert table[table.metric.isin(["variance", "bias2"])].mcse.isna().all()
    assert table.mcse.isna().all() == (count < 2)
    assert table[table.metric == "variance"].value.isna().all() == (count < 2)
    assert table.value.isna().all() == (count == 0)


def test_a_winner_is_named_only_on_evidence():
    def winner(scales, replicates, seed=0):
        summary = Summary(toy_results(scales, replicates, seed))
        return comparisons.winner(summary, summary.panels[0], "cumulative", "total")

    assert winner({"a": 0.02, "b": 0.01, "c": 0.03}, 20) == "b"
    assert winner({"a": 0.02, "b": 0.01}, 3) is None
    assert winner({"a": 0.02}, 20) is None
    assert (
        sum(winner({"a": 0.01, "b": 0.01, "c": 0.01}, 15, seed) is not None for seed in range(40))
        <= 3
    )


def test_pairs_use_the_replicates_where_both_succeeded():
    results = toy_results(
        {"a": 0.01, "b": 0.02}, 10, failed=lambda name, r: r == (0 if name == "a" else 9)
    )
    pairs = comparisons.all_pairs(Summary(results))
    assert (set(pairs.replicates), set(pairs.better)) == ({8}, {"a"})


def test_relative_rmse_rests_on_the_replicates_that_the_baseline_has_too():
    results = toy_results({"a": 0.01, "b": 0.02}, 10, failed=lambda name, r: name == "a" and r < 6)
    both = toy_results({"a": 0.01, "b": 0.02}, 10, failed=lambda name, r: r < 6)
    first, second = (
        summarise(source).to_pandas().query("metric == 'relative_rmse'")
        for source in (results, both)
    )
    pd.testing.assert_frame_equal(first, second)
    assert set(first.replicates) == {4}


def with_settings(results, **settings):
    records = results.study["dgps"]
    results.study["dgps"] = {k: records[k] | {"settings": settings[k]} for k in records}
    return Summary(results)


def test_degradation_matches_exposures_by_their_truth():
    joint = Summary(toy_results({"a": 0.02}, 200, exposures=("x1", "x2")))
    ratios = degradation(joint, Summary(toy_results({"a": 0.01}, 200, seed=1))).ratios
    assert len(ratios) == 6
    assert all(abs(value - 2) < 3 * mcse < 0.5 for value, mcse in ratios.values())


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"n": 500}, {"n": 5000}, "second"),
        ({"n": 5000}, {"n": 500}, "first"),
        ({"n": 5000, "noise": 2}, {"n": 5000}, "second"),
        ({"n": 500}, {"n": 50}, "differ from it in 'n'"),
        ({"n": 5000, "noise": 1}, {"n": 5000, "noise": 2}, "not clear which of first, second"),
    ],
)
def test_degradation_takes_the_scenario_with_the_same_design(first, second, expected):
    joint = toy_results({"a": 0.02}, 5, exposures=("x1", "x2"))
    joint = with_settings(joint, d={"n": 5000, "exposures": 2})
    single = toy_results({"a": 0.01}, 5, seed=1, dgps=("first", "second"))
    single = with_settings(single, first=first, second=second)
    comparison, panel = degradation(joint, single), joint.panels[0]
    if others := [p for p in single.panels if p.dgp == expected]:
        rmses = [
            s.measure(p, "a", "cumulative", "total", "rmse").value
            for s, p in ((joint, panel), (single, others[0]))
        ]
        assert comparison.ratios[panel, "a", "total"].value == pytest.approx(rmses[0] / rmses[1])
        assert (comparison.counterparts[panel], comparison.cautions) == (expected, [])
    else:
        assert not comparison.ratios and expected in comparison.cautions[0]


def test_rounds_depend_only_on_the_replicates_asked_for():
    first, longer = toy_results({"a": 0.01}, 12), toy_results({"a": 0.01}, 50)

    def after(results, asked, mcse, cap=100):
        return next_round(results, {"d": asked}, {"d": ["a"]}, Target(mcse), cap)

    assert after(first, 12, 0.002) == after(longer, 12, 0.002)
    assert after(first, 12, 1.0)[0] == {"d": 12}
    assert after(first, 12, 1e-6, 30)[0] == {"d": 30}
    assert after(first, 2, 1.0)[0] == {"d": 10}


def test_z_allows_for_the_papers_rounding():
    key = {
        "dgp": "dgp1",
        "exposure": "x",
        "estimator": "dlnam",
        "target": "cumulative",
        "region": "total",
    }
    ours = pd.DataFrame(
        [key | {"metric": "rmse", "value": 0.01805, "mcse": 0.0012, "replicates": 30}]
    )
    (z,) = paper.beside_paper(ours, paper.PaperDesign("main", ["dgp1"], ["dlnam"])).z
    assert z == pytest.approx((0.01805 - 0.01675) / np.hypot(0.0012, 0.0005))


@given(st.integers(0, 100), st.integers(1, 9))
def test_no_digit_depends_on_how_the_rows_are_spread_over_files(seed, files):
    results = toy_results({"a": 0.01, "b": 0.02}, 70)
    rows = results.errors.to_table()
    order = np.array_split(np.random.default_rng(seed).permutation(len(rows)), files)
    scattered = replace(results, errors=ds.dataset([rows.take(indices) for indices in order]))
    first, second = Summary(results), Summary(scattered)
    assert first.frame.equals(second.frame)
    for a, b in zip(first.cells.values(), second.cells.values(), strict=True):
        np.testing.assert_equal((a.bias, a.coverage, a.parts), (b.bias, b.coverage, b.parts))
        np.testing.assert_allclose(a.bias_mcse, b.bias_mcse)


def test_the_mean_rmse_of_correlated_groups_has_the_mcse_that_studies_show():
    rng = np.random.default_rng(0)
    sizes = np.array([1.0, 2, 5])[:, None]
    studies = (sizes * (rng.normal(size=(1500, 1, 40)) + rng.normal(size=(1500, 3, 40)))) ** 2
    estimates = np.array([metrics.rmse(metrics.mse_of_mean_rmse(mse)) for mse in studies])
    np.testing.assert_allclose(estimates[:, 0], np.sqrt(studies.mean(axis=2)).mean(axis=1))
    assert estimates[:, 1].mean() == pytest.approx(estimates[:, 0].std(), rel=0.06)


@pytest.mark.parametrize("outcome", [0.0, 1.0])
def test_sixteen_of_sixteen_is_as_uncertain_as_sixteen_of_seventeen(outcome):
    same = np.full(16, outcome)
    assert metrics.rate(same) == (outcome, pytest.approx(metrics.mean(np.r_[same, 1 - outcome])[1]))


def test_intervals_that_always_covered_have_a_monte_carlo_error():
    results = toy_results({"a": 0.1}, 16)
    wide = results.errors.to_table().to_pandas().assign(intervals=None)
    wide = wide.assign(lower=wide.lower.map(lambda x: x - 9), upper=wide.upper.map(lambda x: x + 9))
    errors = ds.dataset(pa.Table.from_pandas(wide, ERRORS))
    rows = summarise(replace(results, errors=errors)).to_pandas().query("metric == 'coverage'")
    assert len(rows) and (rows.value == 1).all() and (rows.mcse == 1 / 17).all()
