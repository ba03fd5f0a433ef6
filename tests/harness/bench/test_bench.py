"""The benchmarks run, and work out their figures rightly. How fast things are is not tested."""

import inspect
from contextlib import chdir
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import harness
from dgps import InputError, get_dgp
from harness.bench import ceiling, child, conditions, fits, several, throughput, timing
from harness.cli import app
from harness.runs.projection import projected_seconds
from harness.runs.study_run import RunResult
from tests.support import lagbench, run_examples


@pytest.mark.slow
def test_fits(tmp_path):
    with chdir(tmp_path):
        run_examples(harness.bench_fits)
    tmp_path /= "fits"
    times = pd.read_csv(tmp_path / "fits.csv").set_index(["estimator", "engine", "exposures"])
    ratios = pd.read_csv(tmp_path / "ratios.csv").set_index("comparison").ratio
    expected = times["min"]["dlnam", "direct torch", 1] / times["median"]["dlnam", "native", 1]
    assert ratios["direct torch (quickest step) / DLNAM"] == pytest.approx(expected)
    native = times.xs("native", level="engine").repeats.to_dict()
    assert native == {(k, 1): 1 for k in ("dlnam", "dlnm-qaic", "pdlnm", "tdlnm")} | {
        ("dlnm-qaic", 5): 1
    }
    floor = pd.read_csv(tmp_path / "floor.csv").set_index("quantity").value["floor, s"]
    assert ratios["DLNAM / its floor"] == pytest.approx(
        times["median"]["dlnam", "native", 1] / floor
    )


@pytest.mark.slow
def test_scaling(tmp_path):
    with chdir(tmp_path):
        times = run_examples(harness.bench_scaling)["times"]
    assert list(times.groupby("axis").relative.first()) == [1, 1, 1, 1]


@pytest.mark.slow
def test_commands_beside_another_program(tmp_path):
    other = tmp_path / "other"
    other.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\n')
    other.chmod(0o755)
    with chdir(tmp_path):
        run_examples(harness.bench_commands)
    times = harness.bench_commands(tmp_path, against=other, repeats=2, quick=True, quiet=True)
    this, the_other = times["median"][:2]
    assert list(times.this_over_it[:2]) == [1, pytest.approx(this / the_other)]
    assert (tmp_path / "calls").read_text().count("--estimators dlnm") == 2


@pytest.mark.slow
def test_gpu(tmp_path, monkeypatch):
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden" / "ray.py").write_text("raise ImportError('Ray is not installed')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "hidden"), prepend=":")
    lagbench("bench", "gpu", "--out", tmp_path / "gpu", "--device", "cpu:0", "--quick")
    rates = pd.read_csv(tmp_path / "gpu" / "gpu.csv")
    assert list(rates.agrees) == ["yes", "yes"] and (rates.fits_per_second > 0).all()
    assert rates.device[0] == "cpu:0" and rates.device[1].endswith("cores")
    with pytest.raises(InputError, match="torch cannot compute on 'meta'"):
        harness.bench_gpu(tmp_path / "none", device="meta", quick=True)
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("commands", "--against old", {"against": "old", "repeats": 3}),
        ("fits", "--no-presets --repeats 2", {"presets": False, "repeats": 2}),
        ("scaling", "--estimators a,b --quick", {"estimators": ["a", "b"], "quick": True}),
        ("throughput", "--workers 1,2", {"workers": [1, 2], "cores": [2, 8, 64, 512]}),
    ],
)
def test_flags_reach_the_benchmarks(name, flags, expected, monkeypatch):
    signature, calls = inspect.signature(getattr(harness, f"bench_{name}")), []
    monkeypatch.setitem(vars(harness), f"bench_{name}", lambda **given: calls.append(given))
    app(["bench", name, "--out", "out", *flags.split()], standalone_mode=False)
    assert expected.items() <= signature.bind(**calls[0]).arguments.items()


def test_each_extension_is_timed_against_the_right_fit(monkeypatch):
    def counted(task, variables, *, estimator, dgps, data, **_):
        drawn = get_dgp(dgps[0], **data).simulate(np.random.default_rng(0))
        return {"seconds": [drawn.outcome.size * (1 + len(drawn.covariates))], "megabytes": 0}

    monkeypatch.setattr(timing, "ask", counted)
    ratios = dict(several.ratios(several.measure(timing.Bench(repeats=1, quick=True, quiet=True))))
    assert ratios["dlnam-hierarchical: 10 cities / dlnam: one city"] == 10
    assert list(ratios.values())[1:] == [1.2, 10, 1.2, 3, 3, 3]


def test_a_timing_fits_the_data_and_the_settings_that_it_is_asked_for():
    request = {"estimator": "pdlnm", "engine": "native", "dgps": ["joint"], "repeats": 2}
    request |= {"settings": {"value_df": 4, "lag_df": 4}, "data": {"n": 200, "exposures": 3}}
    first, second = child.time_fits(request)["diagnostics"]
    assert len(first["smoothing"]) == 6 and first["edf"] < 49 and first != second


