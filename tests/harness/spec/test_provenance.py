"""A folder never mixes fits of different code or data, and can be read while it is written."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import harness
from analysis import summarise
from dgps import InputError, get_dgp
from estimators import registry
from estimators.rbridge.helpers import find_helpers
from harness.spec.components import Component
from harness.spec.released_layout import idle_added_settings
from harness.storage import parts
from harness.storage import study_folder as store
from harness.storage.manifest import differences
from harness.storage.parts import STUDY, Part, inventory
from harness.storage.writer import Writer
from tests.harness.runs.test_runs import run
from tests.support import read, write_part, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")

STARTER = (Path(harness.__file__).parent / "starter" / "my_method.R").read_text()


def assert_refused(study, out, message):
    before = {path: path.read_bytes() for path in out.rglob("*.*")}
    with pytest.raises(InputError, match=f"(?s){message}.*another --out"):
        run(study, out, replicates=9)
    assert before == {path: path.read_bytes() for path in out.rglob("*.*")}


def edit_record(out, kind, name, change):
    manifest = json.loads((out / "study.json").read_text())
    change(manifest[kind][name])
    (out / "study.json").write_text(json.dumps(manifest))


@pytest.mark.slow
def test_a_changed_default_is_refused_and_an_added_setting_is_not(tmp_path, monkeypatch):
    study, out = write_study(tmp_path, {"s": "use = 'dlnm-qaic'\nmax_df = 3"}), tmp_path / "out"
    run(study, out, engine="native")
    old = registry.BUILT_IN["dlnm-qaic"]
    later = type("DLNM", (type(old),), {"__annotations__": {"min_df": int}, "min_df": 3})
    with monkeypatch.context() as patch:
        patch.setitem(registry.BUILT_IN, "dlnm-qaic", later())
        assert_refused(study, out, "min_df: stored 2, now 3")
        fresh = run(study, tmp_path / "later", engine="native", replicates=1).folder
    assert set(read(fresh).fingerprint).isdisjoint(read(out).fingerprint)

    edit_record(out, "estimators", "s", lambda record: record["settings"].pop("start_df"))
    changed = write_study(tmp_path, {"s": "use = 'dlnm-qaic'\nmax_df = 3\nstart_df = 5"})
    assert_refused(changed, out, "start_df: stored null, now 5")
    study = write_study(tmp_path, {"s": "use = 'dlnm-qaic'\nmax_df = 3"})
    assert run(study, out, replicates=5).computed == 1


@pytest.mark.r
@pytest.mark.parametrize(
    "call",
    [
        'source("lib/outer.R", chdir = TRUE)',
        "folder <- 'lib'; source(file.path(folder, 'outer.R'), local = TRUE, chdir = TRUE)",
    ],
)
@pytest.mark.slow
def test_an_r_files_helpers_travel_with_it_and_are_part_of_it(call, tmp_path):
    (lib := tmp_path / "method" / "lib").mkdir(parents=True)
    (lib.parent / "m.R").write_text(call)
    (lib / "outer.R").write_text("source('./inner.R')")
    (lib / "inner.R").write_text(STARTER)
    (lib / "unused.R").touch()
    study, out = write_study(tmp_path, {"r": "use = 'method/m.R'\ndf = 3"}, 2), tmp_path / "out"
    assert run(study, out).exit_status == 0
    assert not any(map(len, read(out).warnings))
    (lib / "unused.R").write_text("1")
    assert run(study, out).computed == 0
    (lib / "inner.R").write_text(STARTER.replace("else settings$df", "else 2"))
    assert_refused(study, out, r"lib/inner.R now.*\+ .*else 2")


@pytest.mark.slow
@pytest.mark.r
def test_a_helper_that_cannot_be_found_in_the_text_is_warned_of(tmp_path):
    (tmp_path / "helper.R").write_text(STARTER)
    (tmp_path / "m.R").write_text(f"source(paste0('{tmp_path}/hel', 'per', '.', 'R'))")
    run(write_study(tmp_path, {"r": "use = 'm.R'\ndf = 3"}, 1), tmp_path / "out")
    assert "helper.R cannot be noticed" in read(tmp_path / "out").warnings[0][0]


@pytest.mark.parametrize(
    ("code", "settings", "expected"),
    [
        ("# source('a.R')\nx <- 'a.R'", {}, []),
        ("x <- '#'; sys.source(file = \"notes.txt\", environment())", {}, ["notes.txt"]),
        ("for (f in c('a.R', 'absent.R')) base::source(f)", {}, ["a.R"]),
        ("lapply(list.files('lib', full.names = TRUE), source)", {}, ["lib/b.r"]),
        ("source(settings$file)", {"file": "lib/../a.R", "note": "\0" * 500}, ["a.R"]),
    ],
)
def test_which_files_are_helpers(code, settings, expected, tmp_path):
    (tmp_path / "lib").mkdir()
    for name in ("a.R", "notes.txt", "lib/b.r"):
        (tmp_path / name).write_text("source('a.R')" * (name == "a.R"))
    assert list(find_helpers(code, [tmp_path], settings)) == expected


def own_dgp(folder, body):
    """A DGP with `value`, which `body` sets from elsewhere, as its slope or as an offset."""
    (folder / "mine.py").write_text(
        "import dataclasses, pathlib, sys\nimport numpy as np\nfrom dgps import SeriesDGP\n"
        f"{body}\n"
        "class Mine(SeriesDGP):\n"
        "    def surface(self, exposure, x, lags):\n"
        "        return slope * x + 0 * lags\n"
        "    def simulate(self, rng):\n"
        "        data = super().simulate(rng)\n"
        "        return dataclasses.replace(data, offset=np.full(data.n, shift))\n"
    )
    return write_study(folder, {"a": ""}, 4, "dgp.mine.use = 'mine.py'", '["mine"]')


def test_a_dgp_whose_input_file_changes_is_refused(tmp_path):
    (values := tmp_path / "values.txt").write_text("0.002 0")
    study, out = own_dgp(tmp_path, f"slope, shift = np.loadtxt('{values}')"), tmp_path / "out"
    run(study, out)
    values.write_text("0.004 0")
    assert_refused(study, out, "the true surface of 'x' differs by up to 0.04")
    run(study, tmp_path / "fresh", replicates=1)
    assert run(study, tmp_path / "fresh", replicates=2).computed == 1
    values.write_text("0.002 1")
    assert_refused(study, out, "replicate 0 now has other data")
    values.write_text("0.004 0")
    (out / "truth.parquet").unlink()
    assert_refused(study, out, "replicate 0 now has other data")
    values.write_text("0.002 0")
    assert run(study, out, replicates=5).computed == 1


@pytest.mark.slow
@pytest.mark.parametrize(("where", "verb"), [(".", "uses"), ("elsewhere", "imports")])
def test_a_python_files_own_imports_are_part_of_it(where, verb, tmp_path, capsys):
    (lib := tmp_path / where).mkdir(exist_ok=True)
    (lib / f"slopes_{verb}.py").write_text(f"from inner_{verb} import slope")
    (inner := lib / f"inner_{verb}.py").write_text("slope = 0.002")
    body = f"sys.path.append('{lib}')\nfrom slopes_{verb} import slope\nshift = 0"
    study, out = own_dgp(tmp_path, body), tmp_path / "out"
    run(study, out)
    inner.write_text("slope = 0.0010")
    assert_refused(study, out, f"inner_{verb}.py, which it {verb}, has changed")
    fresh = run(study, tmp_path / "fresh", replicates=1).folder
    assert harness.open_results(fresh).truth["surface"][0][-1].as_py() == pytest.approx(0.02)
    assert run(study, fresh, replicates=2).computed == 1

    edit_record(
        fresh, "dgps", "mine", lambda r: [r.pop(key) for key in ("helpers", "imports", "files")]
    )
    assert run(study, fresh, replicates=3, quiet=False).computed == 1
    assert f"no record of inner_{verb}.py, slopes_{verb}.py" in capsys.readouterr().err


def test_a_method_that_returns_ratios_fails_in_a_study(tmp_path):
    study = write_study(tmp_path, {"a": "fault = 'ratios'"}, 2, "reference = 21")
    assert run(study, tmp_path / "out").exit_status == 1
    assert read(tmp_path / "out").error.str.contains("look like ratios").all()


@pytest.fixture(scope="module")
def in_two_parts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    out = run(write_study(folder, {"a": ""}), folder / "out").folder
    (whole,) = inventory(out, STUDY).sound
    for half in (0, 1):
        tables = (whole.fits(), whole.results())
        write_part(out, STUDY, *(t.filter(np.array(t["replicate"]) % 2 == half) for t in tables))
    whole.remove()
    return out


@pytest.mark.parametrize(
    ("owner", "name", "call"),
    [
        (parts, "_checked", 0),
        (parts, "_checksum", 1),
        *((Part, "fits", call) for call in (2, 5)),
        (store, "_errors", 0),
        (store, "Results", 0),
    ],
)
def test_a_merge_at_any_moment_of_reading_loses_nothing(
    owner, name, call, in_two_parts, tmp_path, monkeypatch
):
    out = shutil.copytree(in_two_parts, tmp_path / "out")
    expected, real = summarise(harness.open_results(out)), getattr(owner, name)
    writer, calls = Writer(out, STUDY, inventory(out, STUDY), print), []

    def merging(*args, **options):
        calls.append(None)
        if len(calls) == call + 1:
            writer.compact()
        return real(*args, **options)

    monkeypatch.setattr(owner, name, merging)
    results = harness.open_results(out)
    assert len(list((out / "fits").iterdir())) == 1
    assert (len(results.fits), results.unreadable) == (4, ())
    assert summarise(results).equals(expected)


@pytest.mark.filterwarnings("error")
def test_a_setting_that_also_takes_a_word_keeps_its_released_fingerprint():
    assert (
        Component("dgp", "mortality", "mortality").describe()["fingerprint"] == "ab89486e711b86ef"
    )


def test_added_settings_change_a_fingerprint_only_when_they_are_used():
    def of(kind, use, **settings):
        return Component(kind, use, use, settings).describe()["fingerprint"]

    assert of("estimator", "dlnm", noise="serial") != of("estimator", "dlnm")
    assert of("dgp", "mortality", serial_sd=0.1) != of("dgp", "mortality")
    # This DGP had a setting of that name all along.
    assert not idle_added_settings(get_dgp("mork-wilson"))


@pytest.mark.parametrize("shaped", [float, lambda number: [0.0, number]])
def test_another_processors_rounding_is_no_change(shaped):
    def record(number):
        settings = {"dispersion": shaped(number)}
        return {"version": 1, "source": None, "settings": settings, "given": settings}

    stored = record(1.8647388691292184)
    assert differences(stored, record(1.8647388691292186)) == []
    assert len(differences(stored, record(1.86473887))) == 1
