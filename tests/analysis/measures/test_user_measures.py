"""Users' own measures."""

import numpy as np
import pandas as pd
import pytest

import harness
from analysis import summarise
from dgps import InputError
from harness.spec.measures import load_measures
from tests.analysis.toy_results import toy_results
from tests.support import HERE, lagbench


def own_rows(results, measures):
    table = summarise(results, measures).to_pandas()
    return table[table.target == "own"].set_index(["estimator", "metric"]), table


def test_a_measure_has_the_mean_and_the_mcse_of_its_values():
    def last(estimate, truth):
        return estimate.surface.value[-1, 1] - truth.surface[-1, 1]

    def covers(estimate, truth):
        curve = estimate.cumulative
        return np.mean((curve.lower <= truth.cumulative) & (truth.cumulative <= curve.upper))

    results = toy_results({"a": 0.01, "b": 0.05}, 12, failed=lambda name, r: name == "b" and r < 3)
    rows, table = own_rows(results, [last, covers])
    stored = results.errors.to_table().to_pandas().query("estimator == 'b' and target == 'surface'")
    values = np.stack(stored.error)[:, -1]
    row = rows.loc["b", "last"]
    assert (row.value, row.mcse) == pytest.approx((values.mean(), values.std(ddof=1) / 3))
    built_in = table.query("metric == 'coverage' and target == 'cumulative' and region == 'total'")
    np.testing.assert_allclose(
        rows.xs("covers", level=1)[["value", "mcse"]], built_in[["value", "mcse"]]
    )
    assert row.replicates == 9


def test_a_measure_that_fails_is_null_and_says_why():
    def alters(estimate, truth):
        truth.grid[0] = 1

    calls = iter(range(100))
    measures = {
        "alters": alters,
        "text": lambda e, t: "1",
        "some": lambda e, t: next(calls) or None,
    }
    with pytest.warns(UserWarning) as caught:
        rows, _ = own_rows(toy_results({"a": 0.01}, 4), measures)
    assert rows.value.isna().tolist() == [True, True, False] and rows.replicates.tolist() == [
        0,
        0,
        3,
    ]
    assert "alters is n/a for a" in str(caught[0].message) and "read-only" in str(caught[0].message)
    assert "must return one number" in str(caught[1].message)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([lambda e, t: 1], "a name of its own"),
        (["rmse"], "file.py"),
        ([3], "must be a function"),
        ([abs, abs], "two"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(InputError, match=message):
        load_measures(given)


@pytest.mark.slow
def test_from_a_file_on_the_command_line_without_refitting(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from limits import AT\n"
        "def slope(estimate, truth): return estimate.cumulative.value[AT] / 20\n"
        "def width(estimate, truth): return 2 * estimate.cumulative.se[AT]\n"
        "def helper(x): return x\n"
    )
    (tmp_path / "limits.py").write_text("AT = -1")
    study = {"replicates": 3, "dgps": ["dgp1"], "data": {"n": 200}, "engine": "native"}
    chosen = {"curve": f"{HERE}/plugins/talking.py", "dlnm": "dlnm"}
    out = harness.run(study, tmp_path / "out", estimators=chosen, report=False, quiet=True).folder
    before = {path: path.read_bytes() for path in out.glob("*/*.parquet")}
    printed = lagbench("report", out, "--measures", tmp_path / "mine.py").stdout
    table = pd.read_csv(out / "report" / "table-own-measures.csv", keep_default_na=False)
    assert list(table) == ["DGP", "Estimator", "R", "slope", "width"] and "Your own" in printed
    assert table.width[0] == "n/a" and float(table.slope[0].split()[0]) == pytest.approx(
        0.01, abs=0.002
    )
    assert "failed with" not in printed and before == {path: path.read_bytes() for path in before}
