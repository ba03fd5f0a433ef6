"""No command changes a file in a folder of another kind, or in a stranger's."""

import shutil
from contextlib import chdir
from unittest.mock import patch

import pytest

import harness
from dgps import InputError
from harness.bench.fits import bench_fits
from tests.support import HERE, contents

QUIET = {"quiet": True, "report": False}
TABLE = {"model": "fit.toml", "estimators": "dlnm", **QUIET}
ON_RAY = {"address": "auto", **QUIET}
SMALL = {"n": 200, "max_lag": 2}
WIDTH = {"settings": SMALL, "estimator": "dlm", "at": 30, "width": 0.1, "replicates": 200}
COMMANDS = {
    "study": lambda out: harness.run("study.toml", out, estimators=["dlnm"], **ON_RAY),
    "merge": lambda out: harness.merge(["study"], out, **QUIET),
    "compare": lambda out: harness.compare("dlm", out, dgps="plane", replicates=1, **ON_RAY),
    "fit": lambda out: harness.fit("daily.csv", out, **TABLE | {"report": True}),
    "sensitivity": lambda out: harness.sensitivity("daily.csv", out, last_lags=[], **TABLE),
    "predict": lambda out: harness.predict("fit", "warmer.csv", out, quiet=True),
    "plasmode": lambda out: harness.plasmode("daily.csv", out, replicates=1, **TABLE | ON_RAY),
    "tune": lambda out: harness.tune("tune.toml", out, **ON_RAY),
    "power": lambda out: harness.power("dgp1", out, **WIDTH, **ON_RAY),
    "entry": lambda out: harness.entry("compare", out, quiet=True),
    "leaderboard": lambda out: harness.leaderboard(out=out, quiet=True),
    "bench": lambda out: bench_fits(out, quick=True, quiet=True),
}
STUDIES = {"study", "merge", "compare"}
FIRST_STEPS = {
    "study": "harness.runs.study_run.StudyRun._rounds",
    "fit": "harness.runs.table_run.TableRun.run",
    "sensitivity": "harness.runs.sensitivity_run.SensitivityRun.run",
    "predict": "harness.storage.prediction_folder.replace_together",
    "plasmode": "harness.runs.table_run.TableRun.run",
    "tune": "harness.runs.rounds.open_results",
    "power": "harness.runs.rounds.open_results",
    "entry": "harness.commands.entries.replace_together",
    "leaderboard": "harness.commands.entries.write_document",
}
"""Where each command is interrupted."""
RELEASED = (
    "study",
    "compare",
    "fit",
    "sensitivity",
    "predict",
    "plasmode",
    "tune",
    "power",
    "entry",
)
STRANGERS_FILES = ("index.html", "summaries.csv", "effects.csv", "report/notes.txt")


@pytest.fixture(scope="module")
def home(tmp_path_factory, shared_ray):
    """Format 3's folders, with a whole and an interrupted one of each kind from this release."""
    folder = shutil.copytree(HERE / "data/format-3", tmp_path_factory.mktemp("guard") / "home")
    with chdir(folder):
        for kind, step in FIRST_STEPS.items():
            COMMANDS[kind](f"whole {kind}")
            with patch(step, side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
                COMMANDS[kind](f"interrupted {kind}")
    for name in STRANGERS_FILES:
        (path := folder / "a stranger" / name).parent.mkdir(exist_ok=True)
        path.write_text("mine")
    return folder


@pytest.mark.slow
def test_every_command_refuses_every_other_kind_of_folder_and_changes_nothing(home):
    folders = [*RELEASED, "a stranger", "whole fit/report", "whole study/fits"]
    folders += [f"{state} {kind}" for state in ("whole", "interrupted") for kind in FIRST_STEPS]
    before, refusals = contents(home), 0
    with chdir(home):
        for name, command in COMMANDS.items():
            for folder in folders:
                kind = folder.rpartition(" ")[2]
                if kind != name and not {kind, name} <= STUDIES:
                    with pytest.raises(InputError, match=r"another --out|a folder of its own"):
                        command(folder)
                    refusals += 1
    assert contents(home) == before and refusals > 300


@pytest.mark.slow
def test_each_interrupted_command_goes_on_and_a_whole_one_may_be_repeated(home, tmp_path):
    with chdir(shutil.copytree(home, tmp_path / "copy")):
        for kind in FIRST_STEPS:
            COMMANDS[kind](f"interrupted {kind}")
            if kind != "entry":
                COMMANDS[kind](f"whole {kind}")
    for kind in FIRST_STEPS:
        whole, resumed = (tmp_path / "copy" / f"{x} {kind}" for x in ("whole", "interrupted"))
        assert {x.name for x in whole.iterdir()} == {x.name for x in resumed.iterdir()}


@pytest.mark.slow
def test_a_search_keeps_its_answer_from_another_question(home, tmp_path):
    with chdir(folder := shutil.copytree(home, tmp_path / "copy")):
        before, wider = contents(folder), WIDTH | {"width": 0.2} | ON_RAY
        with pytest.raises(InputError, match="the answer for another goal"):
            harness.power("dgp1", "whole power", **wider)
        with pytest.raises(InputError, match="the answer for another measure"):
            harness.tune("tune.toml", "whole tune", measure="interval_score", **ON_RAY)
        assert contents(folder) == before
        assert harness.power("dgp1", "whole power", replace=True, **wider).estimate < 100


def test_a_leaderboard_leaves_a_users_page_alone(tmp_path):
    for name in ("index.html", "leaderboard.csv", "tables.tex"):
        (folder := tmp_path / name).mkdir()
        (folder / name).write_text("mine")
        with pytest.raises(InputError, match=f"{name} exists and would be overwritten"):
            harness.leaderboard(out=folder, quiet=True)
        assert contents(folder) == {folder / name: b"mine"}
