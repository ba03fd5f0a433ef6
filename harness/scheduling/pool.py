"""What the scheduler needs of a pool of workers, whether they are Ray's or local processes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from estimators import Needs
from harness.questions.fitting import FitRecord
from harness.scheduling.placement import Placement
from harness.scheduling.plan import Lane
from harness.workers.tasks import Rows, Work

Message = str | Rows | FitRecord | None
"""From `fit_block`; or the `FitRecord` of a worker that failed; or None, if more is on its way."""


@dataclass(frozen=True)
class Order:
    """One task: `load_block(source, replicates)`, and then `fit_block` on its result.

    Without `replicates`, `fit_block` draws its own from the source.
    """

    needs: Needs
    source: bytes
    replicates: tuple[int, ...]
    assignment: bytes
    work: Work
    attempt: int
    report_every: float


class Pool(ABC):
    """Workers that run tasks, on so many `cores` and with so many bytes of `memory`.

    The defaults suit workers that never come or go. A task is any hashable handle.
    """

    tasks_per_slot = 1
    cores: int
    memory: int

    @abstractmethod
    def placements(self, needs: Needs, memory: int, counted: bool) -> list[Placement]:
        """Where tasks with these needs can run now; see `placement.place`."""

    @abstractmethod
    def start(self, order: Order, placement: Placement) -> Any: ...

    @abstractmethod
    def messages(self, tasks: Sequence[Any], seconds: float) -> Iterator[tuple[Any, Message]]:
        """What the tasks have sent, after waiting at most `seconds` for the first message."""

    @abstractmethod
    def cancel(self, task: Any) -> None: ...

    def finished(self, task: Any) -> None:  # noqa: B027
        """The task has sent all its fits."""

    def admits(self, placement: Placement, memory_taken: int) -> bool:
        """Whether a task may be started beside those that have `memory_taken`."""
        return True

    def changed(self) -> bool:
        """Whether placements may have changed since the last call."""
        return False

    def advertise(self, lanes: Sequence[Lane]) -> None:  # noqa: B027
        """Show an autoscaler what the `lanes` need, and nothing else."""

    def await_workers(self, lanes: Sequence[Lane]) -> bool:
        """Wait for a worker that can run one of the `lanes`, and say whether one came."""
        return False

    def obstacles(self, lanes: Sequence[Lane]) -> list[str]:
        """A sentence for each of the `lanes` that says why it cannot run."""
        return []