def test_scaling_from_known_times(tmp_path, monkeypatch):
    def ask(task, variables, data, **request):
        cost = (data["n"] / 5114) ** 2
        if request["dgps"] == ["joint"]:
            cost = data["exposures"] ** 2 * data["n"] * (data["max_lag"] + 1) / 75_000
        return {"seconds": [3 * cost, cost, 8 * cost], "megabytes": 1.0}

    monkeypatch.setattr(timing, "ask", ask)
    harness.bench_scaling(tmp_path, estimators=["pdlnm"], engine="native", quiet=True)
    table = pd.read_csv(tmp_path / "scaling.csv")
    expected = [1, 4, 9, 16, 1, 10, 1, 31 / 15, 61 / 15, 1, 100]
    assert list(table["size"]) == [1, 2, 3, 4, 5000, 50_000, 14, 30, 60, 5114, 51_140]
    assert list(table.relative) == pytest.approx(expected)
    for column, times in (("min", 1), ("median", 3), ("max", 8)):
        assert list(table[column]) == pytest.approx([times * ratio for ratio in expected])


def test_ratios_from_known_times():
    times = {
        ("dlnam", "native", 1): [1, 2, 9],
        ("dlnam", "direct torch", 1): [100, 400, 900],
        ("pdlnm", "native", 1): [0.5],
        ("pdlnm", "r", 1): [3, 4, 8],
    }
    ratios = fits._ratios({key: timing.Timing(seconds, 0.0) for key, seconds in times.items()})
    assert dict(ratios) == {"direct torch (quickest step) / DLNAM": 50, "mgcv / native P-DLNM": 8}


def test_each_condition_is_timed_as_it_is_named(monkeypatch):
    def ask(task, variables, estimator, dgps, settings, **request):
        cost = {"dgp3": 1, "mortality": 2}[dgps[0]] * (
            7 if settings.get("trend") == "network" else 1
        )
        cost *= {None: 1, "generic": 3, "haswell": 5}[(variables or {}).get("NUMBA_CPU_NAME")]
        return {"seconds": [cost * len(estimator)], "megabytes": 1.0}

    monkeypatch.setattr(timing, "ask", ask)
    bench = timing.Bench(repeats=1, quick=False, quiet=True)
    ratios = dict(conditions.ratios(conditions.measure(bench, slow=True)))
    assert ratios["pdlnm: the standard design / dgp3"] == 2
    assert ratios["dlnam: the standard design with the trend network / dgp3"] == 14
    assert ratios["tdlnm: dgp3, compiled for a generic processor / dgp3"] == 3
    assert ratios.get("dlnam: dgp3, compiled for AVX2 / dgp3", 5) == 5


@pytest.mark.slow
def test_throughput(tmp_path):
    with chdir(tmp_path):
        run_examples(harness.bench_throughput)
    tmp_path /= "rates"
    assert list(pd.read_csv(tmp_path / "throughput.csv").workers) == [1]
    assert list(pd.read_csv(tmp_path / "projection.csv").cores) == [2, 8, 64, 512]
    (row,) = pd.read_csv(tmp_path / "overhead.csv").itertuples()
    assert (row.fits, row.ratio) == (1000, pytest.approx(row.seconds / row.bare_task_seconds))
    peaks = row.summary_mb_at_20_replicates, row.summary_mb_at_2_replicates
    assert row.summary_memory_ratio == pytest.approx(peaks[0] / peaks[1])
    ways = pd.read_csv(tmp_path / "ceiling.csv")
    assert (
        len(ways) == 3 and (ways.megabytes_a_second / ways.fits_a_second).between(0.08, 0.13).all()
    )


def test_the_cores_that_a_driver_keeps_busy():
    assert ceiling.busy_cores({"a": 9.0}, {"a": 0.001}) == pytest.approx(10_000)
    # The quick estimator may take 2 s of the 10, however idle the driver is during the slow one.
    assert ceiling.busy_cores({"a": 8.0, "b": 1.0}, {"a": 0.0, "b": 0.01}) == pytest.approx(200)


def test_throughput_from_known_times(tmp_path, monkeypatch):
    """Two workers have 20 s between them, from the first fit's start at 0 to the last one's end."""
    finished = pd.to_datetime([4, 5, 10], unit="s")
    table = pa.table({"estimator": ["a"] * 3, "seconds": [4.0, 3.0, 5.0], "finished": finished})
    monkeypatch.setattr(
        throughput, "run_whole", lambda *_, **__: RunResult(tmp_path, writing_seconds=1)
    )
    monkeypatch.setattr(throughput, "open_results", lambda folder: SimpleNamespace(fits=table))
    measured, _ = throughput._one_run(tmp_path, tmp_path, 2)
    assert measured == pytest.approx({"rate": 1080, "fitting": 0.6, "writing": 0.1})


def test_a_projection_is_never_shorter_than_the_longest_fit():
    assert projected_seconds([(10, 2.0), (4, 5.0), (0, 99.0)], 2) == 20
    assert projected_seconds([(10, 2.0), (4, 5.0)], 1000) == 5
