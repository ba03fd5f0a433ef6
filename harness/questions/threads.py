"""A fit has one core. This is imported before any numerical library, so it loads none."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold numerical libraries to one thread, whether they are loaded already or load later."""
    from unittest.mock import patch

    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(patch.dict(os.environ, ONE_THREAD))
        stack.enter_context(threadpool_limits(1))
        yield
