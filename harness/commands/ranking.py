"""A folder's methods beside the suite's references, for `compare` and `report`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis.measures.leaderboard import KEY, Leaderboard, leaderboard, scores
from analysis.measures.summary import Summary
from analysis.results import asked_for
from analysis.study_report.leaderboard import standing
from dgps.settings import first_few
from harness.storage.location import Location
from harness.storage.references import CLOCK, References, Request


@dataclass(frozen=True, eq=False)
class Ranking:
    """The leaderboard, with the findings (`points`) and the cautions to show beside it.

    `common` ranks on just the scenarios where every method has all its fits. It is None if those
    are all the scenarios, or none.
    """

    board: Leaderboard
    common: Leaderboard | None
    points: list[str]
    cautions: list[str]


def _unpaired_replicates(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """The replicates whose data are not those that the references were fitted to."""
    keys = ["dgp", "replicate"]
    both = ours.dropna(subset="data").merge(
        theirs.drop_duplicates(keys), on=keys, suffixes=("", "_reference")
    )
    return both[both.data != both.data_reference].drop_duplicates(keys)


def _reproduction(ours: pd.DataFrame, theirs: pd.DataFrame, names: list[str]) -> Iterator[str]:
    """For each method that is also a reference, a sentence on how well its RMSEs agree."""
    both = ours[ours.estimator.isin(names)].merge(theirs, on=KEY, suffixes=("", "_reference"))
    for name, paired in both.groupby("estimator"):
        rmse = np.sqrt(paired.groupby("dgp")[["mse", "mse_reference"]].mean())
        gap = float((rmse.mse / rmse.mse_reference - 1).abs().max())
        verdict = "reproduces its reference" if gap < 1e-3 else "differs from its reference"
        yield f"{name} {verdict}: its RMSE in every scenario is within {gap:.2%} of that one's."


def _refusals(request: Request) -> Iterator[str]:
    for name, reasons in request.refused.items():
        for why in dict.fromkeys(reasons.values()):
            yield f"{name} refused {', '.join(k for k in reasons if reasons[k] == why)}: {why}."


def rank(summary: Summary, folder: Location) -> Ranking | None:
    """Rank the folder's methods. None unless it has scenarios of the suite, with the suite's seed.

    A method that is one of the references takes that one's place.
    """
    study, references = summary.study, References.read()
    in_suite = [dgp for dgp, record in study["dgps"].items() if references.has("dgps", dgp, record)]
    if study["seed"] != references.study["seed"] or not in_suite:
        return None
    request = Request.read(folder) or Request(in_suite)
    dgps = [name for name in request.dgps if name in references.study["dgps"]]
    scored = [dgp for dgp in in_suite if dgp in dgps]
    asked = [asked_for(study, dgp, name) for dgp in scored for name in summary.estimators_of(dgp)]
    replicates = [r for r in range(references.replicates) if all(r in wanted for wanted in asked)]
    if not (asked and replicates):
        return None

    ours, theirs = scores(summary), references.scores
    ours = ours[ours.dgp.isin(in_suite)]
    ours = ours.assign(seconds=ours.seconds / request.slowness)
    reproduced = [
        k for k, record in study["estimators"].items() if references.has("estimators", k, record)
    ]
    labels = {
        k: f"{k} (reference)" if k in summary.estimators else k
        for k in references.study["estimators"]
    }
    labels = {name: label for name, label in labels.items() if name not in reproduced}
    if ours.empty and not labels:
        return None
    rivals = theirs[theirs.estimator.isin(labels)]
    rivals = rivals.assign(estimator=rivals.estimator.map(labels))
    rows, names = pd.concat([ours, rivals]), [*summary.estimators, *labels.values()]

    def ranked(scenarios: list[str]) -> Leaderboard:
        standard = [*labels.values(), *reproduced]
        return leaderboard(rows, names, standard, scenarios, replicates, labels.get(CLOCK, CLOCK))

    board = ranked(dgps)
    complete = [dgp for dgp in dgps if all(board.fitted[dgp, k] == len(replicates) for k in names)]
    common = ranked(complete) if 0 < len(complete) < len(dgps) else None
    points = [*standing(board, summary.estimators), *_reproduction(ours, theirs, reproduced)]
    if common:
        where = f"On the {len(complete)} scenarios that every method fitted, "
        points += standing(common, board.table.estimator[board.table.failures > 0], where)
    cautions = list(_refusals(request))
    if len(unpaired := _unpaired_replicates(ours, theirs)):
        cautions.append(
            f"The data are not those of the references, in {len(unpaired):,} replicates of "
            f"{first_few(list(unpaired.dgp.unique()))}. Another version of NumPy or SciPy can draw "
            "other numbers. The ranks are still fair, but are not paired, and so are less precise."
        )
    else:
        points.append("The data are the same as those that the references were fitted to.")
    return Ranking(board, common, points, cautions)
