"""A plug-in's neighbours and data files travel with it, and are part of its identity."""

import shutil
import sys

import numpy as np
import pytest

import harness
from dgps import InputError
from estimators import check_estimator
from harness.spec.plugins import neighbours
from tests.harness.runs.test_runs import run
from tests.harness.spec.test_provenance import STARTER, assert_refused
from tests.plugins import several
from tests.support import read, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")

KINDS = {"method.py": several.PYTHON, "method.R": several.R}


def slopes(out):
    truth = np.reshape(harness.open_results(out).truth["surface"][0].as_py(), (11, -1)).sum(1)
    rows = read(out, "errors").query("target == 'cumulative'")
    return {row.estimator: (row.error + truth)[-1] / 20 for row in rows.itertuples()}


@pytest.mark.slow
@pytest.mark.parametrize("file", ["method.py", pytest.param("method.R", marks=pytest.mark.r)])
def test_each_file_that_it_uses_is_part_of_it_and_of_the_folder(file, tmp_path):
    home, out = several.write(tmp_path / "mine" / "a b", KINDS[file]), tmp_path / "out"
    study = write_study(tmp_path, {"m": f"use = 'mine/a b/{file}'"}, 2)
    assert run(study, out).exit_status == 0, read(out).error
    assert slopes(out) == pytest.approx({"m": several.SLOPE})
    (home / "unused.txt").write_text("1")
    assert run(study, out).computed == 0
    for name, text in KINDS[file].items():
        if name not in (file, "unused.txt"):
            (home / name).write_text(text + "\n\n")
            assert_refused(study, out, name.replace(".", r"\."))
            (home / name).write_text(text)
    if file.endswith(".py"):
        shutil.rmtree(tmp_path / "mine")
        assert (
            harness.replay(
                out, trust=True, dgp="dgp1", estimator="m", replicate=0, quiet=True
            ).difference
            == 0
        )
        next((out / "plug-ins").iterdir()).write_text("damaged")
        with pytest.raises(InputError, match=r"the copy of .* is damaged"):
            harness.replay(out, trust=True, dgp="dgp1", estimator="m", replicate=0)


def test_two_plug_ins_keep_their_own_helpers(tmp_path):
    for name, two in (("a", 2), ("b", 4)):
        several.write(tmp_path / name, several.PYTHON | {"tools/numbers.py": f"TWO = {two}"})
    study = write_study(tmp_path, {k: f"use = '{k}/method.py'" for k in "ab"}, 4)
    out = run(study, tmp_path / "out").folder
    assert slopes(out) == pytest.approx({"a": several.SLOPE, "b": 2 * several.SLOPE})
    assert not {"helper", "tools", "lazy"} & sys.modules.keys()


def test_a_dgp_reads_the_file_that_its_setting_names(tmp_path):
    code = """
import numpy as np
from dgps import SeriesDGP
class Mine(SeriesDGP):
    file: str = ""
    def surface(self, exposure, x, lags):
        return np.loadtxt(self.file) * x + 0 * lags
"""
    several.write(tmp_path, {"code/mine.py": code, "slope.txt": "0.002"})
    extra = "dgp.mine = { use = 'code/mine.py', file = 'slope.txt' }"
    out = run(write_study(tmp_path, {"a": ""}, 2, extra, '["mine"]'), tmp_path / "out").folder
    assert read(out).status.eq("ok").all()
    assert harness.open_results(out).truth["surface"][0][-1].as_py() == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = {'data': 1, '': 2, '.': 3, '*': 4, 'a\\0b': 5}", []),
        ("Path(__file__).parent / 'data' / name", ["data/a.csv", "data/b.csv"]),
        ("read('data/a.csv'); read('/etc/hostname')", ["data/a.csv"]),
        ("FILES = 'data/*.csv'", ["data/a.csv", "data/b.csv"]),
        ("open(f'{name}.txt'); print(f'{a}/{b}')", []),
        ("open('log.txt', 'a'); np.savetxt('log.txt', x); Path('log.txt').write_text(x)", []),
        ("pd.read_csv('log.txt').to_numpy()", ["log.txt"]),
        ("pd.to_numeric(pd.read_csv('log.txt').w)", ["log.txt"]),
        ("pd.read_csv('data/a.csv').to_csv(Path('log.txt'))", ["data/a.csv"]),
        ("json.dump(json.load(open('log.txt')), out)", ["log.txt"]),
        ("open('log.txt')", ["log.txt"]),
        ("Path('results')", []),
        ("import numpy, estimators, random, own", ["own.py"]),
    ],
)
def test_which_files_are_part_of_it(code, expected, tmp_path):
    names = (
        "data/a.csv data/b.csv data/.hidden log.txt results/study.json own.py numpy.py random.py"
    )
    several.write(tmp_path, dict.fromkeys([*names.split(), "estimators.py"], ""))
    assert list(neighbours.of_python(code, [tmp_path], {}).hashes) == expected


def test_a_file_beyond_the_limit_cannot_be_listed_and_is_read_in_place(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(neighbours, "MAX_BYTES", 10_000)
    files = several.PYTHON | {"slope.txt": "0.001" + "\n" * 10_000}
    several.write(tmp_path / "m", files)
    study = write_study(tmp_path, {"m": "use = 'm/method.py'"}, 1)
    with pytest.raises(InputError, match=r"DATA_FILES lists 'slope\.txt'"):
        run(study, tmp_path / "out")
    several.write(tmp_path / "m", {"method.py": files["method.py"].replace("DATA_FILES", "_")})
    out = run(study, tmp_path / "out", quiet=False).folder
    assert "'m' names slope.txt, " in capsys.readouterr().err
    assert slopes(out) == pytest.approx({"m": several.SLOPE})


def test_a_mistake_in_a_neighbour_is_placed(tmp_path):
    several.write(tmp_path / "m", several.PYTHON | {"helper.py": "\nimport absent"})
    with pytest.raises(InputError, match=r"helper\.py, line 2: ModuleNotFoundError.*'absent'"):
        run(write_study(tmp_path, {"m": "use = 'm/method.py'"}), tmp_path / "out")


@pytest.mark.r
def test_the_check_finds_an_r_files_data(tmp_path, in_r):
    code = STARTER.replace("settings$df", 'scan("df.txt", quiet = TRUE)')
    several.write(tmp_path, {"m.R": code, "df.txt": "3"})
    assert in_r(check_estimator, tmp_path / "m.R") is None
