"""The commands under `lagbench bench`."""

from typing import Annotated

import typer
from typer import Option

import harness
from harness.cli.flags import Address, Engine, Names, Out, numbers, split_flags, text_flag

Repeats = Annotated[int, Option(help="Timings of each kind.")]
Quick = Annotated[bool, Option("--quick", help="Toy sizes, to see that it runs.")]


def fits(
    out: Out,
    repeats: Repeats = 4,
    presets: Annotated[bool, Option(help="Time DLNAM's slower presets too.")] = True,
    quick: Quick = False,
) -> None:
    """One fit on one core: each fast form against the slow one."""
    harness.bench_fits(**locals())


def commands(
    out: Out,
    against: Annotated[
        str | None, text_flag("An earlier installation's lagbench, to time in turns.", "PROGRAM")
    ] = None,
    repeats: Repeats = 3,
    quick: Quick = False,
) -> None:
    """Whole commands, with their start-up and their first run."""
    harness.bench_commands(**locals())


def gpu(
    out: Out,
    device: Annotated[str, Option(help="torch's name for the GPU.")] = "cuda",
    cases: Annotated[
        str | None, Option(help="Of main, trend, outcomes, malaria and cities.", metavar="A,B")
    ] = None,
    batch: Annotated[int, Option(help="Replicates to train at once.")] = 64,
    quick: Quick = False,
) -> None:
    """Check DLNAM's forms on a GPU, and time the quickest against all the cores."""
    raise typer.Exit(
        int((harness.bench_gpu(**split_flags(locals(), "cases")).agrees != "yes").any())
    )


def scaling(
    out: Out,
    estimators: Names = None,
    engine: Engine = None,
    repeats: Repeats = 3,
    quick: Quick = False,
) -> None:
    """Fit time against the number of exposures, rows and lags."""
    harness.bench_scaling(**split_flags(locals(), "estimators"))


def throughput(
    out: Out,
    workers: Annotated[str | None, Option(help="Numbers of workers, such as 1,2,4.")] = None,
    address: Address = None,
    cores: Annotated[str, Option(help="Numbers of cores to project for.")] = "2,8,64,512",
    repeats: Repeats = 3,
    trivial_fits: Annotated[int, Option(help="Fits for measuring the overhead.")] = 20_000,
    quick: Quick = False,
) -> None:
    """Fits an hour against the number of workers, and the harness's own cost."""
    harness.bench_throughput(**locals() | {"workers": numbers(workers), "cores": numbers(cores)})
