"""Remote calls that reach lagbench's own packages whatever lies in a worker's directory.

A user's `estimators.py` can come first on a worker's path. So these functions are pickled by
value, take only plain arguments, and reorder `sys.path` before they import anything of lagbench.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any


def _by_value() -> tuple[Callable[..., Any], ...]:
    """Define the remote functions as closures, which Ray pickles by value and not by name."""

    def unshadow() -> None:
        import sys
        from pathlib import Path

        def shadows(entry: str) -> bool:
            names = ("analysis", "cluster", "dgps", "estimators", "harness")
            files = [Path(entry, name + end) for name in names for end in (".py", "/__init__.py")]
            try:
                return any(map(Path.is_file, files)) and not Path(entry, "harness/studies").is_dir()
            except OSError:
                return False

        sys.path.sort(key=shadows)

    def find(target: str) -> Any:
        import importlib
        import os
        import sys

        # Ray's processes may have a private HOME; R and numba need the user's own.
        if home := os.environ.get("LAGBENCH_HOME"):
            os.environ["USERPROFILE" if os.name == "nt" else "HOME"] = home
        module, _, name = target.partition(":")
        if module not in sys.modules:
            unshadow()
        return getattr(importlib.import_module(module), name)

    def call(target: str, *args: Any) -> Any:
        return find(target)(*args)

    def stream(target: str, *args: Any) -> Iterator[Any]:
        import ray

        yield ray.get_runtime_context().get_node_id()
        yield from find(target)(*args)

    return call, stream


_call, _stream = _by_value()


@cache
def remote(streaming: bool = False, max_calls: int = 0) -> Any:
    """A Ray task that calls "module:function". With `max_calls`, its workers are renewed.

    A `streaming` one first yields the id of its node, even where the function cannot be found.

    Ray does not retry it: it would repeat an out-of-memory kill without limit.
    """
    import ray

    return ray.remote(max_retries=0, max_calls=max_calls)(_stream if streaming else _call)
