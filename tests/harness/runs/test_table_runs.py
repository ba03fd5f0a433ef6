"""`fit` saves as it goes, resumes, and survives what `run` survives."""

import json
import os
import select
import shutil
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest

import harness
from analysis.results import FITS
from dgps import InputError
from estimators import Estimator, get_estimator
from harness.scheduling.plan import MAX_ATTEMPTS
from harness.storage.fit_folder import read_folder
from tests.plugins.toy import Toy
from tests.support import HERE, LAGBENCH, SHORT, lagbench, read, wait_until

SERIES = HERE / "data" / "dgp2.csv"
QUIET = {"report": False, "quiet": True}


def write_model(folder, **estimators):
    """Each toy estimator logs its fits. It has its fault for as long as `switch` exists."""
    shutil.copy(HERE / "plugins" / "toy.py", folder)
    (folder / "switch").touch()
    lines = ["outcome = 'y'", "exposure.x.lags = '0:2'", f"estimators = {list(estimators)}"]
    for name, body in estimators.items():
        lines += [f"[estimator.{name}]", "use = 'toy.py:Toy'", body]
        lines += [f"switch = '{folder / 'switch'}'", f"log = '{folder / name}.log'"]
    (path := folder / "model.toml").write_text("\n".join(lines))
    return path


def times_fitted(folder, name):
    return len((folder / f"{name}.log").read_text().splitlines())


def published(out):
    return list(pd.read_csv(out / "effects.csv").estimator.unique())


@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
@pytest.mark.slow
def test_a_stopped_fit_keeps_what_finished_and_goes_on(how, status, tmp_path):
    model, out = write_model(tmp_path, stuck="fault = 'hang'", quick=""), tmp_path / "out"
    arguments = ["fit", SERIES, "--model", model, "--out", out, "--no-report", "--cpus", 2]
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(
        [LAGBENCH, *map(str, arguments)], env=environment, stderr=subprocess.PIPE, text=True
    ) as driver:
        try:
            assert any(line.startswith("quick took") for line in driver.stderr)
            workers = psutil.Process(driver.pid).children()
            with pytest.raises(InputError, match="another lagbench run is writing"):
                harness.fit(SERIES, out, model=model, **QUIET)
        finally:
            driver.send_signal(how)
            driver.wait()
    assert driver.returncode == status and workers
    wait_until(lambda: all(map(has_ended, workers)), 30)
    assert not list(scratch.iterdir())
    assert published(out) == ["quick"]
    assert read_folder(out).record["estimators"]["stuck"]["status"] == "missing"

    (tmp_path / "switch").unlink()
    assert "quick is stored already." in lagbench(*arguments).stderr
    assert (published(out), times_fitted(tmp_path, "quick")) == (["stuck", "quick"], 1)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_each_failure_costs_one_estimator_and_is_recorded_as_in_a_study(tmp_path):
    faults = {name: f"fault = '{name}'" for name in ("hang", "crash", "raise")}
    model, out = write_model(tmp_path, **faults, fine=""), tmp_path / "out"
    fitted = harness.fit(SERIES, out, model=model, timeout=3, **QUIET)
    assert (fitted.exit_status, published(out)) == (1, ["fine"])
    fits = read(out).set_index("estimator")
    assert list(read(out)) == FITS.names
    assert fits.status.to_dict() == {
        "crash": "failed",
        "fine": "ok",
        "hang": "timeout",
        "raise": "failed",
    }
    assert fits.attempts["crash"] == MAX_ATTEMPTS and "ArithmeticError" in fits.traceback["raise"]
    assert fitted.failed == fits.error.dropna().to_dict()
    assert "time-out of 3 s" in fitted.failed["hang"] and "status -9" in fitted.failed["crash"]


@pytest.mark.slow
def test_a_stored_fit_is_reused_only_for_the_same_data_and_model(tmp_path):
    model, out, frame = write_model(tmp_path, a=""), tmp_path / "out", pd.read_csv(SERIES)
    first = harness.fit(frame, out, model=model, **QUIET)
    again = harness.fit(frame.copy(), out, model=model, **QUIET)
    assert times_fitted(tmp_path, "a") == 1
    pd.testing.assert_frame_equal(first.summaries, again.summaries)
    frame.loc[100, "x"] += 1e-9
    again = QUIET | {"replace": True}
    harness.fit(frame, out, model=model, **again)
    harness.fit(frame, out, model=model, reference=15, **again)
    assert (times_fitted(tmp_path, "a"), len(read(out))) == (3, 1)

    before = (out / "fit.json").read_text()
    broken = harness.fit(frame, out, model=write_model(tmp_path, a="fault = 'raise'"), **again)
    assert broken.effects.empty and (out / "fit.json").read_text() == before
    (tmp_path / "switch").unlink()
    assert harness.fit(frame, out, model=model, **again).exit_status == 0


