"""The commands that run a study, and look at its folder."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import harness
from harness.cli.flags import (
    MODELS,
    Address,
    Cpus,
    Engine,
    Folder,
    GpuFraction,
    Gpus,
    Measures,
    Names,
    Out,
    Report,
    RetryFailed,
    Seed,
    Timeout,
    Trust,
    WaitForNodes,
    split,
    split_flags,
    text_flag,
)


def run(
    study: Annotated[str, Argument(help="A TOML file, or a built-in such as demo or main.")],
    out: Out,
    replicates: Annotated[int | None, Option(help="Replicates of each DGP.")] = None,
    dgps: Names = None,
    estimators: Names = None,
    seed: Seed = None,
    engine: Engine = None,
    cpus: Cpus = None,
    gpus: Gpus = None,
    address: Address = None,
    wait_for_nodes: WaitForNodes = 120,
    timeout: Timeout = None,
    gpu_fraction: GpuFraction = None,
    retry_failed: RetryFailed = False,
    target_mcse: Annotated[
        float | None, Option(help="Add replicates until the measure is this precise.")
    ] = None,
    target_measure: Annotated[str, Option(help="Such as rmse, coverage or power.")] = "rmse",
    target_paired: Annotated[
        bool, Option("--target-paired", help="The target is for differences from the baseline.")
    ] = False,
    max_replicates: Annotated[int, Option(help="The cap for --target-mcse.")] = 1000,
    shard: Annotated[
        str | None, Option(help="Do one part of the study, for merge.", metavar="K/N")
    ] = None,
    applied: Annotated[
        bool | None, Option(help="Score the minimum, attributable fraction, power and so on.")
    ] = None,
    measures: Measures = None,
    report: Report = True,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what is missing, and project its time.")
    ] = False,
) -> None:
    """Run a study, or as much of it as the folder lacks."""
    result = harness.run(**split_flags(locals(), "dgps", "estimators", "measures"))
    raise typer.Exit(result.exit_status)


def report(
    folder: Folder,
    single: Annotated[str | None, Option(help="Single-exposure results to compare with.")] = None,
    measures: Measures = None,
) -> None:
    """Write the report of a results folder."""
    from analysis.render.helpers import helpers
    from cluster.limits import available_cores

    with helpers(available_cores()):
        harness.report(folder, single=single, measures=split(measures))


def merge(
    folders: Annotated[list[str], Argument(help="Results folders.", metavar="DIR...")],
    out: Out,
    report: Report = True,
) -> None:
    """Join the folders of a study's shards."""
    harness.merge(**locals())


def status(folder: Folder) -> None:
    """Summarise a running or stopped study."""
    harness.status(folder)


def replay(
    folder: Folder,
    dgp: Annotated[str, Option()],
    estimator: Annotated[str, Option()],
    replicate: Annotated[int, Option(help="Replicates count from 0.")],
    trust: Trust = False,
) -> None:
    """Run one fit again in the foreground, with its traceback."""
    raise typer.Exit(int(harness.replay(**locals()).status != "ok"))


def new(
    name: Annotated[Path, Argument(help="The folder to make, or a model's .toml file.")],
    model: Annotated[str | None, text_flag(f"Write a model for fit: {MODELS}.", "NAME")] = None,
) -> None:
    """Write a study with an example of each kind of plug-in, or a model to edit."""
    path = harness.new(name, model=model)
    command = ["lagbench", "run", str(path), "--out", str(path.with_name("results"))]
    if model:
        columns = ["--outcome", "COL", "--exposure", "COL"]
        command = ["lagbench", "fit", "TABLE", "--model", str(path), *columns, *command[3:]]
    print(f"Wrote {path if model else name}. Try it:\n  {shlex.join(command)}")


def doctor() -> None:
    """Say what this machine has, and how to get the rest."""
    harness.doctor()
