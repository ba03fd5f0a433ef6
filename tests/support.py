import doctest
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dgps import Dataset, Exposure, get_dgp
from estimators import get_estimator
from estimators.stacked.estimator import DEFAULT_PRIORS
from harness.questions.summarising import Summariser
from harness.spec.points import Wanted
from harness.storage.parts import Part, commit, write_results

HERE = Path(__file__).parent
LAGBENCH = str(Path(sys.executable).with_name("lagbench"))
GRID = np.arange(41.0)
DEFAULTS = ("dlnam", "dlnm-qaic", "dlnm-qbic", "pdlnm", "tdlnm")
SHORT = {
    "DLNAM": {"epochs": 150, "width": 32, "learning_rate": 0.004},
    "HierarchicalDLNAM": {"epochs": 150, "width": 32, "learning_rate": 0.004},
    "MultitaskDLNAM": {"epochs": 150, "width": 32, "learning_rate": 0.004},
    "AdaptiveDLNAM": {"epochs": 50, "width": 32, "learning_rate": 0.004, "members": 1},
    "TDLNM": {"burn": 300, "iterations": 600},
    "ShapesDLNM": {"chains": 2, "burn": 20, "sweeps": 100},
}
MEMBER_STACK = pytest.param("stack of members", marks=pytest.mark.slow)
NOISE_TAKERS = [
    "dlnm-qbic",
    "pdlnm",
    "tdlnm",
    "dlnam",
    "dlnam-adaptive",
    "dlnm-shapes",
    "stacked",
    MEMBER_STACK,
]
"""An estimator of each kind that fits its surface under the shared models of the noise."""


def quick(name, **settings):
    """A built-in, on a budget that serves for a simple surface."""
    if name == "stack of members":
        return get_estimator(
            "stacked",
            members=[quick(k) for k in DEFAULT_PRIORS],
            **settings,
            priors=list(DEFAULT_PRIORS.values()),
        )
    return get_estimator(name, **SHORT.get(type(get_estimator(name)).__name__, {}) | settings)


def need(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("LAGBENCH_NO_SKIPS") else pytest.skip)(reason)


def need_tools(*names):
    missing = [name for name in names if not shutil.which(name)]
    need(not missing, f"needs {missing}")


def reference_series(name):
    table = pd.read_csv(HERE / "data" / f"{name}.csv")
    exposures = {k: Exposure.from_series(table[k], range(15)) for k in table if k != "y"}
    return Dataset(table.y[14:].to_numpy(), exposures)


def reference(file, series):
    table = pd.read_csv(HERE / "data" / f"{file}.csv")
    return table[table.series == series]


def fit_effects(estimator, data, grid=GRID, centre=20.0):
    fitted = estimator.fit(data, 0)
    return {
        name: fitted.effects(name, grid, centre) for name in data.exposures
    }, fitted.diagnostics()


def lagbench(*args, expect=0, timeout=400, **options):
    done = subprocess.run(
        [LAGBENCH, *map(str, args)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def write_study(folder, estimators, replicates=4, extra="", dgps='["dgp1"]'):
    """`estimators` maps a name to the body of its table, or to the toy estimator's settings."""
    shutil.copy(HERE / "plugins" / "toy.py", folder)
    lines = [f"replicates = {replicates}", f"dgps = {dgps}", f"estimators = {list(estimators)}"]
    lines += ['grid = "0:40:4"', "data = { n = 200, max_lag = 3 }", extra]
    for name, body in estimators.items():
        lines += [f"[estimator.'{name}']", "" if "use =" in body else 'use = "toy.py:Toy"', body]
    (path := folder / "study.toml").write_text("\n".join(lines))
    return path


def read(folder, name="fits"):
    """As a user would, with no help from lagbench."""
    table = pd.read_parquet(folder / name)
    keys = [k for k in ("dgp", "estimator", "replicate", "exposure", "target") if k in table]
    assert not table.duplicated(keys).any()
    return table.sort_values(keys, ignore_index=True)


def write_part(folder, layout, fits, results, replaces=()):
    written = write_results(Part.new(folder, layout), fits, results, replaces)
    return commit(folder, layout, written, replaces)


def assert_same_numbers(first, second):
    a, b = read(first, "errors"), read(second, "errors")
    keys = ["dgp", "estimator", "replicate", "exposure", "target"]
    assert len(a) and a[keys].equals(b[keys])
    assert read(first)[[*keys[:3], "status"]].equals(read(second)[[*keys[:3], "status"]])
    for column in ("error", "lower", "upper"):
        assert a[column].isna().equals(b[column].isna())
        np.testing.assert_array_equal(*(np.r_[0, *each[column].dropna()] for each in (a, b)))


def wait_until(condition, seconds=180):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.05)
    return found


def run_examples(item):
    """Run the examples in a docstring, and return the variables that they leave."""
    names = dict(vars(sys.modules[item.__module__]))
    test = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, None)
    result = doctest.DocTestRunner().run(test, clear_globs=False)
    assert result.attempted and not result.failed
    return test.globs


def in_rscript(code, folder, package, **tables):
    """Run R on tables, which it has under their names. It gives back its `result`, as numbers."""
    need_tools("Rscript")
    lines = [f"if (!requireNamespace('{package}', quietly = TRUE)) quit(status = 77)"]
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
        lines.append(f"{name} <- read.csv('{name}.csv')")
    lines += [code, "writeLines(format(unlist(result), digits = 15), 'result.txt')"]
    (folder / "script.R").write_text("\n".join(lines))
    done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
    need(done.returncode != 77, f"needs R's {package}")
    assert done.returncode == 0, done.stderr
    return np.loadtxt(folder / "result.txt")


def simulated(name, seed=0, **settings):
    return get_dgp(name, **settings).simulate(np.random.default_rng(seed))


def weather_and_deaths(years, seed=0, start="2001-01-01"):
    """A daily table, with prompt heat, lingering cold and a minimum at 17."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range(start, periods=round(365.25 * years))
    weather = pd.Series(rng.normal(0, 6, len(dates))).ewm(alpha=0.35).mean()
    tmean = 11 - 7 * np.cos(2 * np.pi * (dates.day_of_year - 20) / 365.25) + weather.to_numpy()
    cold = pd.Series(np.maximum(17 - tmean, 0)).ewm(alpha=0.2).mean().to_numpy()
    mean = 150 * np.exp(0.015 * cold + 0.004 * np.maximum(tmean - 17, 0) ** 2)
    return pd.DataFrame({"date": dates, "tmean": tmean.round(2), "death": rng.poisson(mean)})


def summaries(fitted, data, reference, percentiles, onward):
    summariser = Summariser(fitted, data, "x", 1, percentiles)
    quantities = summariser.curve_quantities(reference, Wanted((), 1.0, {}))
    if data.family.contrast == "rr":
        quantities |= summariser.attributable(
            reference, onward, {}, data.outcome.sum()
        ).quantities()
    return quantities


def contents(*folders):
    """Each file's bytes, but for the empty ones that locks are taken on."""
    paths = (path for folder in folders for path in folder.rglob("*"))
    return {path: path.read_bytes() for path in paths if path.is_file() and path.name != ".lock"}
