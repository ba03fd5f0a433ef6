"""What the scheduler needs of a pool of workers, whether they are Ray's or local processes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from estimators import Needs
from harness.execution.fitting import Outcome
from harness.execution.placement import Placement
from harness.execution.plan import Lane
from harness.execution.tasks import Rows, Work

Message = str | Rows | Outcome | None
"""From `fit_block`; or the `Outcome` of a worker that died; or None, if more is on its way."""


@dataclass(frozen=True)
class Order:
    """One task: `load_block(source, replicates)`, and then `fit_block` on its result."""

    source: bytes
    replicates: tuple[int, ...]
    assignment: bytes
    work: Work
    attempt: int


class Pool(ABC):
    """Workers that run tasks.

    The defaults suit workers that never come or go. A task is any hashable handle.
    """

    tasks_per_slot = 1

    @abstractmethod
    def placement(self, needs: Needs) -> Placement:
        """Where fits with these needs can run now."""

    @abstractmethod
    def start(self, order: Order, placement: Placement) -> Any: ...

    @abstractmethod
    def messages(self, tasks: Sequence[Any], seconds: float) -> Iterator[tuple[Any, Message]]:
        """What the tasks have sent, after waiting at most `seconds` for the first message."""

    @abstractmethod
    def cancel(self, task: Any) -> None: ...

    def changed(self) -> bool:
        """Whether placements may have changed since the last call."""
        return False

    def await_workers(self, lanes: Sequence[Lane]) -> bool:
        """Wait for a worker that can run one of the `lanes`, and say whether one came."""
        return False

    def obstacles(self, lanes: Sequence[Lane]) -> list[str]:
        """A sentence for each of the `lanes` that says why it cannot run."""
        return []
