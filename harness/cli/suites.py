"""The commands that rank methods on a suite."""

from typing import Annotated

import typer
from typer import Argument, Option

import harness
from harness.cli.flags import (
    Address,
    Cpus,
    Gpus,
    Out,
    RetryFailed,
    Timeout,
    Trust,
    split_flags,
    text_flag,
)


def compare(
    method: Annotated[str, Argument(help="A built-in, file.py:Class or file.R.")],
    out: Out,
    suite: Annotated[
        int | None, Option(help="2, unless --out holds suite 1 or --dgps names its scenarios.")
    ] = None,
    replicates: Annotated[int | None, Option(help="Use only the first so many.")] = None,
    dgps: Annotated[str | None, text_flag("Use only these scenarios.", "A,B")] = None,
    cpus: Cpus = None,
    gpus: Gpus = None,
    address: Address = None,
    timeout: Timeout = None,
    retry_failed: RetryFailed = False,
    report: Annotated[bool, Option(help="Write the report.")] = True,
) -> None:
    """Rank one method on a suite, against the reference results."""
    raise typer.Exit(harness.compare(**split_flags(locals(), "dgps")).exit_status)


def entry(
    folder: Annotated[str, Argument(help="A folder that compare wrote.", metavar="DIR")],
    out: Annotated[str, Option(help="A new folder for the entry.", metavar="DIR")],
    method: Annotated[str | None, text_flag("Which method, if it has several.", "NAME")] = None,
) -> None:
    """Make an entry that others can add to their leaderboard."""
    harness.entry(**locals())


def leaderboard(
    entries: Annotated[
        list[str] | None, Argument(help="Entries, or folders that compare wrote.", metavar="DIR...")
    ] = None,
    out: Annotated[str | None, Option(help="A folder for its report.", metavar="DIR")] = None,
    suite: Annotated[int | None, Option(help="By default that of the entries, or 2.")] = None,
) -> None:
    """Show the references' leaderboard, with any entries."""
    harness.leaderboard(entries or [], out=out, suite=suite)


def verify(
    entry: Annotated[str, Argument(help="An entry.", metavar="DIR")],
    replicates: Annotated[int, Option(help="Replicates of each scenario to fit again.")] = 2,
    seed: Annotated[int | None, Option(help="Chooses them; by default they are random.")] = None,
    cpus: Cpus = None,
    address: Address = None,
    timeout: Timeout = None,
    trust: Trust = False,
) -> None:
    """Check an entry, by fitting a sample of it again."""
    raise typer.Exit(harness.verify(**locals()).exit_status)
