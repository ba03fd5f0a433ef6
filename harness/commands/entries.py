"""`lagbench entry` and `lagbench leaderboard`: one method's scores, for others to rank."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from analysis.measures.summary import Summary
from analysis.render.document import write_document
from analysis.render.formats import frame_to_csv
from dgps.settings import InputError, first_few, unknown
from harness.commands.ranking import rank
from harness.commands.report import show
from harness.spec.plugins.bundle import content_hash
from harness.spec.plugins.neighbours import LISTED
from harness.storage import guard, manifest
from harness.storage.files import replace_together
from harness.storage.inputs import COLUMNS, Inputs
from harness.storage.location import locate, on_disk
from harness.storage.plugin_files import NAME as PLUG_INS
from harness.storage.plugin_files import held_files, read_files
from harness.storage.references import SCORES, Request, Scored, Suite
from harness.storage.study_folder import open_results

_MOST_ENTRIES = 100


def _from_run(given: str | Path, names: Sequence[str] | None) -> tuple[Suite, Scored, Request]:
    """Some or all methods of a folder that `compare` wrote. Each must have run the whole suite."""
    results, request = open_results(given), Request.read(locate(given))
    if not (request and (suite := Suite.of(study := dict(results.study)))):
        raise InputError(f"{given} was not written by `lagbench compare`.")
    references, summary = suite.references(), Summary(results)
    stored = summary.fits.groupby(["dgp", "estimator"]).replicate.agg(set)
    for name in names or summary.estimators:
        if name not in summary.estimators:
            raise InputError(unknown("method", name, summary.estimators))
        wanted = [k for k in references.study["dgps"] if k not in request.refused.get(name, ())]
        whole = set(range(references.replicates))
        if lacking := [dgp for dgp in wanted if not whole <= stored.get((dgp, name), set())]:
            raise InputError(
                f"{given} lacks fits of {name!r} to {first_few(lacking)}. An entry needs all of "
                "the suite: run compare again with that --out, without --dgps or --replicates."
            )
    dgps = list(references.study["dgps"])
    scored = Scored.of(summary, suite).only(dgps, {k: k for k in names or study["estimators"]})
    return suite, scored, replace(request, dgps=dgps)


def read_entry(given: str | Path) -> tuple[Suite, Scored, Request]:
    """An entry, or the like from a folder that `compare` wrote."""
    if not ((folder := locate(given)) / SCORES).exists():
        return _from_run(given, None)
    scored, request = Scored.read(folder), Request.read(folder)
    if not (request and (suite := Suite.of(scored.study))):
        raise InputError(f"{given} is not an entry of any suite that this lagbench has.")
    return suite, scored, request


def _portable(name: str, record: Mapping[str, Any]) -> dict[str, Any]:
    """An estimator's record without its author's paths, or any trace of unlisted files."""
    if record.get("code"):
        raise InputError(
            f"{name!r} was {record['use']}, and an entry must hold its method's code. Put the "
            "class in a file, and compare that."
        )
    if elsewhere := list(record.get("imports", ())):
        raise InputError(
            f"{name!r} imports {first_few(elsewhere)}, which an entry cannot hold. Put its modules "
            "beside its file, within the limits of a plug-in."
        )
    files = held_files(record)
    if "listed" not in record and (data := [k for k in files if not k.endswith(".py")]):
        raise InputError(
            f"an earlier release stored {first_few(data)} with {name!r}, unasked. Run compare "
            "again with that --out, which fits nothing, and records which files are listed."
        )
    portable = dict(record, use=PurePath(record["use"]).name, files=files, left_out={})
    if members := record.get("members"):
        portable["members"] = {key: _portable(key, member) for key, member in members.items()}
    return portable


def _check_reads(folder: str | Path, name: str) -> None:
    """Others could not verify a method whose fits read a file that the entry lacks."""
    fits = open_results(folder, thorough=False).fits.select(COLUMNS)
    if files := Inputs([fits]).read_by(("estimator", name)):
        raise InputError(
            f"the fits of {name!r} read {first_few(files)}, which it does not list, so an entry "
            f"would lack that. List it in {LISTED}, and run compare with another --out."
        )


def entry(
    folder: str | Path, out: str | Path, *, method: str | None = None, quiet: bool = False
) -> Path:
    """Make an entry: one method's code, settings and scores, for `leaderboard` and `verify`.

    Parameters
    ----------
    folder : str or Path
        Where `compare` ran the method, on all the scenarios and replicates of a suite.
    out : str or Path
        A folder that is new or empty.
    method : str, optional
        Its name, if the folder has several.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    Path
        The entry's folder.

    Raises
    ------
    InputError
        If the run is not whole, the method was given as an object and not as a file, or its fits
        read a file that it does not list.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["plane"], "report": False, "quiet": True}
    >>> _ = harness.compare("dlm", "results/dlm", **small)
    >>> harness.entry("results/dlm", "dlm-entry")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    dgps.settings.InputError: results/dlm lacks fits of 'dlm' to plane, ...
    """
    guard.check(target := on_disk(out, "entry"), guard.ENTRY)
    if (target / manifest.NAME).exists():
        raise InputError(f"{target} holds an entry already; choose another --out.")
    suite, scored, request = _from_run(folder, [method] if method else None)
    if len(scored.names) > 1:
        raise InputError(f"{folder} has {', '.join(scored.names)}; name one with --method.")
    (name,) = scored.names
    record = _portable(name, scored.study["estimators"][name])
    _check_reads(folder, name)
    parts = (record, *record.get("members", {}).values())
    files = [pair for part in parts for pair in read_files(locate(folder), part).items()]
    asked = {k: {name: v[name]} for k, v in scored.study["replicates"].items() if name in v}
    study = scored.study | {"estimators": {name: record}, "replicates": asked}
    contents = replace(scored, study=study).files()
    contents |= replace(request, refused={name: request.refused.get(name, {})}).files()
    contents |= {f"{PLUG_INS}/{content_hash(content)}": content for _, content in files}
    guard.mark(target, guard.ENTRY)
    if files:
        (target / PLUG_INS).mkdir(exist_ok=True)
    replace_together({target / file: content for file, content in contents.items()})
    if not quiet:
        code = [(x["use"], x["source"]) for x in parts if x["source"] is not None]
        code += [pair for part in parts for pair in part.get("helpers", {}).items()]
        published = [*((label, text.encode()) for label, text in code), *files]
        print(
            f"Wrote {name}'s entry for suite {suite.number} to {target}. It publishes:",
            "  its scores and mean curves, its settings, and the software's versions",
            *(f"  {label} ({len(content):,} bytes)" for label, content in published),
            "Others can rank it with `lagbench leaderboard`, and check it with `lagbench verify`.",
            sep="\n",
        )
    return target


def leaderboard(
    entries: str | Path | Sequence[str | Path] = (),
    *,
    out: str | Path | None = None,
    suite: int | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Rank a suite's references, with any entries. Nothing is fitted, and no code is run.

    Parameters
    ----------
    entries : str, Path or a sequence of them, optional
        Folders that `entry` wrote, or in which `compare` ran all of a suite.
    out : str or Path, optional
        A folder for the report and the boards' CSV files.
    suite : {1, 2}, optional
        By default that of the entries, or else 2.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    DataFrame
        The rows of leaderboard.csv.

    Examples
    --------
    >>> import harness
    >>> board = harness.leaderboard(quiet=True)
    >>> bool((board.rank_low <= board.rank_high).all())
    True
    """
    folders = [entries] if isinstance(entries, str | Path) else list(entries)
    if len(folders) > _MOST_ENTRIES:
        raise InputError(f"{len(folders)} entries are more than the limit of {_MOST_ENTRIES}.")
    if target := None if out is None else on_disk(out, "leaderboard"):
        guard.check(target, guard.LEADERBOARD)
    read = list(map(read_entry, folders))
    version = Suite.numbered(
        suite if suite is not None else read[0][0].number if read else max(Suite.all())
    )
    names: list[str] = []
    for folder, (its_suite, scored, _) in zip(folders, read, strict=True):
        if its_suite.number != version.number:
            raise InputError(
                f"{folder} is of suite {its_suite.number}, and not of {version.number}."
            )
        if repeated := set(names) & set(scored.names):
            raise InputError(f"{folder} has {min(repeated)!r}, and so does an entry before it.")
        names += scored.names
    references = version.references()
    dgps, replicates = list(references.study["dgps"]), range(references.replicates)
    ranking = rank(version, [(scored, request) for _, scored, request in read], dgps, replicates)
    sections, frames, ending = ranking.sections(), ranking.standings.frames(), []
    if target:
        guard.mark(target, guard.LEADERBOARD)
        title, lead = f"Suite {version.number}", "Distributed-lag methods, ranked by lagbench."
        page = write_document(target, title, lead, sections, [f"{name}.csv" for name in frames])
        for name, frame in frames.items():
            (target / f"{name}.csv").write_text(frame_to_csv(frame), encoding="utf-8")
        ending.append(f"Report: {page}")
    if not quiet:
        show(sections[:1], [], ending)
    return frames["leaderboard"]
