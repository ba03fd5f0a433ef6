"""Fits are never pooled or reused across a change in a file that they really opened."""

import json
import shutil
import sqlite3
import time

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError
from tests.harness.runs.test_runs import run
from tests.harness.spec.test_plugin_files import slopes
from tests.harness.spec.test_provenance import assert_refused
from tests.support import HERE, read, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")

METHOD = """
import functools, os, subprocess
from pathlib import Path
import numpy as np, pandas as pd, pyarrow.csv
from estimators import Effects, Estimate, Estimator, Fitted

FILE = {folder!r} + "/w" + ".c" + "sv"
{top}

class Line(Fitted):
    def __init__(self, slope):
        self.slope = slope

    def effects(self, exposure, grid, reference):
        return Effects(Estimate(self.slope * (grid - reference)))

class Method(Estimator):
    def fit(self, data, seed):
        {before}
        return Line({slope})
"""
R_METHOD = """
fit <- function(data, settings) {{
  cat("a fit\\n", file = paste0("{folder}", "/log"), append = TRUE)
  read.csv(paste0("{folder}", "/w", ".csv"))$w
}}
effects <- function(model, exposure, grid, reference) list(allfit = model * (grid - reference))
"""
READS = "pd.read_csv(FILE).to_numpy().item()"
READERS = {
    "in each fit": {"slope": READS},
    "on loading": {"top": f"SLOPE = {READS}", "slope": "SLOPE"},
    "once": {"top": f"kept = functools.cache(lambda: {READS})", "slope": "kept()"},
    "for updating": {"slope": "float(open(FILE, 'r+').read().split()[1])"},
    "by Arrow": {"slope": "pyarrow.csv.read_csv(FILE)['w'][0].as_py()"},
}


def set_slope(folder, slope):
    (folder / "w.csv").write_text(f"w\n{slope}\n")
    # A file that appears just as a fit begins is taken for that fit's own.
    time.sleep(0.05)


def study_of(folder, replicates=2, table="use = 'm.py'", **code):
    set_slope(folder, 0.5)
    code = {"top": "", "before": "", "slope": READS} | code
    (folder / "m.py").write_text(METHOD.format(folder=str(folder), **code))
    (folder / "m.R").write_text(R_METHOD.format(folder=folder))
    return write_study(folder, {"m": table}, replicates)


@pytest.mark.slow
@pytest.mark.parametrize("how", [*READERS, pytest.param("in R", marks=pytest.mark.r)])
def test_a_study_is_refused_once_the_file_changes_or_goes(how, tmp_path):
    study = study_of(tmp_path, **READERS.get(how, {"table": "use = 'm.R'"}))
    out = tmp_path / "out"
    assert run(study, out).exit_status == 0
    for text in read(out).inputs:
        assert [file["name"] for file in json.loads(text) if file["hash"]] == [
            str(tmp_path / "w.csv")
        ]
    set_slope(tmp_path, 0.25)
    assert_refused(study, out, r"w\.csv, which the estimator 'm' reads, has changed")
    assert slopes(run(study, tmp_path / "new").folder) == pytest.approx({"m": 0.25})
    with pytest.raises(InputError, match=r"(?s)cannot be pooled.*w\.csv"):
        harness.merge([out, tmp_path / "new"], tmp_path / "both")
    set_slope(tmp_path, 0.5)
    assert run(study, out, replicates=3).computed == 1
    (tmp_path / "w.csv").unlink()
    with pytest.raises(InputError, match=r"'m' reads, is gone|No such file.*w\.csv"):
        run(study, out, address=None)


def test_a_run_stops_when_the_file_changes_under_it(tmp_path):
    edit = "subprocess.run(['sh', '-c', 'echo w > $0; echo 0.25 >> $0', FILE])"
    study = study_of(tmp_path, 6, before=f"slope = {READS}; {edit}", slope="slope")
    done = run(study, tmp_path / "out", cpus=1)
    assert done.exit_status == 1 and "w.csv, which the estimator 'm' reads" in done.problems[0]
    assert len(read(tmp_path / "out")) == 1 and slopes(done.folder) == pytest.approx({"m": 0.5})


