"""The progress bar and the lines above it, on standard error."""

import sys
import time
from collections.abc import Callable

import pyarrow as pa
from tqdm import tqdm

from estimators import compiling
from harness.console import notebook

Listener = Callable[[pa.RecordBatch], None]


def say(*lines: str) -> None:
    for line in lines:
        # A notebook shows standard error in red.
        plain = notebook.is_running() and not line.startswith("warning")
        tqdm.write(line, file=sys.stdout if plain else sys.stderr)


class Progress:
    """A bar that counts finished fits.

    Long fits go first, so the time left comes from the plan and not from the rate so far.
    """

    def __init__(self, total: int, quiet: bool, on_stored: Listener | None) -> None:
        self.done, self.failed, self.on_stored = 0, 0, on_stored
        self._may_tell_of_compiling, self._start = not quiet, time.time()
        hidden = quiet or on_stored is not None
        counts = "{n_fmt}/{total_fmt} fits [{elapsed}{postfix}]"
        notebook_bar = None
        if notebook.is_running() and not hidden:
            notebook_bar = notebook.Bar(lambda: self.done / total)
        self.bar = tqdm(
            total=total,
            disable=hidden,
            file=notebook_bar,
            mininterval=0.5 if notebook_bar else 0.2 if sys.stderr.isatty() else 15.0,
            maxinterval=30.0,
            miniters=0,
            bar_format=counts if notebook_bar else "{percentage:3.0f}%|{bar}| " + counts,
        )

    def advance(self, fits: pa.RecordBatch, failed: int) -> None:
        """Count the `fits` that have just gone to the writer, of which `failed` failed."""
        self.done += len(fits)
        self.failed += failed
        self.bar.update(len(fits))
        if self.on_stored:
            self.on_stored(fits)

    def show(self, seconds_left: float) -> None:
        if self._may_tell_of_compiling and compiling.announced_since(self._start):
            self._may_tell_of_compiling = False
            say("Compiling the estimators' kernels. This takes some seconds, once.")
        failures = f", {self.failed} failed" if self.failed else ""
        # Until a fit has finished, the times are the estimators' guesses for data of usual size.
        left = f"{tqdm.format_interval(seconds_left)} left" if self.bar.n else "timing the first"
        self.bar.set_postfix_str(f"{left}{failures}", refresh=False)
        self.bar.update(0)

    def close(self) -> None:
        self.bar.close()
