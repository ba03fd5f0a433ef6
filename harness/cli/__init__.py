"""The command line."""

import atexit
import gc
import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import harness
from harness.cli import bench, searches, studies, suites, tables

app = typer.Typer(
    help="Monte Carlo benchmarks of distributed-lag estimators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


for _command in (
    *(studies.run, studies.report, studies.merge, studies.status, studies.replay),
    *(tables.fit, tables.predict, tables.plasmode, tables.sensitivity),
    *(searches.tune, searches.power),
    *(suites.compare, suites.entry, suites.leaderboard, suites.verify),
    *(studies.new, studies.doctor),
):
    app.command()(_command)

_bench = typer.Typer(help="Measure speed.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(_bench, name="bench")
for _timing in (bench.fits, bench.commands, bench.gpu, bench.scaling, bench.throughput):
    _bench.command()(_timing)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"lagbench {version('lagbench')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    """Monte Carlo benchmarks of distributed-lag estimators."""


def _put_users_files_last() -> None:
    """Keep a user's files from being imported in place of lagbench's packages.

    `ray job submit` puts the working directory, with any `cluster.py`, first on the path.
    """
    home = Path(harness.__file__).parent.parent
    sys.path.sort(key=lambda entry: Path(entry).resolve() == Path.cwd() != home)


def main() -> None:
    _put_users_files_last()
    # Python would search the libraries' objects for garbage many times as they load, and at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # The cores are the workers'. OpenBLAS's threads would spin on them for a while after it loads.
    if sys.argv[1:2] != ["bench"]:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator reserves 1 GiB of addresses, which a job's `ulimit -v` may not have.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # A name that the terminal's encoding lacks must not cost a finished run its tables.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="lagbench")
    except ValueError as error:
        from cluster import ClusterError
        from dgps import InputError

        if not isinstance(error, InputError | ClusterError):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
