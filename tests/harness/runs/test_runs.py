"""Resuming, extending, failing and placing, on one shared Ray."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError
from harness.scheduling.plan import GIVE_UP_AFTER, MAX_ATTEMPTS
from harness.spec.seeds import fit_seed
from harness.storage.lock import locked
from harness.storage.parts import STUDY, inventory
from tests.support import assert_same_numbers, read, write_part, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")


def run(study, out, **options):
    defaults = {
        "address": "auto",
        "wait_for_nodes": 0,
        "gpu_fraction": 0,
        "report": False,
        "quiet": True,
    }
    return harness.run(study, out, **defaults | options)


def test_only_what_is_missing_is_done(tmp_path):
    log, out = tmp_path / "log", tmp_path / "out"
    study = write_study(tmp_path, dict.fromkeys("ab", f"log = '{log}'"), dgps='["dgp1", "dgp2"]')
    steps = [
        ({"estimators": ["a"], "dgps": ["dgp1"]}, 4),
        ({"estimators": ["a"], "dgps": ["dgp1"], "replicates": 6}, 2),
        ({"dgps": ["dgp1"], "replicates": 6}, 6),
        ({"replicates": 6}, 12),
        ({"estimators": ["b", "a"], "dgps": ["dgp2", "dgp1"], "replicates": 6}, 0),
        ({"replicates": 2}, 0),
    ]
    for options, expected in steps:
        result = run(study, out, **options)
        assert (result.computed, result.exit_status) == (expected, 0)
    assert len(log.read_text().splitlines()) == len(read(out)) == 24
    assert read(out).groupby(["dgp", "replicate"]).data.nunique().eq(1).all()
    run(study, tmp_path / "once", replicates=6)
    assert_same_numbers(out, tmp_path / "once")
    assert len(list((out / "fits").iterdir())) == 1


def test_changed_settings_are_refused_with_the_difference(tmp_path):
    out = tmp_path / "out"
    run(write_study(tmp_path, {"a": ""}), out)
    before = {path: path.read_bytes() for path in out.rglob("*.*") if path.name != ".lock"}
    changes = [
        ({"a": "noise = 0.5"}, {}, "noise: stored 0.002, now 0.5"),
        ({"a": ""}, {"seed": 2}, "seed: stored 1, now 2"),
    ]
    for estimators, options, message in changes:
        with pytest.raises(InputError, match=f"(?s){message}.*another --out"):
            run(write_study(tmp_path, estimators), out, **options)
    with pytest.raises(InputError, match=r"reference of x: stored 20\.0, now 16\.0"):
        run(write_study(tmp_path, {"a": ""}, extra="reference = 16"), out)
    study = write_study(tmp_path, {"a": ""})
    with (tmp_path / "toy.py").open("a") as file:
        file.write("EDIT = 1\n")
    with pytest.raises(InputError, match=r"\+EDIT = 1"):
        run(study, out)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert (
        run(write_study(tmp_path, {"a": "noise = 0.002"}, extra="boundary = [8, 30]"), out).computed
        == 0
    )


def test_a_second_writer_is_refused(tmp_path):
    study, out = write_study(tmp_path, {"a": ""}), tmp_path / "out"
    with locked(out), pytest.raises(InputError, match="another lagbench run"):
        run(study, out)
    assert run(study, out).computed == 4


@pytest.mark.parametrize(
    ("fault", "status", "cause", "attempts"),
    [
        ("raise", "failed", "ArithmeticError: as asked", 1),
        ("nan", "failed", "cumulative estimate is not finite", 1),
        ("shape", "failed", "surface estimate has shape (11, 5)", 1),
        ("memory", "failed", "MemoryError", 1),
        ("crash", "failed", "the worker crashed", MAX_ATTEMPTS),
        ("hang", "timeout", "time-out of 2 s", 1),
    ],
)
@pytest.mark.slow
def test_failures_are_results(fault, status, cause, attempts, tmp_path):
    (switch := tmp_path / "switch").touch()
    out, study = (
        tmp_path / "out",
        write_study(tmp_path, {"a": f"fault = '{fault}'\nevery = 5\nswitch = '{switch}'"}, 8),
    )
    bad = [r for r in range(8) if fit_seed(1, "dgp1", r, "a") % 5 == 0]
    result = run(study, out, timeout=2 if fault == "hang" else 600)
    assert (result.failed, result.missing, result.exit_status) == (len(bad), 0, 1)
    failed = read(out).query("status != 'ok'")
    assert list(failed.replicate) == bad != []
    assert set(zip(failed.status, failed.attempts, strict=True)) == {(status, attempts)}
    assert failed.error.str.contains(cause, regex=False).all()
    assert not read(out, "errors").replicate.isin(bad).any()
    assert harness.status(out, quiet=True)[status].sum() == len(bad)

    switch.unlink()
    again = run(study, out)
    assert (again.computed, again.exit_status) == (0, 1)
    again = run(study, out, retry_failed=True)
    assert (again.computed, again.exit_status) == (len(bad), 0)
    assert list(read(out).status) == ["ok"] * 8


def test_a_passing_crash_is_retried_on_the_same_data(tmp_path):
    (switch := tmp_path / "switch").touch()
    study = write_study(tmp_path, {"a": f"fault = 'crash-once'\nswitch = '{switch}'"}, 1)
    assert run(study, tmp_path / "out").exit_status == 0
    assert list(read(tmp_path / "out").attempts) == [2]
    run(study, tmp_path / "calm")
    assert_same_numbers(tmp_path / "out", tmp_path / "calm")


@pytest.mark.slow
def test_a_hopeless_estimator_is_stopped_and_may_then_be_mended(tmp_path, capsys):
    out = tmp_path / "out"
    result = run(
        write_study(tmp_path, {"bad": "fault = 'raise'", "good": "fault = 'warn'"}, 100), out
    )
    counts = read(out).groupby("estimator").size()
    assert counts.good == 100
    assert GIVE_UP_AFTER <= counts.bad <= GIVE_UP_AFTER + 4
    assert "'bad' was stopped on 'dgp1'" in result.problems[0]
    assert list(read(out).warnings.iloc[-1]) == ["as asked"]
    assert (
        harness.replay(out, trust=True, dgp="dgp1", estimator="bad", replicate=3).status == "failed"
    )
    assert 'raise ArithmeticError("as asked")' in capsys.readouterr().err
    assert run(write_study(tmp_path, {"bad": ""}, 100), out).exit_status == 0
    assert (read(out).status == "ok").sum() == len(read(out)) == 200


def test_a_failed_draw_is_a_failed_fit_and_is_not_redrawn(tmp_path):
    extra = "dgp.mine = { use = 'toy.py:Slope', fragile = true }"
    run(write_study(tmp_path, {"a": "", "b": ""}, 16, extra, '["mine"]'), tmp_path / "out")
    failed = read(tmp_path / "out").query("status != 'ok'")
    assert set(failed.error) == {"the DGP failed: OverflowError: an unlucky draw"}
    assert failed.groupby("replicate").size().eq(2).all()


@pytest.mark.parametrize("damage", ["fits", "errors", "bit", "gone", "copy", "truth"])
def test_damage_is_named_set_aside_and_made_good(damage, tmp_path, capsys):
    study, out, clean = write_study(tmp_path, {"a": ""}), tmp_path / "out", tmp_path / "clean"
    run(study, clean)
    shutil.copytree(clean, out)
    (part,) = inventory(out, STUDY).sound
    path = {"fits": part.fits_path, "truth": out / "truth.parquet"}.get(damage, part.results_path)
    content = path.read_bytes()
    if damage == "gone":
        path.unlink()
    elif damage == "copy":
        for path in (part.results_path, part.fits_path):
            shutil.copy(path, path.with_name("z-copy.parquet"))
    else:
        path.write_bytes(
            content[:500] + (bytes([content[500] ^ 1]) + content[501:] if damage == "bit" else b"")
        )
    if damage != "truth":
        assert len(harness.open_results(out).unreadable) == 1
    assert run(study, out).computed == (0 if damage in ("copy", "truth") else 4)
    if damage != "truth":
        assert ("z-copy" if damage == "copy" else part.name) in capsys.readouterr().err
        assert list((out / "set-aside").iterdir())
    assert_same_numbers(out, clean)
    assert harness.open_results(out).truth.equals(harness.open_results(clean).truth)


def test_a_crash_between_two_renames_leaves_no_duplicate(tmp_path, monkeypatch):
    study, out = write_study(tmp_path, {"a": ""}), tmp_path / "out"
    run(study, out)
    (part,) = inventory(out, STUDY).sound
    with monkeypatch.context() as patch:
        patch.setattr(type(part), "remove", lambda self: None)
        write_part(out, STUDY, part.fits(), part.results(), replaces=[part])
    shutil.copy(part.results_path, out / "errors" / "part-orphan.parquet")
    assert len(harness.open_results(out).fits) == 4
    assert run(study, out).computed == 0
    assert (len(read(out)), len(read(out, "errors"))) == (4, 8)


def test_long_fits_start_first(tmp_path):
    log = tmp_path / "log"
    study = write_study(
        tmp_path, {"quick": f"log = '{log}'", "slow": f"sleep = 0.05\nlog = '{log}'"}
    )
    run(study, tmp_path / "out", cpus=1)
    assert list(np.loadtxt(log)[:, 2]) == [0.05] * 4 + [0.0] * 4


def test_running_to_a_precision(tmp_path):
    extra = "dgp.flat = { use = 'toy.py:Slope', baseline = [1e6, 0.05] }"
    study = write_study(tmp_path, {"a": "noise = 0.0"}, 4, extra, '["flat"]')
    options = {"target_mcse": 0.004, "max_replicates": 60}
    run(study, tmp_path / "out", **options)
    counts = read(tmp_path / "out").groupby("dgp").size()
    assert counts["flat[baseline=1000000.0]"] == 10 < counts["flat[baseline=0.05]"] <= 60
    run(study, tmp_path / "other", replicates=7)
    run(study, tmp_path / "other", cpus=1, **options)
    assert_same_numbers(tmp_path / "out", tmp_path / "other")
    assert run(study, tmp_path / "out", **options).computed == 0


@pytest.mark.r
@pytest.mark.slow
def test_r_has_its_own_workers_and_a_study_keeps_its_engine(tmp_path):
    (tmp_path / "m.R").write_text(
        (Path(harness.__file__).parent / "starter/my_method.R").read_text()
        + "\ndiagnostics <- function(model) { warning('careful'); "
        + "list(pid = Sys.getpid(), home = path.expand('~')) }"
    )
    estimators = {"r": "use = 'm.R'\ndf = 3", "a": "", "spline": "use = 'dlnm-qaic'\nmax_df = 3"}
    study, out = write_study(tmp_path, estimators), tmp_path / "out"
    run(study, out, engine="native", replicates=2)
    assert run(study, out).exit_status == 0
    fits = read(out)
    assert set(zip(fits.estimator, fits.engine, strict=True)) == {
        ("r", "r"),
        ("a", "native"),
        ("spline", "native"),
    }
    diagnostics = pd.DataFrame(map(json.loads, fits.diagnostics), index=fits.estimator)
    assert not set(diagnostics.pid["r"]) & set(diagnostics.pid["a"])
    assert not any("rpy2" in loaded for loaded in diagnostics.loaded["a"])
    assert set(diagnostics.home.dropna()) == {str(Path.home())}
    assert list(fits.warnings[fits.estimator == "r"].iloc[0]) == ["R: careful"]
    with pytest.raises(InputError, match='engine: stored "native", now "r"'):
        run(study, out, engine="r")
    run(study, tmp_path / "auto", estimators=["spline"])
    assert set(read(tmp_path / "auto").engine) == {"r"}
    assert {"R", "rpy2", "python", "lagbench"} <= harness.open_results(out).study["versions"][
        0
    ].keys()


def test_work_that_no_node_can_run_is_reported(tmp_path):
    (tmp_path / "m.R").write_text("")
    study = write_study(tmp_path, {"r": "use = 'm.R'\npackages = ['absentPackage']", "a": ""})
    result = run(study, tmp_path / "out", wait_for_nodes=1)
    assert (result.computed, result.missing, result.exit_status) == (4, 4, 1)
    assert result.problems[0].startswith("No node can run r.")
