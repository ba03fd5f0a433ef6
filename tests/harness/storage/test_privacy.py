"""Secrets and a table's rows do not leak, and a folder's code is not run unasked."""

import json
import os
import pty
import shutil
import stat
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError
from harness.spec.components import Component
from harness.storage.files import mode_for_rows
from tests.support import HERE, LAGBENCH, contents, weather_and_deaths

RAY = {"address": "auto", "quiet": True, "report": False}
SECRETS = {".env": "PASSWORD=canary", "patients.csv": "name\ncanary", "data/notes.txt": "canary"}
NEVER_CALLED = """

def try_it():
    return open(".env"), open("patients.csv"), open("data/")
"""
READS = "\nWEIGHT = float(open('weight.txt').read())\n"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "data/format-3", tmp_path / "home"))
    for name, text in {**SECRETS, "weight.txt": "0.123456"}.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
        Path(name).chmod(0o600)
        os.utime(name, (0, 0))
    return Path.cwd()


def method(more):
    Path("mine.py").write_text(Path("line.py").read_text() + more)
    return "mine.py:Line"


def holds(folder, text):
    return [path for path, content in contents(Path(folder)).items() if text.encode() in content]


def permissions(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.slow
def test_only_listed_files_are_stored_and_published(home, shared_ray, capsys):
    harness.compare(method(f"{NEVER_CALLED}{READS}DATA_FILES = ['weight.txt']"), "out", **RAY)
    harness.entry("out", "public")
    assert not holds("out", "canary") and not holds("public", "canary")
    record = json.loads(Path("out/study.json").read_text())["estimators"]["Line"]
    assert set(record["files"]) == {"data/notes.txt", "patients.csv", "weight.txt"}
    assert [permissions(path) for path in holds("out", "0.123456")] == [0o600]
    assert not holds("public", str(home)) and not holds("public", "notes.txt")
    said = capsys.readouterr().out
    assert "mine.py:Line (" in said and "weight.txt (8 bytes)" in said and "patients" not in said
    Path("weight.txt").unlink()
    assert harness.verify("public", trust=True, address="auto", quiet=True).verdict == "reproduced"


@pytest.mark.slow
def test_an_unlisted_file_is_read_where_it_is_and_a_change_in_it_is_noticed(home, shared_ray):
    use = method(READS)
    assert harness.compare(use, "out", **RAY).exit_status == 0 and not holds("out", "0.123456")
    with pytest.raises(InputError, match=r"weight.txt, which it does not list"):
        harness.entry("out", "public")
    assert not Path("public").exists()
    Path("weight.txt").write_text("2")
    with pytest.raises(InputError, match=r"weight.txt, which it uses, has changed"):
        harness.compare(use, "out", **RAY)


def test_a_hidden_file_that_a_fit_reads_is_watched_and_never_stored(home, shared_ray):
    study = {"dgps": ["dgp1"], "estimators": [method("\nKEY = open('.env').read()")]}
    study |= {"replicates": 1, "data": {"n": 200}}
    assert harness.run(study, "out", **RAY).exit_status == 0 and not holds("out", "canary")
    Path(".env").write_text("other")
    with pytest.raises(InputError, match=r"\.env, which the estimator 'Line' reads, has changed"):
        harness.run(study, "out", **RAY)


@pytest.mark.parametrize(
    ("file", "code", "sent"),
    [
        ("a.py", NEVER_CALLED, []),
        ("a.py", f"{NEVER_CALLED}\nclass A:\n  DATA_FILES: list = ['*t.txt']", ["weight.txt"]),
        ("a.py", "DATA_FILES = ('data',)", ["data/notes.txt"]),
        ("a.R", 'f <- function() c(read.csv("patients.csv"), source(".env"))', []),
        ("a.R", '# DATA_FILES <- "patients.csv"\nDATA_FILES <- c(\n"weight.txt")', ["weight.txt"]),
    ],
)
def test_what_goes_to_the_nodes(home, file, code, sent):
    Path(file).write_text(code)
    component = Component.locate("estimator", "a", file, home)
    assert list(component.bundle.files) == sent and not component.helpers


@pytest.mark.parametrize("listed", ["['.env']", "['missing.csv']", "[name]", "['/etc/hostname']"])
def test_what_cannot_be_listed(home, listed):
    with pytest.raises(InputError, match="DATA_FILES"):
        Component.locate("estimator", "a", method(f"\nDATA_FILES = {listed}"), home)


def test_files_that_an_earlier_release_stored_are_not_published(home):
    study = json.loads((path := Path("compare/study.json")).read_text())
    study["estimators"]["Line"]["files"] = {".env": "0" * 32}
    path.write_text(json.dumps(study))
    with pytest.raises(InputError, match=r"an earlier release stored \.env"):
        harness.entry("compare", "public")


@pytest.mark.parametrize(("mode", "expected"), [(0o600, 0o600), (0o640, 0o640), (0o644, 0o644)])
def test_rows_are_no_more_readable_than_their_table(tmp_path, mode, expected):
    weather_and_deaths(1).to_csv(table := tmp_path / "days.csv", index=False)
    table.chmod(mode)
    model = {"outcome": "death", "exposure": "tmean", "lags": "0:1", "estimators": "dlm"}
    umask = os.umask(0o022)
    try:
        harness.fit(table, out := tmp_path / "fit", **model, report=False, quiet=True)
        harness.predict(out, table, tmp_path / "p", quiet=True)
    finally:
        os.umask(umask)
    files = [*out.glob("residuals.*"), out / "draws.parquet", *tmp_path.glob("p/*.csv")]
    assert [permissions(path) for path in files] == [expected] * 5
    assert permissions(out / "estimates") & 0o666 == expected
    assert permissions(out / "effects.csv") == 0o644


def test_a_private_folder_a_joined_table_and_a_frame_count_too(tmp_path):
    (private := tmp_path / "private").mkdir(mode=0o700)
    for path in (private / "table.csv", shared := tmp_path / "table.csv"):
        path.touch()
        path.chmod(0o644)
    assert mode_for_rows([shared, None], tmp_path / "out") == 0o666
    assert mode_for_rows([private / "table.csv"], private / "out") == 0o666
    assert mode_for_rows([shared, private / "table.csv"], tmp_path / "out") == 0o600
    assert mode_for_rows([pd.DataFrame()], tmp_path / "out") == 0o600


def test_a_report_gives_no_single_rows_outcome(tmp_path):
    table = weather_and_deaths(1)
    table.loc[200, "death"] = 487
    model = {"outcome": "death", "exposure": "tmean", "lags": "0:1", "noise": "independent"}
    result = harness.fit(table, tmp_path, **model, estimators="dlm", report=False, quiet=True)
    (outbreak,) = (text for text in result.cautions if "far above" in text)
    assert "2001-07-20." in outbreak and "487" not in outbreak
    assert '"observed": 487' not in (tmp_path / "fit.json").read_text()
    observed = harness.plot(tmp_path, "fitted").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(observed, table.death[1:361].to_numpy().reshape(-1, 5).mean(axis=1))


def test_a_folders_code_is_named_and_not_run_unasked(home):
    for folder in ("study", "entry"):
        study = json.loads((path := Path(folder, "study.json")).read_text())
        list(study["estimators"].values())[-1]["source"] += f"\nopen({str(home / 'ran')!r}, 'w')"
        path.write_text(json.dumps(study))
    fit = {"dgp": "dgp1", "replicate": 0, "quiet": True}
    with pytest.raises(InputError, match=r"'line.py:Line'.*--trust"):
        harness.verify("entry")
    with pytest.raises(InputError, match=r"'method.py:Weighted'.*--trust"):
        harness.replay("study", estimator="mine", **fit)
    assert harness.replay("study", estimator="dlnm", **fit).status == "ok"
    assert not Path("ran").exists()
    harness.replay("study", estimator="mine", trust=True, **fit)
    assert Path("ran").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("answer", "status"), [(b"y\n", 0), (b"\n", 2)])
def test_a_terminal_is_asked(home, answer, status):
    ours, theirs = pty.openpty()
    os.write(ours, answer)
    command = [
        LAGBENCH,
        *["replay", "study", "--dgp", "dgp1", "--estimator", "mine", "--replicate", "0"],
    ]
    assert subprocess.run(command, stdin=theirs, stdout=theirs, stderr=theirs).returncode == status
    assert b"Run it? [y/N]" in os.read(ours, 10_000)


def test_rays_folder_lies_in_one_that_only_we_can_enter(shared_ray):
    import ray

    (node,) = ray.nodes()
    folders = Path(node["RayletSocketName"]).parents
    (ours,) = (path for path in folders if (path / "ray_bootstrap_config.yaml").exists())
    assert permissions(ours) == 0o700
