"""Studies that are run in turn on the same workers, each chosen from the last's results."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from analysis.results import Results
from harness.console.interrupts import INTERRUPTED
from harness.runs.study_run import RunOptions, StudyRun
from harness.runs.study_state import StudyState
from harness.scheduling.plan import GIVE_UP_AFTER
from harness.scheduling.session import Session
from harness.spec.components import Component
from harness.spec.study import Study
from harness.storage import guard
from harness.storage.study_folder import open_results


def part_of(
    study: Study, dgps: Sequence[Component], estimators: Sequence[Component], **keys: object
) -> Study:
    """The study with other DGPs, estimators and keys."""
    file = study.file.model_copy(update={"baseline": None, **keys})
    return replace(
        study, file=file, dgps=tuple(dgps), estimators=tuple(estimators), excluded=frozenset()
    )


class Rounds(Session):
    """What a folder holds is never fitted again. So a search that was cut short resumes by making
    the same choices, provided that it looks only at the replicates that it has asked for.
    """

    def __init__(
        self, cpus: int | None, gpus: int | None, address: str | None, quiet: bool
    ) -> None:
        self.options = RunOptions.of(cpus, gpus, address)
        super().__init__(self.options, quiet)
        self.computed, self._said = 0, set[str]()

    def say(self, *lines: str) -> None:
        """Each round would repeat the engines and the warnings, and say that it starts afresh."""
        new = (line for line in lines if line not in self._said)
        super().say(*(line for line in new if not line.endswith(" 0 stored already.")))
        self._said.update(lines)

    def run(self, study: Study, folder: Path) -> Results:
        guard.check(folder, guard.STUDY)
        result = StudyRun(StudyState(study, folder), self.options, self).run(False, False)
        self.computed += result.computed
        if result.interrupted:
            self.say(INTERRUPTED)
            raise KeyboardInterrupt
        # An estimator that always fails is a finding. Anything else leaves the search without data.
        if problems := [x for x in result.problems if f"failed {GIVE_UP_AFTER} times" not in x]:
            raise OSError("\n".join(problems))
        return open_results(folder, thorough=False)
