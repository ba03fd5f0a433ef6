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
