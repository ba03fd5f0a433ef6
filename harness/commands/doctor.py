"""`lagbench doctor`: what this machine has, and how to get the rest."""

import subprocess
import sys

from cluster.limits import available_cores, available_memory
from estimators.rbridge.probe import r_status
from estimators.registry import BUILT_IN
from harness.storage.manifest import versions
from harness.workers.probing import code_digest


def _gpus() -> str:
    """Count the GPUs that torch sees, in a child process, which also shows that torch loads."""
    code = "import torch; print(torch.cuda.device_count())"
    child = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    if child.returncode:
        return f"torch does not load: {child.stderr.strip().splitlines()[-1:]}"
    count = int(child.stdout.split()[-1])
    return str(count) if count else "none; DLNAM runs on the CPU"


def doctor(*, quiet: bool = False) -> dict[str, str]:
    """Say which software and hardware lagbench can use here, and how to get the rest.

    Parameters
    ----------
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    dict of str to str
        A line about each package, the cores, the GPUs, R, and each estimator with an R engine.

    Examples
    --------
    >>> import harness
    >>> "native" in harness.doctor(quiet=True)["pdlnm"]
    True
    """
    status = r_status()
    findings = versions() | {
        "code": code_digest(),
        "cores": str(available_cores()),
        "memory": f"{available_memory() / 2**30:.1f} GiB",
        "GPUs": _gpus(),
        "R": status.problem or f"{status.packages['base']}, through rpy2 {status.rpy2}",
    }
    for name, estimator in BUILT_IN.items():
        engines = estimator.engines()
        if "r" in engines:
            problem = status.lacks(engines["r"].needs().r_packages or ())
            problem = "See R above." if status.problem else problem
            usable = [engine for engine in engines if engine != "r" or not problem]
            findings[name] = f"engines: {', '.join(usable) or 'none'}. {problem or ''}".strip()
    if not quiet:
        print("\n".join(f"{name:<12}{text}" for name, text in findings.items()))
    return findings
