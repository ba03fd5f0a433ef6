import graphlib
import importlib
import os
import shutil
import subprocess
import sys

import grimp
import pytest

from tests.support import HERE, read

PACKAGES = ["analysis", "cluster", "dgps", "estimators", "harness"]


@pytest.mark.parametrize(
    "code",
    [
        f"import {', '.join(PACKAGES)}\nfrom harness import *",
        "from harness.cli import app\napp(['--help'], standalone_mode=False)",
    ],
)
def test_importing_loads_nothing_heavy(code):
    check = "import sys; print({'torch', 'numba', 'rpy2', 'ray'} & set(sys.modules))"
    out = subprocess.check_output([sys.executable, "-c", f"{code}\n{check}"], text=True)
    assert out.splitlines()[-1] == "set()"


@pytest.mark.parametrize("name", PACKAGES)
def test_public_names_exist_and_are_documented(name):
    package, page = importlib.import_module(name), (HERE.parent / "docs/python.md").read_text()
    for public in package.__all__:
        assert getattr(package, public)
        assert f"`{public}" in page


def test_no_module_imports_itself_through_others():
    """`make lint` checks folders too, but passes over a circle through an `__init__`."""
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules


@pytest.mark.parametrize("route", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_copy_runs_outside_the_checkout(route, tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for name in PACKAGES:
        shutil.copytree(
            HERE.parent / name, source / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(HERE.parent / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    options = ["--no-deps", "--no-build-isolation"]
    if route == "wheel":
        subprocess.run([*pip, "wheel", *options, "-w", tmp_path, source], check=True)
        (what,) = tmp_path.glob("*.whl")
    else:
        git = "git -c user.name=test -c user.email=test@localhost"
        subprocess.run(
            f"git init -q && git add . && {git} commit -qm x", shell=True, cwd=source, check=True
        )
        what = f"git+{source.as_uri()}"
    subprocess.run([*pip, "install", *options, "--target", site, what], check=True)
    shipped = {p.relative_to(source) for name in PACKAGES for p in (source / name).rglob("*.*")}
    assert all((site / path).is_file() for path in shipped)

    work.mkdir()
    code = f"import harness.cli as c; assert c.__file__.startswith({str(site)!r}); c.main()"
    args = "run demo --out out --replicates 2 --dgps dgp1 --estimators pdlnm --engine native"
    command = [sys.executable, "-c", code, *args.split(), "--no-report"]
    subprocess.run(command, cwd=work, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    assert list(read(work / "out").status) == ["ok", "ok"]
