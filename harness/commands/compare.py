"""`lagbench compare`: one method on the suite, ranked against the references."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analysis.measures.summary import Summary
from dgps.settings import InputError, unknown
from estimators import get_estimator
from harness.commands.report import report_study
from harness.commands.run import run
from harness.questions.fitting import run_fits
from harness.questions.scoring import Scoring
from harness.questions.threads import one_thread
from harness.spec.engines import refusal_as_asked
from harness.spec.model import listed
from harness.spec.scenarios import build_scenario
from harness.spec.study import BUILT_IN, Study, load_study
from harness.storage.location import locate
from harness.storage.references import SUITE, References, Request
from harness.storage.study_folder import open_results
from harness.workers.tasks import draw

_TIMED_ESTIMATOR = "pdlnm-rich"


@dataclass(frozen=True, eq=False)
class CompareResult:
    """Where a method stands on the suite.

    Attributes
    ----------
    leaderboard : DataFrame
        The rows of leaderboard.csv, from the first rank down. It is empty if the run stopped early.
    cautions : list of str
        The scenarios that the method refused, and any data that differ from the references'.
    exit_status : int
        0 if every fit that the method accepted succeeded, 130 if interrupted, and otherwise 1.

    Examples
    --------
    >>> import harness
    >>> ranked = harness.compare("dlnm", "results/dlnm", replicates=2, dgps=["dgp1"], quiet=True)
    >>> ranked.cautions, ranked.exit_status
    ([], 0)
    """

    leaderboard: pd.DataFrame = field(default_factory=pd.DataFrame)
    cautions: list[str] = field(default_factory=list)
    exit_status: int = 0


def _refusals(study: Study) -> dict[str, str]:
    """The method's reason for each scenario that it will not fit."""
    (method,) = study.estimators
    reasons = {}
    for component in study.dgps:
        data = build_scenario(component, study.file)[1]
        reasons[component.name] = refusal_as_asked(method, study.file.engine, data)
    return {name: why for name, why in reasons.items() if why}


def _slowness(references: References) -> float:
    """The median ratio of a fit's time here to its time in the references, over three fits."""
    study = load_study(BUILT_IN / f"{SUITE}.toml")
    source, estimator = study.dgps[0], get_estimator(_TIMED_ESTIMATOR)
    question = Scoring(source.name, build_scenario(source, study.file)[0].truths)
    rows = references.scores
    timed = rows[(rows.dgp == source.name) & (rows.estimator == _TIMED_ESTIMATOR)].head(3)
    with one_thread():
        data = [draw(source, study.file.seed, replicate) for replicate in timed.replicate]
        seconds = [run_fits(estimator, [dataset], [0], question)[0].seconds for dataset in data]
    return float(np.median(seconds / timed.seconds.to_numpy()))


def compare(
    method: Any,
    out: str | Path,
    *,
    replicates: int | None = None,
    dgps: str | Sequence[str] | None = None,
    cpus: int | None = None,
    gpus: int | None = None,
    address: str | None = None,
    timeout: float | None = None,
    retry_failed: bool = False,
    quiet: bool = False,
) -> CompareResult:
    """Run one method on the suite, and rank it against the references, on the same datasets.

    Parameters
    ----------
    method : str, Path, Estimator or dict
        A built-in's name, "file.py:Class", an R file or an object. A dict of one entry names it.
    out : str or Path
        The results folder, as in `run`. Its report opens with the leaderboard.
    replicates : int, optional
        Use only the first so many of each scenario, for the references too.
    dgps : sequence of str, optional
        Use only these of the suite's scenarios.
    cpus, gpus, address, timeout, retry_failed, quiet
        As in `run`.

    Returns
    -------
    CompareResult

    Raises
    ------
    InputError, ClusterError
        For bad input, before anything is written.

    Examples
    --------
    >>> import harness
    >>> ranked = harness.compare("dlnm", "results/dlnm", replicates=2, dgps=["dgp1"], quiet=True)
    >>> ranked.leaderboard.estimator.iloc[-1]
    'dlnm'
    """
    references, suite = References.read(), BUILT_IN / f"{SUITE}.toml"
    chosen = list(references.study["dgps"]) if dgps is None else listed(dgps)
    for name in chosen:
        if not isinstance(name, str) or name not in references.study["dgps"]:
            raise InputError("--dgps: " + unknown("scenario", name, references.study["dgps"]))
    methods = method if isinstance(method, Mapping) else [method]
    study = load_study(suite, estimators=methods, dgps=chosen, replicates=replicates)
    if len(study.estimators) > 1:
        raise InputError("compare takes one method. To add another, run it with the same --out.")
    if (count := study.file.replicates) > references.replicates:
        raise InputError(f"the references have {references.replicates} replicates; got {count}.")
    name, refused = study.estimators[0].name, _refusals(study)
    if len(refused) == len(chosen):
        raise InputError(f"{name!r} cannot fit any of the scenarios: {refused[chosen[0]]}.")

    before = Request.read(folder := locate(out)) or Request([])
    options: dict[str, Any] = {"cpus": cpus, "gpus": gpus, "address": address, "timeout": timeout}
    options |= {"replicates": count, "retry_failed": retry_failed, "report": False, "quiet": quiet}
    accepted = [dgp for dgp in chosen if dgp not in refused]
    run_result = run(suite, out, estimators=methods, dgps=accepted, **options)
    if run_result.interrupted:
        return CompareResult(exit_status=run_result.exit_status)
    Request(chosen, before.refused | {name: refused}, _slowness(references)).write(folder)
    ranking = report_study(Summary(open_results(out)), folder, quiet=quiet)[1]
    if ranking is None:
        return CompareResult(
            cautions=["The folder has other scenarios than the references."], exit_status=1
        )
    return CompareResult(ranking.board.table, ranking.cautions, run_result.exit_status)
