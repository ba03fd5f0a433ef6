import os
import shutil
import subprocess
import sys

import pytest

from tests.support import HERE, need

CODE = """
import estimators.dlnam.cpu.floor as module
assert module.__file__.startswith({site!r})
module._multiply_adds(1, 0.5)
print(len(module._multiply_adds.stats.cache_hits))
"""


@pytest.mark.parametrize("home", ["home", "site/home"])
@pytest.mark.slow
def test_a_read_only_installation_compiles_once(home, tmp_path):
    """The cache goes to the user's home or, if that is read-only too, to the temporary folder."""
    unshare = ["unshare", "--map-root-user", "--mount"]
    works = shutil.which("unshare") and subprocess.run([*unshare, "true"]).returncode == 0
    need(works, "needs mount namespaces")
    site = tmp_path / "site"
    for name in ("dgps", "estimators"):
        shutil.copytree(HERE.parent / name, site / name, ignore=shutil.ignore_patterns("__py*"))
    (tmp_path / home).mkdir()
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"HOME": str(tmp_path / home), "PYTHONPATH": str(site), "TMPDIR": str(tmp_path)}
    script = 'mount --bind -o ro site site && "$0" -c "$1" && "$0" -c "$1"'
    command = [*unshare, "sh", "-c", script, sys.executable, CODE.format(site=str(site))]
    assert subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split() == ["0", "1"]
    assert not list(site.rglob("*.nbi"))


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_what_it_calls_is_edited(tmp_path):
    (package := tmp_path / "mine").mkdir()
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        "from estimators.jit import kernel\nfrom mine.middle import middle\n"
        "from mine.sizes import SIZE\n@kernel\ndef outer(): return middle() + SIZE"
    )
    (package / "middle.py").write_text(
        "from estimators.jit import inline\nfrom mine import inner\n"
        "@inline\ndef middle(): return inner.value()"
    )

    def run(value, size):
        inner = f"from estimators.jit import inline\n@inline\ndef value(): return {value}"
        (package / "inner.py").write_text(inner)
        (package / "sizes.py").write_text(f"SIZE = {size}")
        code = "from mine.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    outputs = [run(1, 10), run(1, 10), run(2, 10), run(2, 20)]
    assert outputs == [[b"11", b"0"], [b"11", b"1"], [b"12", b"0"], [b"22", b"0"]]


@pytest.mark.slow
def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import numpy as np\nfrom estimators.jit import kernel\n"
        "@kernel\ndef slow(): return np.sort(np.arange(3.0)).sum()"
    )
    code = "from slow import slow; print(); input(); slow(); print(len(slow.stats.cache_misses))"
    options = {"cwd": tmp_path, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    workers = [subprocess.Popen([sys.executable, "-uc", code], **options) for _ in range(2)]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        worker.stdin.write(b"\n")
        worker.stdin.flush()
    assert sorted(worker.communicate()[0].strip() for worker in workers) == [b"0", b"1"]


@pytest.mark.slow
def test_the_user_is_told_of_compiling_the_first_time_only(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "TMPDIR": str(tmp_path)}
    model = "outcome='y', exposure='x', lags='0:3', estimators='dlnm-shapes'"
    code = f"import harness; harness.fit({str(HERE / 'data/dgp2.csv')!r}, {model})"
    command = [sys.executable, "-c", code]
    runs = (subprocess.run(command, env=env, capture_output=True) for _ in "12")
    assert [(run.returncode, run.stderr.count(b"Compiling")) for run in runs] == [(0, 1), (0, 0)]


@pytest.mark.slow
def test_processors_that_share_a_cache_share_no_file_in_it(tmp_path):
    (tmp_path / "one.py").write_text(
        "from estimators.jit import kernel\n@kernel\ndef one(): return 1"
    )
    for variables in ({}, {"NUMBA_CPU_NAME": "generic"}):
        env = os.environ | variables | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run([sys.executable, "-c", "import one; one.one()"], cwd=tmp_path, env=env)
    assert len(list(tmp_path.rglob("*.nbi"))) == len(list(tmp_path.rglob("*.1.nbc"))) == 2
