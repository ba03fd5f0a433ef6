"""Projecting a study's duration from measured fit times."""

from collections.abc import Iterable

from tqdm import tqdm

from analysis.render.formats import TextTable
from cluster.limits import available_cores
from harness.runs.study_state import StudyState
from harness.scheduling.plan import Plan


def projected_seconds(work: Iterable[tuple[int, float]], cores: int) -> float:
    """max(total seconds / cores, longest fit), for `work` of (number of fits, seconds for one)."""
    pending = [(count, seconds) for count, seconds in work if count]
    total = sum(count * seconds for count, seconds in pending)
    return max([total / max(cores, 1), *(seconds for _, seconds in pending)])


def describe_projection(state: StudyState, plan: Plan, cores: int | None) -> str:
    """The text of a dry run: the missing fits, and how long they would take.

    An estimator not yet timed on a DGP is taken at its time on the others, or its own guess.
    """
    cores = cores or available_cores()
    rows, work = [], []
    for (dgp, name), backlog in plan.backlogs.items():
        timed = [
            held for (_, other), held in state.holdings.items() if other == name and held.succeeded
        ]
        seconds, basis = backlog.cost, f"{backlog.succeeded} stored fits"
        if not backlog.succeeded and timed:
            seconds = sum(h.seconds for h in timed) / sum(len(h.succeeded) for h in timed)
            basis = "other DGPs"
        elif not backlog.succeeded:
            basis = "a guess"
        work.append((backlog.left, seconds))
        rows.append((dgp, name, basis, f"{backlog.left:,}", f"{seconds:.3g}"))
    header = ["DGP", "Estimator", "Time from", "Missing fits", "Seconds each"]
    duration = tqdm.format_interval(projected_seconds(work, cores))
    title = f"{state.file.name}: nothing is run or written"
    lines = [
        TextTable("dry-run", title, "", header, rows, labels=3).text(),
        f"Projection, not a measurement: {sum(n for n, _ in work):,} fits take about {duration} "
        f"on {cores} cores.",
    ]
    if any(row[2] == "a guess" for row in rows):
        lines.append("Run one replicate first, and measured times replace the guesses.")
    return "\n".join(lines)
