"""A factorial study, against computations from its Parquet files that use none of lagbench."""

import numpy as np
import pandas as pd
import pytest

import harness
from analysis import summarise
from analysis.measures.design import Design
from analysis.measures.summary import Summary
from analysis.study_report.factorial import truth_remarks
from dgps import InputError
from tests.plugins.linear import Linear, Shrunk
from tests.support import HERE, assert_same_numbers, read

PLUGIN = HERE / "plugins" / "linear.py"
RAY = {"address": "auto", "quiet": True}
STUDY = {
    **{"replicates": 20, "dgps": ["dgp1"], "estimators": ["dlnm", "dlm"], "engine": "native"},
    **{"grid": "8:32:4", "applied": True, "share_random_numbers": ["effect"]},
    "data": {"n": [400, 1600], "effect": [0.4, 0.5], "max_lag": 3},
    "estimator": {"dlnm": {"value_df": [3, 5], "lag_log_knots": 1}},
    "exclude": [{"n": 400, "value_df": 5}],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, shared_ray):
    return harness.run(STUDY, tmp_path_factory.mktemp("factorial"), **RAY).folder


def by_replicate(folder):
    """Each replicate's squared error, coverage and verdict, with a column for each cell."""
    truth = pd.read_parquet(folder / "truth.parquet").set_index("dgp")
    rows = read(folder, "errors").query("target == 'cumulative'")
    curves = [truth.surface[dgp].reshape(7, -1).sum(axis=1) for dgp in rows.dgp]
    lower, upper = np.stack(rows.lower), np.stack(rows.upper)
    return rows.assign(
        rmse=(np.stack(rows.error) ** 2).mean(axis=1),
        coverage=((lower <= curves) & (curves <= upper)).mean(axis=1),
        declared=[next(x["value"] for x in y if x["name"] == "declared") for y in rows.applied],
    ).pivot(index="replicate", columns=["dgp", "estimator"])


def linearised(values, metric):
    """A measure, and the numbers whose standard error is its MCSE."""
    mean = values.astype(float).mean()
    return (mean**0.5, values / (2 * mean**0.5)) if metric == "rmse" else (mean, values)


@pytest.mark.slow
def test_factors_are_columns_and_measures_agree_with_the_parquet_files(folder):
    table, values = pd.read_csv(folder / "report/factorial.csv"), by_replicate(folder)
    summary = pd.read_csv(folder / "report/summary.csv")
    assert table[summary.columns].equals(summary)
    assert list(table) == summarise(harness.open_results(folder), factors=True).column_names
    rows = table.query("region == 'total' and target != 'surface'")
    rows = rows[rows.metric.isin(["rmse", "coverage", "declared"])]
    assert len(rows) == 3 * 10 and not len(rows.query("n == 400 and value_df == 5"))
    for row in rows.itertuples():
        assert row.dgp == f"dgp1[effect={row.effect};n={row.n}]"
        assert row.estimator == (
            "dlm" if np.isnan(row.value_df) else f"dlnm[value_df={row.value_df:g}]"
        )
        value, terms = linearised(values[row.metric, row.dgp, row.estimator], row.metric)
        mcse = 1 / 21 if value in (0, 1) else terms.astype(float).sem()
        assert (row.value, row.mcse) == pytest.approx((value, mcse))


@pytest.mark.slow
def test_contrasts_are_paired_and_shared_numbers_halve_their_mcse(folder):
    contrasts, values = pd.read_csv(folder / "report/contrasts.csv"), by_replicate(folder)
    assert set(contrasts.factor) == {"n", "effect", "value_df"}
    for row in contrasts.query("metric in ('rmse', 'coverage')").itertuples():
        cells = (row.from_dgp, row.from_estimator), (row.to_dgp, row.to_estimator)
        (a, first), (b, second) = (linearised(values[row.metric, *k], row.metric) for k in cells)
        assert (row.difference, row.mcse) == pytest.approx((b - a, (second - first).sem()))
        if (row.factor, row.metric) == ("effect", "rmse"):
            assert row.mcse < 0.5 * np.hypot(first.sem(), second.sem())


