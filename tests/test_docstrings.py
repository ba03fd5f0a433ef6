import dataclasses
import importlib
import inspect
import re
from contextlib import chdir

import pytest

from dgps.settings import Settings
from tests.support import run_examples
from tests.test_packages import PACKAGES

PUBLIC = {
    name: getattr(package, name)
    for package in map(importlib.import_module, PACKAGES)
    for name in package.__all__
}
SLOW = {
    "CompareResult",
    "PowerResult",
    "SensitivityResult",
    "TuneResult",
    "compare",
    "entry",
    "merge",
    "plasmode",
    "power",
    "tune",
    "sensitivity",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The examples share it, so their study is run once."""
    return tmp_path_factory.mktemp("examples")


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_described(name):
    item, names = PUBLIC[name], []
    if inspect.isfunction(item) or dataclasses.is_dataclass(item):
        names = inspect.signature(item).parameters
    elif issubclass(item, Settings):
        names = item.model_fields
    entries = re.findall(r"^\**([\w, ]+)(?: : .*)?$", inspect.getdoc(item), re.M)
    assert set(names) <= {each for entry in entries for each in entry.split(", ")}
    assert "Examples\n--------\n>>> " in inspect.getdoc(item)


# The benchmarks' own tests run their examples.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
        for name in PUBLIC
        if not name.startswith("bench_")
    ],
)
def test_the_example_runs(name, folder):
    with chdir(folder):
        run_examples(PUBLIC[name])
