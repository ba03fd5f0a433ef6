"""Turning Ctrl-C and SIGTERM into a request to stop at the next safe point."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = "Interrupted. Finished fits are saved; the same command goes on from here."

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupts:
    def __init__(self) -> None:
        self.received = False

    def _note(self, number: int, frame: object) -> None:
        self.received = True

    def listen(self) -> None:
        """Take over Ctrl-C and SIGTERM.

        Ray installs a SIGTERM handler of its own when it starts, so call this again then.
        """
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._note)


@contextmanager
def deferred_interrupts() -> Iterator[Interrupts]:
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    interrupts = Interrupts()
    interrupts.listen()
    try:
        yield interrupts
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
