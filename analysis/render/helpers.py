"""Drawing a report's figures on several cores.

The caller draws too, and a helper takes a figure only once it is ready. So a helper that is slow to
start costs nothing, and whatever one fails to draw is drawn by the caller.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from threading import Lock, Thread
from typing import TYPE_CHECKING, Any

# The libraries are imported where they are used, so that helpers can start before any has loaded.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from analysis.render.saving import Files

_MOST_HELPERS, _MOST_BYTES = 5, 200_000_000
_SERVE = f"import gc; gc.set_threshold(50_000); from {__name__} import serve; serve()"
_idle: ContextVar[list[Any]] = ContextVar("idle helpers")


@contextmanager
def helpers(cores: int) -> Iterator[None]:
    """Start processes that will help with the next document, while its content is worked out."""
    if _idle.get([]):
        yield
        return
    with ExitStack() as stack:
        processes: list[Any] = []
        stack.callback(_idle.reset, _idle.set(processes))
        for _ in range(min(cores - 1, _MOST_HELPERS)):
            with suppress(OSError):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _SERVE],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )
                stack.callback(_end, process)
                processes.append(process)
        yield


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(OSError), process:
        pass


def render_all(drawings: Sequence[Callable[[], "Figure"]]) -> list["Files"]:
    from analysis.render.saving import render

    processes, waiting = _idle.get([]), deque(range(len(drawings)))
    done: dict[int, Files] = {}

    def assist(process: Any, packed: bytes, drawing: Lock) -> None:
        def ask(request: Any) -> Any:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        with suppress(OSError, ValueError, EOFError, IndexError, pickle.UnpicklingError):
            ask(packed)
            while True:
                with drawing:
                    index = waiting.popleft()
                    done[index] = ask(index)

    locks = [Lock() for _ in processes]
    if packed := processes and len(drawings) > 1 and _packed(drawings):
        for lock in locks:
            Thread(target=assist, args=(processes.pop(), packed, lock), daemon=True).start()
    while waiting:
        try:
            index = waiting.popleft()
        except IndexError:
            break
        done[index] = render(drawings[index])
    for lock in locks:
        with lock:
            pass
    return [done.get(index) or render(draw) for index, draw in enumerate(drawings)]


def _packed(drawings: Sequence[Callable[[], "Figure"]]) -> bytes | None:
    """With the caller's style. None if they hold too much, or anything that cannot be sent."""
    import cloudpickle
    import matplotlib as mpl

    style = {key: mpl.rcParams[key] for key in mpl.rcParams if key != "backend"}
    try:
        packed: bytes = cloudpickle.dumps((style, drawings))
    except Exception:
        return None
    return packed if len(packed) < _MOST_BYTES else None


def serve() -> None:
    """The helper's side. It ends when its input does."""
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    import matplotlib as mpl
    import pandas  # noqa: F401

    from analysis.render.saving import render
    from analysis.render.style import panel_grid

    # This loads the fonts and the file formats, while the caller is still at other work.
    render(lambda: panel_grid(1, [""], 0.5)[0])
    style, drawings = pickle.loads(pickle.load(requests))
    mpl.rcParams.update(style)
    reply: Files | None = None
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        reply = render(drawings[pickle.load(requests)])