def test_a_folder_with_no_success_reports_why(tmp_path):
    harness.fit(SERIES, tmp_path / "out", model=write_model(tmp_path, a="fault = 'raise'"), **QUIET)
    assert "a failed: ArithmeticError" in harness.report(tmp_path / "out").read_text()


def test_a_small_fit_needs_no_ray_and_shares_the_search():
    code = f"""
import sys, harness
from unittest.mock import patch
from harness.scheduling.process_pool import ProcessPool
with patch.object(ProcessPool, "start", autospec=True, side_effect=ProcessPool.start) as start:
    fitted = harness.fit({str(SERIES)!r}, outcome="y", exposure="x", lags="0:3", engine="native",
                        estimators=["dlnm-qaic", "dlnm-qbic"], quiet=True)
print(fitted.effects.estimator.nunique(), start.call_count, "ray" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "2 1 False\n"


@pytest.mark.usefixtures("shared_ray")
@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_and_its_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr("harness.workers.devices.GPU", "cpu:0")
    options = {"outcome": "y", "exposure": "x", "lags": "0:3", "engine": "native", **QUIET}
    options["model"] = {"estimator": {"dlnam": SHORT["DLNAM"] | {"nodes": 16, "form": "portable"}}}
    local = harness.fit(SERIES, estimators=["pdlnm"], **options)
    fitted = harness.fit(SERIES, tmp_path, estimators=["pdlnm", "dlnam"], address="auto", **options)
    assert fitted.exit_status == 0
    for table in ("effects", "summaries"):
        on_cluster = getattr(fitted, table).query("estimator == 'pdlnm'")
        pd.testing.assert_frame_equal(on_cluster, getattr(local, table), check_exact=True)
    record = json.loads((tmp_path / "fit.json").read_text())["estimators"]
    assert record["pdlnm"]["device"] == "cpu" and record["dlnam"]["device"] == "cpu:0"


class Listening(Toy):
    def fit(self, data, seed):
        assert select.select([0], [], [], 5)[0] and os.read(0, 1) == b"", "its input is still open"
        return super().fit(data, seed)


def test_a_worker_has_no_open_input_for_a_thread_to_wait_on():
    """On Windows, such a thread hangs the loading of SciPy and torch."""
    model = {"outcome": "y", "exposure": "x", "lags": "0:1", "quiet": True}
    assert harness.fit(SERIES, estimators=[Listening()], **model).failed == {}


LINE = {"outcome": "y", "exposure": "x", "lags": "0:3", "report": False, "quiet": True}


@pytest.mark.slow
@pytest.mark.r
def test_auto_is_native_but_for_what_the_folder_has_from_r(tmp_path):
    def engines(**options):
        harness.fit(SERIES, tmp_path, **LINE, noise="independent", **options)
        record = json.loads((tmp_path / "fit.json").read_text())["estimators"]
        return {name: (fit["engine"], fit["seconds"]) for name, fit in record.items()}

    in_r = engines(estimators="dlnm", engine="r")["dlnm"]
    both = engines(estimators=["dlnm", "pdlnm"])
    assert both["dlnm"] == in_r and in_r[0] == "r" and both["pdlnm"][0] == "native"


def test_a_worker_goes_on_to_the_next_estimator_whatever_it_reads(tmp_path):
    class Reading(Estimator):
        label: str

        def fit(self, data, seed):
            print(os.getpid(), repr(sys.stdin.read()))
            return get_estimator("dlnm").fit(data, seed)

    harness.fit(SERIES, tmp_path, **LINE, estimators={k: Reading(label=k) for k in "ab"}, cpus=1)
    a, b = json.loads((tmp_path / "fit.json").read_text())["estimators"].values()
    assert a["output"] == b["output"] and a["output"].endswith(" ''\n")


@pytest.mark.parametrize(("outcome", "status"), [("y", 0), ("absent", 2)])
def test_the_command_loads_only_what_it_needs_and_leaves_no_worker(outcome, status, tmp_path):
    code = """
import atexit, sys, psutil
from harness.cli import main
unneeded = {"matplotlib", "scipy.optimize", "numba", "torch", "ray"}
atexit.register(lambda: print(unneeded & sys.modules.keys(), psutil.Process().children()))
main()
"""
    flags = f"--outcome {outcome} --exposure x --lags 0:3 --estimators dlnm --no-report".split()
    flags += ["--noise", "independent"]
    command = [sys.executable, "-c", code, "fit", SERIES, "--out", tmp_path, *flags]
    child = subprocess.run(command, capture_output=True, text=True)
    assert (child.returncode, child.stdout.splitlines()[-1]) == (status, "set() []")
