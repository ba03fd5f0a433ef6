"""Asking an R file whether it declines some data, from a process that must not load R.

One helper process answers all such questions, and ends when its input does.
"""

import atexit
import os
import pickle
import subprocess
import sys
import warnings
from contextlib import chdir, suppress
from functools import cache
from pathlib import Path
from typing import Any

from dgps import Dataset, InputError


@cache
def _helper() -> Any:
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen(command, **pipes, stderr=subprocess.DEVNULL, start_new_session=True)
    atexit.register(_end, process)
    return process


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(OSError), process:
        pass


def ask(estimator: Any, data: Dataset) -> str | None:
    """`estimator.refusal_in_r(data)`, in this process's working directory."""
    process = _helper()
    try:
        pickle.dump((Path.cwd(), estimator, data), process.stdin)
        process.stdin.flush()
        reason, error = pickle.load(process.stdout)
    except BaseException as cause:
        # After an interrupt, its late answer would be taken for that of the next question.
        _end(process)
        _helper.cache_clear()
        if not isinstance(cause, OSError | EOFError | pickle.UnpicklingError):
            raise
        reason, error = None, "R ended abruptly"
    if error:
        raise InputError(f"the R file could not say whether it takes the data: {error}")
    return reason and str(reason)


def serve() -> None:
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    reply: tuple[str | None, str | None]
    while True:
        folder, estimator, data = pickle.load(requests)
        try:
            with chdir(folder):
                reply = estimator.refusal_in_r(data), None
        except Exception as error:
            reply = None, str(error)
        pickle.dump(reply, replies)
        replies.flush()
