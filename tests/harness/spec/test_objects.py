"""Estimators and DGPs that are given as objects."""

import importlib
import pickle
import subprocess
import sys
import types

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError, get_dgp
from estimators import get_estimator
from harness.spec.study import load_study
from tests.support import assert_same_numbers, read

STUDY = {"replicates": 2, "dgps": ["dgp1"], "grid": "0:40:4", "data": {"n": 200, "max_lag": 3}}
QUIET = {"address": "auto", "report": False, "quiet": True}

CODE = """
import dataclasses, enum, functools, re, collections
import numpy as np, pandas as pd
from collections.abc import Callable
from dgps import SeriesDGP
from estimators import Effects, Estimate, Estimator, Fitted

SCALE = 0.001
WEIGHTS = np.array([1.0, 2.0])
TABLE = pd.DataFrame({"a": [1.0], "b": ["x"]})
WORDS = {"a", "b", "c"}
PATTERN = re.compile("a+")
Pair = collections.namedtuple("Pair", "low high")

class Side(enum.Enum):
    LEFT = 1

@dataclasses.dataclass
class Options:
    shift: float = 0.0

def deep(x, power=1):
    return SCALE * x**power if x < 9 else deep(x - 1)

@functools.lru_cache
def cached():
    return deep(1) * WEIGHTS[0]

def make(factor):
    return lambda x: factor * x

closure, partly = make(1.0), functools.partial(deep, power=3)
vectorised = np.vectorize(lambda x: x + 0)

def unused():
    return 5

class Base(Fitted):
    @staticmethod
    def one():
        return 1.00

    @functools.cached_property
    def slope(self):
        assert len(WORDS) and PATTERN and Side.LEFT and Pair(1, 2) and partly(1)
        return closure(cached()) * TABLE.a[0] * self.one() + Options().shift

class Line(Base):
    def __init__(self, link):
        self.link = link

    def effects(self, exposure, grid, reference):
        gap = grid - reference
        return Effects(Estimate(self.link(self.slope) * vectorised(np.sort(gap, axis=0))))

class Mine(Estimator):
    degree: int = 2
    link: Callable = abs

    def fit(self, data, seed):
        return Line(self.link)

class Tilt(SeriesDGP):
    def surface(self, exposure, x, lags):
        return SCALE * x * np.ones(len(lags))
"""


def define(code=CODE):
    """As if in a notebook."""
    exec(compile(code, "<cell>", "exec"), space := {"__name__": "__main__"})
    return types.SimpleNamespace(**space)


def identity(value):
    return load_study(STUDY, estimators={"m": value}).estimators[0].describe()["fingerprint"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE = 0.001", "SCALE = 0.002"),
        ("[1.0, 2.0]", "[1.0, 3.0]"),
        ('["x"]', '["y"]'),
        ('"c"}', '"d"}'),
        ('"a+"', '"a*"'),
        ("LEFT = 1", "LEFT = 2"),
        ("float = 0.0", "float = 0.1"),
        ("power=1", "power=2"),
        ("power=3", "power=4"),
        ("x < 9", "x <= 9"),
        ("WEIGHTS[0]", "WEIGHTS[1]"),
        ("make(1.0)", "make(2.0)"),
        ("factor * x", "factor + x"),
        ("x + 0", "x + 1"),
        ("1.00", "1.01"),
        ("np.sort", "np.flip"),
        ("axis=0", "stable=0"),
        ("degree: int = 2", "degree: int = 3"),
        ("= abs", "= float"),
    ],
)
def test_an_edit_to_anything_that_it_uses_changes_its_identity(old, new):
    assert CODE.count(old) == 1
    assert identity(define(CODE.replace(old, new)).Mine()) != identity(define().Mine())


def test_other_edits_and_a_new_process_do_not():
    first = identity((user := define()).Mine())
    user.cached()
    assert identity(user.Mine()) == identity(user.Mine) == first
    edits = {"return 5": "return 6", "def deep": "# Note.\n\ndef deep", "SCALE * x *": "2 * x *"}
    for old, new in edits.items():
        assert identity(define(CODE.replace(old, new)).Mine()) == first
    script = f"from {__name__} import *; print(identity(define().Mine()))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == first, done.stderr


def test_a_function_as_a_setting_is_part_of_the_identity():
    user = define(CODE + "f = lambda x: 2 * x\ng = lambda x: 3 * x")
    assert len({identity(user.Mine(link=link)) for link in (user.f, user.g, abs)}) == 3


