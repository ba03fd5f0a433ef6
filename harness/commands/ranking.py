"""Methods beside a suite's references, for `compare`, `report` and `leaderboard`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from analysis.measures.leaderboard import Field
from analysis.measures.standings import Standings
from analysis.measures.summary import Summary
from analysis.render.document import Section
from analysis.results import KEY, asked_for
from analysis.study_report.leaderboard import sections
from dgps.settings import first_few
from harness.storage.location import Location
from harness.storage.migration import is_built_in
from harness.storage.references import CLOCK, Request, Scored, Suite


@dataclass(frozen=True, eq=False)
class Ranking:
    """The `standings` on a `suite`, with the `notes` and the `cautions` to show beside them."""

    suite: Suite
    standings: Standings
    notes: list[str]
    cautions: list[str]

    def sections(self) -> list[Section]:
        return sections(self.standings, self.notes, self.cautions)


def _pairing(ours: pd.DataFrame, theirs: pd.DataFrame) -> Iterator[str]:
    """A caution about the replicates whose data differ from those of the references."""
    keys = ["dgp", "replicate"]
    both = ours.dropna(subset="data").merge(
        theirs.drop_duplicates(keys), on=keys, suffixes=("", "_reference")
    )
    if len(unpaired := both[both.data != both.data_reference].drop_duplicates(keys)):
        yield (
            f"The data are not those of the references, in {len(unpaired):,} replicates of "
            f"{first_few(list(unpaired.dgp.unique()))}. Another version of NumPy or SciPy can draw "
            "other numbers. The ranks are still fair, but are not paired, and so are less precise."
        )


def _reproduction(ours: pd.DataFrame, theirs: pd.DataFrame, names: list[str]) -> Iterator[str]:
    """For each method that is also a reference, a sentence on how well its RMSEs agree."""
    both = ours[ours.estimator.isin(names)].merge(theirs, on=KEY, suffixes=("", "_reference"))
    for name, paired in both.groupby("estimator"):
        rmse = np.sqrt(paired.groupby("dgp")[["mse", "mse_reference"]].mean())
        gap = float((rmse.mse / rmse.mse_reference - 1).abs().max())
        verdict = "reproduces its reference" if gap < 1e-3 else "differs from its reference"
        yield f"{name} {verdict}: its RMSE in every scenario is within {gap:.2%} of that one's."


def _left_out(references: Scored, entry: Scored, request: Request) -> Iterator[str]:
    for name in entry.names:
        reasons = request.refused.get(name, {})
        for why in dict.fromkeys(reasons.values()):
            yield f"{name} refused {', '.join(k for k in reasons if reasons[k] == why)}: {why}."
    same = references.same("dgps", entry.study)
    if changed := [k for k in request.dgps if k in entry.study["dgps"] and k not in same]:
        yield (
            f"The fits of {', '.join(entry.names)} to {', '.join(changed)} count as missing: the "
            "references have other scenarios of those names. Sealed ones are drawn anew whenever a "
            "reference changes. Run compare again, with another --out."
        )


def _noise(record: Mapping[str, Any]) -> str:
    """The noise model that a method takes: "declared", a setting's value, or its "own"."""
    # A built-in's record from before it had the setting is of independent noise.
    settings = ({"noise": "independent"} if is_built_in(record) else {}) | record["settings"]
    noise = settings.get("noise")
    if noise in ("independent", "serial", "auto") and settings.get("fit_noise") == "declared":
        return "declared"
    return str(noise) if noise in ("independent", "serial") else "own"


def rank(
    suite: Suite,
    entries: Sequence[tuple[Scored, Request]],
    dgps: Sequence[str],
    replicates: Sequence[int],
) -> Ranking:
    """Rank the methods of the `entries`. One that is a reference takes that one's place."""
    references, ours, cautions = suite.references(), [], list[str]()
    for entry, request in entries:
        valid = entry.only(references.same("dgps", entry.study), {k: k for k in entry.names})
        ours.append(valid.timed_as_references(request.slowness))
        cautions += _left_out(references, entry, request)
    names = [name for entry in ours for name in entry.names]
    reproduced = [name for entry in ours for name in references.same("estimators", entry.study)]
    labels = {
        k: f"{k} (reference)" if k in names else k for k in references.names if k not in reproduced
    }
    parts = [*ours, references.only(dgps, labels)]
    rows, curves = (
        pd.concat([getattr(part, key) for part in parts]) for key in ("scores", "curves")
    )
    records = {name: record for part in parts for name, record in part.study["estimators"].items()}
    standard = labels | {name: name for name in reproduced}
    kinds = {label: suite.entry_of(name) for name, label in standard.items()}
    about = pd.DataFrame(
        [(kinds.get(name, "outside"), _noise(record)) for name, record in records.items()],
        index=list(records),
        columns=["entry", "noise"],
    )
    theirs = references.scores
    nulls = () if suite.nulls_in_ratios else set(theirs.dgp) - set(theirs.dgp[theirs.power.notna()])
    field = Field(
        rows, list(records), list(kinds), dgps, replicates, labels.get(CLOCK, CLOCK), nulls
    )
    scenarios = pd.DataFrame({k: {"broken": False, **v} for k, v in suite.scenarios.items()}).T
    standings = Standings(field, names, about, scenarios.astype({"broken": bool}), curves)

    our_rows = rows[rows.estimator.isin(names)]
    notes = [f"This is suite {suite.number}.", *_reproduction(our_rows, theirs, reproduced)]
    cautions += (unpaired := list(_pairing(our_rows, theirs)))
    if names and not unpaired:
        notes.append("The data are the same as those that the references were fitted to.")
    outside = [name for name in names if name not in kinds]
    if outside and (scenarios.origin[list(dgps)] == "sealed").any():
        notes.append(
            f"The sealed scenarios are drawn from the references' settings, so they are not sealed "
            f"against {', '.join(outside)}, which could have been tuned on them."
        )
    return Ranking(suite, standings, notes, cautions)


def rank_folder(summary: Summary, folder: Location) -> Ranking | None:
    """Rank a study's methods. None unless it has scenarios of a suite, with that suite's seed."""
    if not (suite := Suite.of(study := summary.study)):
        return None
    references = suite.references()
    in_suite = references.same("dgps", study)
    request = Request.read(folder) or Request(in_suite)
    dgps = [name for name in request.dgps if name in references.study["dgps"]]
    scored = [dgp for dgp in in_suite if dgp in dgps]
    asked = [asked_for(study, dgp, name) for dgp in scored for name in summary.estimators_of(dgp)]
    replicates = [r for r in range(references.replicates) if all(r in wanted for wanted in asked)]
    if not (asked and replicates):
        return None
    entry = Scored.of(summary, suite)
    if entry.scores.empty and set(references.names) <= set(references.same("estimators", study)):
        return None
    return rank(suite, [(entry, request)], dgps, replicates)
