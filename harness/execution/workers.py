"""A process for each estimator, which keeps R apart from torch and a crash to itself."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

from analysis.results import Status
from dgps import Dataset
from harness.execution.fitting import ONE_THREAD, Outcome, run_fits
from harness.execution.tasks import build_and_warm_up
from harness.spec.components import Component
from harness.spec.scenarios import Points
from harness.spec.seeds import fit_seed


@dataclass(frozen=True, eq=False)
class Job:
    data: Dataset
    exposures: Mapping[str, Points]
    covariates: Mapping[str, Points]
    seed: int


def run_jobs(
    job: Job, estimators: Sequence[Component], cpus: int
) -> Generator[tuple[str, Outcome], None, None]:
    """Outcomes as they come. A child ends when its input closes, so none outlives this process."""
    children: list[subprocess.Popen[bytes]] = []
    lock, stopped = threading.Lock(), threading.Event()

    def attend(index: int, folder: Path) -> Outcome:
        answer, log = folder / f"answer-{index}", folder / f"log-{index}"
        command = [sys.executable, "-P", "-m", __name__, str(folder), str(index)]
        with lock, log.open("wb") as output:
            if stopped.is_set():
                return Outcome(Status.FAILED, error="interrupted")
            child = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=os.environ | ONE_THREAD,
                start_new_session=True,
            )
            children.append(child)
        if child.wait() == 0 and answer.exists():
            outcome: Outcome = pickle.loads(answer.read_bytes())
            return outcome
        last = log.read_text(errors="replace").strip().splitlines()[-1:]
        cause = f"its process ended with status {child.returncode} (-9 can mean lack of memory)"
        return Outcome(Status.FAILED, error=": ".join([cause, *last]))

    slowest_first = sorted(estimators, key=lambda item: -item.build().needs().seconds)
    with tempfile.TemporaryDirectory(prefix="lagbench-") as name, ThreadPoolExecutor(cpus) as pool:
        (Path(name) / "job").write_bytes(pickle.dumps((job, slowest_first), protocol=5))
        try:
            futures = {
                pool.submit(attend, index, Path(name)): item.name
                for index, item in enumerate(slowest_first)
            }
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            with lock:
                stopped.set()
                for child in children:
                    child.kill()
                    child.communicate()


def _leave_with_parent(folder: Path) -> None:
    """A parent that is killed cannot remove its copy of the user's data."""
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _work(folder: Path, index: int) -> None:
    threading.Thread(target=_leave_with_parent, args=(folder,), daemon=True).start()
    job, estimators = pickle.loads((folder / "job").read_bytes())
    component = estimators[index]
    seed = fit_seed(job.seed, "fit", 0, component.name)
    (outcome,) = run_fits(
        build_and_warm_up(component), [job.data], [seed], job.exposures, covariates=job.covariates
    )
    (folder / f"answer-{index}").write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _work(Path(sys.argv[1]), int(sys.argv[2]))