def test_names():
    user = define()
    listed = [user.Mine, user.Mine(degree=3), get_estimator("dlnm-qbic", max_df=4), "pdlnm"]
    study = load_study(STUDY, estimators=listed, dgps=[user.Tilt(n=300), get_dgp("dgp2")])
    assert [c.name for c in (*study.estimators, *study.dgps)] == [
        *("Mine", "Mine[degree=3]", "dlnm-qbic[max_df=4]", "pdlnm", "Tilt[n=300]", "dgp2")
    ]
    assert [(c.build().n, c.build().max_lag) for c in study.dgps] == [(300, 3), (200, 3)]
    named = load_study(
        STUDY | {"estimators": {"a": user.Mine(), "b": "dlnm-qbic"}, "baseline": "b"}
    )
    assert named.estimators[1].build().criterion == "qbic"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimators": [abs]}, "objects of a subclass of Estimator; got <built-in"),
        ({"estimators": [get_dgp("dgp1")]}, "subclass of Estimator"),
        ({"estimators": {1: "pdlnm"}}, "must be text"),
        ({"estimators": "pdlnm"}, "'estimators' must be a valid list"),
        ({"estimators": ["pdlnm", get_estimator("pdlnm")]}, "lists 'pdlnm' twice"),
        ({"estimators": ["pdlnm"], "data": {"n": object()}}, "finite numbers, text"),
        ({}, "'estimators' is required"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(InputError, match=message):
        load_study(STUDY | change)


def test_what_cannot_travel_is_refused_by_name():
    lock = define(CODE.replace("SCALE = 0.001", "import threading; SCALE = threading.Lock()"))
    with pytest.raises(InputError, match="estimator 'm': it uses 'SCALE', a lock"):
        identity(lock.Mine())
    large = define(CODE.replace("np.array([1.0, 2.0])", "np.zeros(7_000_000)"))
    with pytest.raises(InputError, match="53 MB, more than the limit of 50 MB"):
        identity(large.Mine())


@pytest.mark.usefixtures("shared_ray")
class TestOnRay:
    def test_objects_run_resume_and_replay(self, tmp_path):
        user, out = define(), tmp_path / "out"
        chosen = {
            "estimators": {"m": user.Mine(), "p": get_estimator("dlnm")},
            "dgps": [user.Tilt()],
        }
        done = harness.run(STUDY, out, **chosen, engine="native", **QUIET)
        assert (done.computed, done.exit_status) == (4, 0)
        errors = read(out, "errors").query("estimator == 'm'").error
        np.testing.assert_allclose(errors.iloc[0], -0.003 * (np.arange(0, 41, 4) - 20), atol=1e-12)
        assert harness.run(STUDY, out, **chosen, **QUIET).computed == 0
        for path in out.rglob("*.*"):
            with pytest.raises(Exception, match=r"."):
                pickle.loads(path.read_bytes())

        where = {"replicate": 1, "quiet": True}
        with pytest.raises(InputError, match="does not hold objects"):
            harness.replay(out, trust=True, dgp="Tilt", estimator="p", **where)
        assert (
            harness.replay(out, trust=True, dgp=user.Tilt(), estimator="p", **where).difference
            < 1e-9
        )
        assert (
            harness.replay(
                out, trust=True, dgp=user.Tilt, estimator={"m": user.Mine()}, **where
            ).difference
            == 0
        )

        # The class is not defined again, and the workers have seen it before.
        user.deep.__globals__["SCALE"] = 0.002
        with pytest.raises(InputError, match="SCALE, which it uses, has changed"):
            harness.run(STUDY, out, **chosen, **QUIET)
        again = harness.run(STUDY, tmp_path / "again", **chosen, engine="native", **QUIET)
        doubled = read(again.folder, "errors").query("estimator == 'm'").error
        np.testing.assert_allclose(doubled.iloc[0], 2 * errors.iloc[0], atol=1e-12)

    def test_a_module_that_the_workers_cannot_import_travels(self, tmp_path, monkeypatch):
        (tmp_path / "my_lines.py").write_text(CODE)
        monkeypatch.syspath_prepend(tmp_path)
        module = importlib.import_module("my_lines")
        for name, value in (("module", module.Mine()), ("cell", define().Mine())):
            harness.run(STUDY, tmp_path / name, estimators={"m": value}, **QUIET)
        assert_same_numbers(tmp_path / "module", tmp_path / "cell")
        late = define(CODE.replace("return Line(", "import my_lines; return Line("))
        with pytest.raises(InputError, match="imports your module 'my_lines' as it runs"):
            identity(late.Mine())

    def test_a_file_that_an_object_names_is_part_of_it(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "one.txt").write_text("1")
        user = define(CODE.replace("return 1.00", "return float(np.loadtxt('one.txt'))"))
        assert harness.run(STUDY, "out", estimators=[user.Mine()], **QUIET).exit_status == 0
        (tmp_path / "one.txt").write_text("2")
        with pytest.raises(InputError, match=r"one\.txt, which it uses, has changed"):
            harness.run(STUDY, "out", estimators=[user.Mine()], **QUIET)


def test_fit_takes_an_object():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 30, 300), "y": rng.poisson(9, 300)})
    model = {"outcome": "y", "exposure": "x", "lags": "0:2", "reference": 10, "quiet": True}
    effects = harness.fit(table, **model, estimators=define().Mine(degree=4)).effects
    assert set(effects.estimator) == {"Mine[degree=4]"}
    np.testing.assert_allclose(effects.estimate, 0.001 * (effects.value - 10), atol=1e-12)