@pytest.mark.slow
@pytest.mark.parametrize(
    "writing",
    [
        "Path(log).write_text(str(seed))",
        "subprocess.run(['sh', '-c', f'echo {seed} > $0', log])",
        "Path(log).touch(); Path(log).write_text(Path(log).read_text() + 'more')",
    ],
)
def test_a_file_that_the_fits_write_is_no_input(writing, tmp_path):
    before = f"log = FILE + str(os.getpid()); {writing}; Path(log).read_text()"
    study = study_of(tmp_path, 6, before=before, slope="0.5")
    assert run(study, tmp_path / "out").exit_status == 0
    for path in tmp_path.glob("w.csv?*"):
        path.unlink()
    assert run(study, tmp_path / "out", address=None).exit_status == 0


def test_nor_is_a_database_that_only_some_fits_add_to(tmp_path):
    sqlite3.connect(tmp_path / "w.csv.db").executescript("create table seen (seed)").close()
    before = (
        "time.sleep(0.05); CALLS.append(seed); sqlite3.connect(FILE + '.db').executescript("
        "'select * from seen' if len(CALLS) % 2 else 'insert into seen values (1)').close()"
    )
    study = study_of(tmp_path, 6, top="import sqlite3, time; CALLS = []", before=before)
    assert run(study, tmp_path / "out", cpus=1).exit_status == 0
    assert run(study, tmp_path / "out", replicates=7).computed == 1


def test_all_the_files_that_are_read_on_loading_count(tmp_path):
    for number in range(80):
        (tmp_path / f"w.csv{number}").write_text("1")
    study = study_of(tmp_path, top="ALL = [open(FILE + str(k)).read() for k in range(80)]")
    run(study, tmp_path / "out")
    (tmp_path / "w.csv79").write_text("2")
    assert_refused(study, tmp_path / "out", "w.csv79, which")


def test_a_dgps_file_is_noticed_where_the_replicates_that_are_drawn_again_do_not_show_it(tmp_path):
    set_slope(tmp_path, 0.5)
    (tmp_path / "mine.py").write_text(
        "from toy import Slope\nclass Mine(Slope):\n    def simulate(self, rng):\n"
        f"        open({str(tmp_path)!r} + '/w' + '.csv').read()\n"
        "        return super().simulate(rng)\n"
    )
    study = write_study(tmp_path, {"a": ""}, 2, "dgp.mine.use = 'mine.py:Mine'", '["mine"]')
    run(study, tmp_path / "out")
    set_slope(tmp_path, 0.25)
    assert_refused(study, tmp_path / "out", r"w\.csv, which the dgp 'mine' reads, has changed")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["'w.csv'", "'w' + '.c' + 'sv'"])
def test_a_fit_to_a_table_notices_the_change(name, tmp_path, monkeypatch):
    study_of(tmp_path, slope=READS.replace("FILE", name))
    shutil.copy(HERE / "data/dgp1.csv", tmp_path)
    monkeypatch.chdir(tmp_path)

    def fit(**model):
        model |= {
            "outcome": "y",
            "exposure": "x",
            "lags": "0:1",
            "grid": "20:21:1",
            "reference": 20,
        }
        effects = harness.fit("dgp1.csv", "out", estimators="m.py", report=False, **model).effects
        return np.ptp(effects.estimate), pd.read_parquet("out/fits").finished.item()

    first = fit()
    assert fit() == first and first[0] == 0.5
    set_slope(tmp_path, 0.25)
    with pytest.raises(InputError, match=r"w\.csv, which the estimator 'm' reads, has changed"):
        fit()
    assert fit(replace=True)[0] == 0.25
