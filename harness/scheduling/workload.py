"""All that a plan's fits need, and how it is packed for the workers."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field

from dgps import Dataset
from harness.questions.fitting import Question
from harness.scheduling.plan import Lane
from harness.spec.components import Component
from harness.spec.model import NO_TIMEOUT
from harness.storage.inputs import Inputs
from harness.storage.location import Location
from harness.workers import devices
from harness.workers.tasks import Assignment


@dataclass(frozen=True)
class Workload:
    """A source is a DGP or a user's data. Each has its question, and its size in `cells`.

    Workers that can see the run's `lease` write large results beside it. `inputs` are the files
    that the fits so far have read.
    """

    sources: Mapping[str, Component | Dataset]
    questions: Mapping[str, Question]
    sizes: Mapping[str, int]
    estimators: Mapping[str, Component]
    fingerprints: Mapping[tuple[str, str], str]
    seed: int
    timeout: float
    gpu_fraction: float
    gpu_batch: int = 1
    lease: Location | None = None
    inputs: Inputs = field(default_factory=Inputs)

    def assignment(self, lane: Lane) -> Assignment:
        return Assignment(
            self.questions[lane.dgp],
            {name: self.estimators[name] for name in lane.backlogs},
            {name: self.fingerprints[lane.dgp, name] for name in lane.backlogs},
            self.seed,
            self.timeout,
            devices.GPU,
            self.lease,
            # A study's times are results, and loading must not count against a time-out.
            not isinstance(self.sources[lane.dgp], Dataset) or self.timeout < NO_TIMEOUT,
            getattr(self.sources[lane.dgp], "stream", None),
        )

    def packed_source(self, name: str) -> bytes:
        return pickle.dumps((self.sources[name], self.seed, self.timeout), protocol=5)
