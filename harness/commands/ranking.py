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
    """`common` is on the scenarios that every method has whole, if those are only some."""

    board: Leaderboard
    common: Leaderboard | None
    points: list[str]
    cautions: list[str]


def _other_data(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """The replicates whose data are not those that the references were fitted to."""
    keys = ["dgp", "replicate"]
    both = ours.dropna(subset="data").merge(
        theirs.drop_duplicates(keys), on=keys, suffixes=("", "_then")
    )
    return both[both.data != both.data_then].drop_duplicates(keys)


def _reproduction(ours: pd.DataFrame, theirs: pd.DataFrame, names: list[str]) -> Iterator[str]:
    """How near each method that is also a reference comes to it."""
    both = ours[ours.estimator.isin(names)].merge(theirs, on=KEY, suffixes=("", "_then"))
    for name, own in both.groupby("estimator"):
        errors = np.sqrt(own.groupby("dgp")[["mse", "mse_then"]].mean())
        gap = float((errors.mse / errors.mse_then - 1).abs().max())
        verdict = "reproduces its reference" if gap < 1e-3 else "differs from its reference"
        yield f"{name} {verdict}: its RMSE in every scenario is within {gap:.2%} of that one's."


def _refusals(request: Request) -> Iterator[str]:
    for name, reasons in request.refused.items():
        for why in dict.fromkeys(reasons.values()):
            yield f"{name} refused {', '.join(k for k in reasons if reasons[k] == why)}: {why}."


def rank(summary: Summary, folder: Location) -> Ranking | None:
    """None unless the folder has scenarios of the suite, with its seed.

    A method that is one of the references takes that one's place.
    """
    study, references = summary.study, References.read()
    held = [name for name, record in study["dgps"].items() if references.has("dgps", name, record)]
    if study["seed"] != references.study["seed"] or not held:
        return None
    request = Request.read(folder) or Request(held)
    dgps = [name for name in request.dgps if name in references.study["dgps"]]
    asked = [
        asked_for(study, dgp, k) for dgp in held if dgp in dgps for k in summary.estimators_of(dgp)
    ]
    replicates = [r for r in range(references.replicates) if all(r in own for own in asked)]
    if not (asked and replicates):
        return None

    ours, theirs = scores(summary), references.scores
    ours = ours[ours.dgp.isin(held)].assign(seconds=lambda rows: rows.seconds / request.slowness)
    same = [
        k for k, record in study["estimators"].items() if references.has("estimators", k, record)
    ]
    labels = {
        k: f"{k} (reference)" if k in summary.estimators else k
        for k in references.study["estimators"]
    }
    labels = {name: label for name, label in labels.items() if name not in same}
    if ours.empty and not labels:
        return None
    rivals = theirs[theirs.estimator.isin(labels)].assign(
        estimator=lambda rows: rows.estimator.map(labels)
    )
    rows, names = pd.concat([ours, rivals]), [*summary.estimators, *labels.values()]

    def ranked(scenarios: list[str]) -> Leaderboard:
        standard = [*labels.values(), *same]
        return leaderboard(rows, names, standard, scenarios, replicates, labels.get(CLOCK, CLOCK))

    board = ranked(dgps)
    whole = [dgp for dgp in dgps if all(board.fitted[dgp, k] == len(replicates) for k in names)]
    common = ranked(whole) if 0 < len(whole) < len(dgps) else None
    points = [*standing(board, summary.estimators), *_reproduction(ours, theirs, same)]
    if common:
        where = f"On the {len(whole)} scenarios that every method fitted, "
        points += standing(common, board.table.estimator[board.table.failures > 0], where)
    cautions = list(_refusals(request))
    if len(other := _other_data(ours, theirs)):
        cautions.append(
            f"The data are not those of the references, in {len(other):,} replicates of "
            f"{first_few(list(other.dgp.unique()))}. Another version of NumPy or SciPy can draw "
            "other numbers. The ranks are still fair, but are not paired, and so are less precise."
        )
    else:
        points.append("The data are the same as those that the references were fitted to.")
    return Ranking(board, common, points, cautions)
