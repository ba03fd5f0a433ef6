"""What R offers on this machine. R is started in a child process, never in this one."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

_CHILD = """
import json
from importlib.metadata import version
from rpy2 import rinterface as r
r.initr()
cells = list(r.evalr('p <- utils::installed.packages(); p[!duplicated(p[, 1]), c(1, 3)]'))
half = len(cells) // 2
print()
print(json.dumps([version('rpy2'), dict(zip(cells[:half], cells[half:]))]))
"""

_DEBIAN = {"mgcv": "r-cran-mgcv", "glmmTMB": "r-cran-glmmtmb"}
_INSTALL_R = "sudo apt-get install r-base-dev r-cran-mgcv"


@dataclass(frozen=True)
class RStatus:
    """What R offers on one machine.

    `problem` says why R cannot be used at all, and what mends that.
    """

    problem: str | None
    rpy2: str | None = None
    packages: dict[str, str] = field(default_factory=dict)

    def lacks(self, packages: Iterable[str]) -> str | None:
        """Why R code that needs these packages cannot run, with the command that mends it."""
        missing = [name for name in packages if name not in self.packages]
        if self.problem or not missing:
            return self.problem
        command = f"Rscript -e 'install.packages(c({', '.join(map(json.dumps, missing))}))'"
        if set(missing) <= _DEBIAN.keys() and shutil.which("apt-get"):
            command = "sudo apt-get install " + " ".join(_DEBIAN[name] for name in missing)
        return f"R lacks {', '.join(missing)}. Install with: {command}"


def _install_rpy2() -> str:
    """The command that installs an rpy2 to suit this R.

    rpy2 3.6 needs R 4.5; on an older R it installs, and then fails at import.
    """
    try:
        code = "quit(status = getRversion() < '4.5')"
        old = subprocess.run(["Rscript", "-e", code], capture_output=True, timeout=60).returncode
    except (OSError, subprocess.TimeoutExpired):
        old = 1
    return f"{sys.executable} -m pip install '{'rpy2==3.5.17' if old else 'rpy2>=3.6'}'"


@cache
def r_status() -> RStatus:
    if not (shutil.which("R") or os.environ.get("R_HOME")):
        command = _INSTALL_R if shutil.which("apt-get") else "R from https://www.r-project.org"
        return RStatus(f"R is not installed. Install with: {command} && {_install_rpy2()}")
    if importlib.util.find_spec("rpy2") is None:
        return RStatus(f"rpy2 is not installed. Install with: {_install_rpy2()}")
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD], capture_output=True, text=True, timeout=120
        )
    except subprocess.TimeoutExpired:
        return RStatus("R did not start within two minutes.")
    if child.returncode:
        cause = (child.stderr.strip().splitlines() or ["no message"])[-1][:200]
        return RStatus(f"rpy2 cannot start R ({cause}). Install with: {_install_rpy2()}")
    return RStatus(None, *json.loads(child.stdout.splitlines()[-1]))
