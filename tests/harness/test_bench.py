"""The benchmarks run and report. How fast things are is not tested."""

import pandas as pd
import pytest

from harness.projection import projected_seconds
from tests.support import lagbench


def test_fits(tmp_path):
    lagbench("bench", "fits", "--out", tmp_path, "--quick", "--repeats", 2, "--no-presets")
    times = pd.read_csv(tmp_path / "fits.csv").set_index(["estimator", "engine", "exposures"])
    ratios = pd.read_csv(tmp_path / "ratios.csv").set_index("comparison").ratio
    expected = times["min"]["dlnam", "direct torch", 1] / times["median"]["dlnam", "native", 1]
    assert ratios["direct torch (quickest step) / DLNAM"] == pytest.approx(expected)
    assert "processor" in (tmp_path / "index.html").read_text()


def test_scaling(tmp_path):
    lagbench(
        "bench",
        "scaling",
        "--out",
        tmp_path,
        "--quick",
        "--estimators",
        "pdlnm",
        "--engine",
        "native",
    )
    table = pd.read_csv(tmp_path / "scaling.csv")
    assert list(table[table.axis == "exposures"]["size"]) == [1, 2, 3, 4]
    assert (table["min"] <= table["median"]).all() and (table["median"] <= table["max"]).all()
    assert list(table.groupby("axis").relative.first()) == [1, 1, 1]


def test_throughput(tmp_path):
    lagbench("bench", "throughput", "--out", tmp_path, "--quick", "--repeats", 1, "--workers", "1")
    (row,) = pd.read_csv(tmp_path / "throughput.csv").itertuples()
    assert row.efficiency == 1 and 0 < row.fitting <= 1
    assert pd.read_csv(tmp_path / "overhead.csv").fits[0] == 1000


def test_a_projection_is_never_shorter_than_the_longest_fit():
    assert projected_seconds([(10, 2.0), (4, 5.0), (0, 99.0)], 2) == 20
    assert projected_seconds([(10, 2.0), (4, 5.0)], 1000) == 5