@pytest.mark.slow
def test_the_rate_of_convergence_and_the_figures(folder):
    rates = pd.read_csv(folder / "report/table-convergence.csv")
    rmse = by_replicate(folder).rmse.mean() ** 0.5
    small, large = (rmse[f"dgp1[effect=0.4;n={n}]", "dlnm[value_df=3]"] for n in (400, 1600))
    slope = rates.query("estimator == 'dlnm' and effect == 0.4").slope.item()
    assert float(slope.split()[0]) == pytest.approx(np.log(large / small) / np.log(4), abs=0.006)
    for name in ("nested-loop", "heat-map-rmse", "convergence", "power-by-effect", "rmse-by-n"):
        assert (folder / f"report/figure-{name}.png").exists()
    limits = {ax.get_ylim() for ax in harness.plot(folder, "rmse-by-n").axes}
    assert len(limits) == 1
    page = (folder / "report/index.html").read_text()
    assert "effect scales the truth" in page and "n changes the truth" not in page


@pytest.mark.slow
def test_a_shared_fit_replays_and_changing_what_is_shared_is_refused(folder):
    names = {"dgp": "dgp1[effect=0.5;n=400]", "estimator": "dlm"}
    assert harness.replay(folder, **names, replicate=3, quiet=True).difference < 1e-9
    with pytest.raises(InputError, match="shared random numbers"):
        harness.run(STUDY | {"share_random_numbers": []}, folder, **RAY)


@pytest.mark.parametrize(
    ("dgp", "data", "changing"),
    [
        ("drawn", {"n": [500, 2000], "max_lag": 2}, ["n"]),
        ("drawn", {"n": [500, 2000], "max_lag": 2, "strength_n": 500}, []),
        ("dgp1", {"n": [500, 900], "max_lag": [2, 5]}, ["max_lag"]),
    ],
)
def test_a_factor_that_changes_the_truth_is_named(tmp_path, shared_ray, dgp, data, changing):
    study = {"replicates": 1, "dgps": [dgp], "estimators": ["dlm"], "engine": "native"}
    study["data"] = data
    done = harness.run(study, tmp_path, **RAY, report=False)
    cautions = truth_remarks(Design(Summary(harness.open_results(done.folder))))[1]
    assert [text.partition(" changes the truth")[0] for text in cautions] == changing


def test_a_users_dgp_takes_an_effect_as_a_file_and_as_an_object(tmp_path, shared_ray):
    study = {"replicates": 3, "estimators": {"ols": Shrunk()}, "data": {"effect": 3}}
    for name, dgp in {"file": f"{PLUGIN}:Linear", "object": Linear()}.items():
        harness.run(study | {"dgps": {"line": dgp}}, tmp_path / name, **RAY, report=False)
    plain = study | {"dgps": {"line": Linear(slope=3 * 0.1)}, "data": {}}
    harness.run(plain, tmp_path / "plain", **RAY, report=False)
    assert_same_numbers(tmp_path / "file", tmp_path / "object")
    first, second = (np.stack(read(tmp_path / k, "errors").error) for k in ("file", "plain"))
    np.testing.assert_allclose(first, second, atol=1e-12)


@pytest.mark.parametrize(
    ("measure", "paired", "target"), [("coverage", False, 0.02), ("rmse", True, 0.0007)]
)
def test_a_target_for_any_measure(tmp_path, shared_ray, measure, paired, target):
    methods = {"a": Shrunk(), "b": Shrunk(factor=0.9)}
    study = {"replicates": 10, "dgps": [Linear()], "estimators": methods}
    options = {"target_mcse": target, "target_measure": measure, "target_paired": paired}
    harness.run(study, tmp_path, **options, **RAY, report=False)
    rows = read(tmp_path, "errors")
    covered = (np.stack(rows.lower) <= [-0.1, 0, 0.1]) & (np.stack(rows.upper) >= [-0.1, 0, 0.1])
    rows = rows.assign(rmse=(np.stack(rows.error) ** 2).mean(axis=1), coverage=covered.mean(axis=1))
    wide = rows.pivot(index="replicate", columns="estimator", values=measure)
    a, b = (linearised(wide[name], measure)[1] for name in methods)
    assert target / 2 < ((a - b).sem() if paired else max(a.sem(), b.sem())) <= target
    assert not paired or a.sem() > 2 * target
