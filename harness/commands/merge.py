"""`lagbench merge`: several folders of a study as one."""

import os
from collections.abc import Sequence
from pathlib import Path

from dgps import InputError
from harness.console import progress
from harness.storage import guard, manifest
from harness.storage.files import exists
from harness.storage.location import for_users, locate
from harness.storage.lock import is_running
from harness.storage.merging import Merge, Source


def merge(
    folders: Sequence[str | Path], out: str | Path, *, report: bool = True, quiet: bool = False
) -> Path | str:
    """Join the results of shards, or of any studies with one seed. They are left unchanged.

    Parameters
    ----------
    folders : sequence of str, Path or RunResult
        The results folders. A fit that several hold is kept once.
    out : str or Path
        The joined folder. Fits that it holds already are kept.
    report : bool, default True
        Write `report/` and print its main tables.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    Path or str
        The joined folder, or its address in a bucket, which `run` can go on with.

    Raises
    ------
    InputError
        If fits of one name differ in their settings, code or data, before anything is written.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> options = {"report": False, "quiet": True}
    >>> parts = [harness.run("main", f"p{k}", shard=f"{k}/2", **small, **options) for k in (1, 2)]
    >>> len(harness.open_results(harness.merge(parts, "whole", **options)).fits)
    2
    """
    target = locate(out)
    given = [folders] if isinstance(folders, str | os.PathLike) else folders
    paths = {location.resolve(): location for location in map(locate, given)}
    if not paths:
        raise InputError("name at least one results folder to merge.")
    guard.check(target, guard.STUDY)
    others = [path for resolved, path in paths.items() if resolved != target.resolve()]
    for path in filter(is_running, others):
        raise InputError(f"a run is still writing to {path}; merge it when that has ended.")
    sources = [Source.read(path) for path in others]
    if not exists(target / manifest.NAME):
        # A refusal must come before the folder is made.
        Merge(sources or [Source.read(target)])
    say = (lambda line: None) if quiet else progress.say
    with guard.claimed(target, guard.STUDY, say):
        existing = [Source.read(target)] if exists(target / manifest.NAME) else []
        joined = Merge([*existing, *sources])
        for source in sources:
            for why in source.inventory.damaged.values():
                progress.say(f"warning: in {source.folder}, {why}, so its fits are left out.")
        joined.write(target, progress.say)
    say(f"{target} has {len(joined.kept):,} fits; {joined.repeated:,} repeated ones were left out.")
    if report:
        from harness.commands.report import report as write_report

        write_report(out, quiet=quiet)
    return for_users(target)
