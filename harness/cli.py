"""The command line."""

import atexit
import gc
import inspect
import io
import os
import shlex
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import harness
from harness.scheduling.children import ahead

app = typer.Typer(
    help="Monte Carlo benchmarks of distributed-lag estimators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[str, Option(help="The folder for the results.", metavar="DIR")]
Folder = Annotated[str, Argument(help="A results folder, or its s3:// address.", metavar="DIR")]
Names = Annotated[str | None, Option(help="Names, separated by commas.", metavar="A,B")]
Engine = Annotated[str | None, Option(help="auto, r or native.")]
Address = Annotated[str | None, Option(help="Attach to a Ray cluster: auto or HOST:PORT.")]
WaitForNodes = Annotated[float, Option(help="Seconds to wait for a missing kind of node.")]
Timeout = Annotated[float | None, Option(help="Seconds that one fit may take.")]
GpuFraction = Annotated[float | None, Option(help="Share of a GPU for a task; 0 for none.")]
Measures = Annotated[str | None, Option(help="Measures of your own.", metavar="FILE.py[:NAME],...")]
Seed = Annotated[int | None, Option(help="The seed of all randomness.")]
Cpus = Annotated[int | None, Option(help="Cores to use; by default all.")]
Gpus = Annotated[int | None, Option(help="GPUs for a local run; by default all.")]
RetryFailed = Annotated[bool, Option("--retry-failed", help="Try failed fits again.")]
Report = Annotated[bool, Option(help="Write and print the report at the end.")]


def _split(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",") if name.strip()]


def _split_flags(flags: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """The `flags`, with those in `names` split at their commas."""
    return {**flags, **{name: _split(flags[name]) for name in names}}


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


@app.command()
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
        float | None, Option(help="Add replicates until RMSEs are this precise.")
    ] = None,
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
    result = harness.run(**_split_flags(locals(), "dgps", "estimators", "measures"))
    raise typer.Exit(result.exit_status)


@app.command()
def report(
    folder: Folder,
    single: Annotated[str | None, Option(help="Single-exposure results to compare with.")] = None,
    measures: Measures = None,
) -> None:
    """Write the report of a results folder."""
    from analysis.render.helpers import helpers
    from cluster.limits import available_cores

    with helpers(available_cores()):
        harness.report(folder, single=single, measures=_split(measures))


@app.command()
def merge(
    folders: Annotated[list[str], Argument(help="Results folders.", metavar="DIR...")],
    out: Out,
    report: Report = True,
) -> None:
    """Join the folders of a study's shards."""
    harness.merge(**locals())


@app.command()
def status(folder: Folder) -> None:
    """Summarise a running or stopped study."""
    harness.status(folder)


@app.command()
def replay(
    folder: Folder,
    dgp: Annotated[str, Option()],
    estimator: Annotated[str, Option()],
    replicate: Annotated[int, Option(help="Replicates count from 0.")],
) -> None:
    """Run one fit again in the foreground, with its traceback."""
    raise typer.Exit(int(harness.replay(**locals()).status != "ok"))


def _numbers(text: str | None, kind: Callable[[str], Any] = int) -> list[Any] | None:
    try:
        return None if text is None else [kind(number) for number in text.split(",")]
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a list of numbers, such as 1,2,4") from None


def _text(help: str, metavar: str = "COL") -> Any:
    return Option(help=help, metavar=metavar)


@app.command()
def fit(
    table: Annotated[str, Argument(help="A CSV, Parquet or Excel file, or chicago.")],
    out: Out,
    outcome: Annotated[str | None, _text("The outcome's column, or several.", "COL[,COL]")] = None,
    exposure: Annotated[str | None, _text("The exposures' columns.", "COL[,COL]")] = None,
    lags: Annotated[str | None, _text("For all exposures, or a list with one each.", "A:B")] = None,
    reference: Annotated[
        str | None, _text("Likewise, or minimum; by default the median.", "X")
    ] = None,
    grid: Annotated[str | None, _text("Likewise; by default the data's range.", "A:B:STEP")] = None,
    estimators: Names = None,
    family: Annotated[
        str | None,
        _text("quasipoisson (default), poisson, negative-binomial, bernoulli or gaussian.", "F"),
    ] = None,
    noise: Annotated[
        str | None,
        _text(
            "independent, or serial for a real series. By default only stacked is serial.", "KIND"
        ),
    ] = None,
    model: Annotated[
        str | None, _text("A TOML file with covariates and settings, or chicago.", "FILE")
    ] = None,
    engine: Engine = None,
    seed: Seed = None,
    offset: Annotated[str | None, _text("An offset on the link scale.")] = None,
    log_offset: Annotated[str | None, _text("A size, such as a population, to log.")] = None,
    date: Annotated[str | None, _text("The dates' column; by default it is found.")] = None,
    group: Annotated[str | None, _text("A column that tells series apart.")] = None,
    strata: Annotated[
        str | None, _text("Compare rows within these columns or parts of the date.", "year,month")
    ] = None,
    step: Annotated[str | None, _text("hour, day, week, month or year.", "UNIT")] = None,
    gaps: Annotated[
        str | None, _text("calendar, or close to drop incomplete rows before lagging.", "HOW")
    ] = None,
    date_order: Annotated[str | None, _text("dmy, mdy or ymd.", "ORDER")] = None,
    decimal: Annotated[str | None, _text("The decimal mark: . or ,", "MARK")] = None,
    encoding: Annotated[str | None, _text("Of a text file, such as cp1250.", "NAME")] = None,
    sheet: Annotated[str | None, _text("The sheet of an Excel file.", "NAME")] = None,
    missing: Annotated[str | None, _text("The marks of a missing value.", "NA,-999")] = None,
    percentiles: Annotated[
        str | None, _text("Where to give effects against the minimum.", "1,10,90,99")
    ] = None,
    cpus: Annotated[int | None, Option(help="Estimators to fit at once.")] = None,
    gpus: Annotated[int | None, Option(help="GPUs to use, through a private Ray.")] = None,
    address: Address = None,
    wait_for_nodes: WaitForNodes = 120,
    timeout: Timeout = None,
    gpu_fraction: GpuFraction = None,
    report: Annotated[bool, Option(help="Write the report.")] = True,
) -> None:
    """Fit the estimators to your own table."""
    arguments = _model_arguments(locals())
    with ahead(not (address or gpus)):
        raise typer.Exit(harness.fit(**arguments).exit_status)


def _model_arguments(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags of `fit`, as the arguments of its function."""
    references = _numbers(
        flags["reference"], lambda x: x.strip() if x.strip() == "minimum" else float(x)
    )
    return _split_flags(flags, "exposure", "lags", "grid", "estimators", "missing") | {
        "reference": references,
        "percentiles": _numbers(flags["percentiles"], float),
    }


def _command_with_flags_of_fit(command: Callable[..., None]) -> None:
    """Typer reads a command's flags from its signature, so `**flags` is spelt out there."""
    *extra, _ = inspect.signature(command).parameters.values()
    flags = [*inspect.signature(fit).parameters.values(), *extra]
    vars(command)["__signature__"] = inspect.Signature(flags)
    command.__annotations__ = {flag.name: flag.annotation for flag in flags}
    app.command()(command)


@_command_with_flags_of_fit
def plasmode(
    replicates: Annotated[
        int, Option(help="Outcomes to draw about each truth, or the most shifts to use.")
    ] = 20,
    shift_years: Annotated[
        bool,
        Option("--shift-years", help="Keep the real outcomes, and take other years' exposures."),
    ] = False,
    **flags: Any,
) -> None:
    """Test the estimators on your own exposures and covariates."""
    arguments = _model_arguments(flags) | {"replicates": replicates, "shift_years": shift_years}
    raise typer.Exit(harness.plasmode(**arguments).exit_status)


@_command_with_flags_of_fit
def sensitivity(
    trend_df: Annotated[
        str | None, _text("The trend's df to try; by default 0.5 to 3 times its own.", "N,N")
    ] = None,
    last_lags: Annotated[
        str | None, _text("Last lags to try; by default a third less and more.", "N,N")
    ] = None,
    noises: Annotated[
        str | None, _text("Noise models to try; by default independent,serial.", "A,B")
    ] = None,
    **flags: Any,
) -> None:
    """Refit your table over trends, last lags, noise models and estimators."""
    result = harness.sensitivity(
        trend_df=_numbers(trend_df),
        last_lags=_numbers(last_lags),
        noises=_split(noises),
        **_model_arguments(flags),
    )
    raise typer.Exit(result.exit_status)


@app.command()
def compare(
    method: Annotated[str, Argument(help="A built-in, file.py:Class or file.R.")],
    out: Out,
    suite: Annotated[
        int | None, Option(help="2, unless --out holds suite 1 or --dgps names its scenarios.")
    ] = None,
    replicates: Annotated[int | None, Option(help="Use only the first so many.")] = None,
    dgps: Annotated[str | None, _text("Use only these scenarios.", "A,B")] = None,
    cpus: Cpus = None,
    gpus: Gpus = None,
    address: Address = None,
    timeout: Timeout = None,
    retry_failed: RetryFailed = False,
    report: Annotated[bool, Option(help="Write the report.")] = True,
) -> None:
    """Rank one method on a suite, against the reference results."""
    raise typer.Exit(harness.compare(**_split_flags(locals(), "dgps")).exit_status)


@app.command()
def entry(
    folder: Annotated[str, Argument(help="A folder that compare wrote.", metavar="DIR")],
    out: Annotated[str, Option(help="A new folder for the entry.", metavar="DIR")],
    method: Annotated[str | None, _text("Which method, if it has several.", "NAME")] = None,
) -> None:
    """Make an entry that others can add to their leaderboard."""
    harness.entry(**locals())


@app.command()
def leaderboard(
    entries: Annotated[
        list[str] | None, Argument(help="Entries, or folders that compare wrote.", metavar="DIR...")
    ] = None,
    out: Annotated[str | None, Option(help="A folder for its report.", metavar="DIR")] = None,
    suite: Annotated[int | None, Option(help="By default that of the entries, or 2.")] = None,
) -> None:
    """Show the references' leaderboard, with any entries."""
    harness.leaderboard(entries or [], out=out, suite=suite)


@app.command()
def verify(
    entry: Annotated[str, Argument(help="An entry. Its code is run.", metavar="DIR")],
    replicates: Annotated[int, Option(help="Replicates of each scenario to fit again.")] = 2,
    seed: Annotated[int | None, Option(help="Chooses them; by default they are random.")] = None,
    cpus: Cpus = None,
    address: Address = None,
    timeout: Timeout = None,
) -> None:
    """Check an entry, by fitting a sample of it again."""
    raise typer.Exit(harness.verify(**locals()).exit_status)


@app.command()
def new(name: Annotated[Path, Argument(help="The folder to make.")]) -> None:
    """Write a study with an example of each kind of plug-in."""
    study = harness.new(name)
    command = ["lagbench", "run", str(study), "--out", str(study.with_name("results"))]
    print(f"Wrote {name}. Try it:\n  {shlex.join(command)}")


@app.command()
def doctor() -> None:
    """Say what this machine has, and how to get the rest."""
    harness.doctor()


bench = typer.Typer(help="Measure speed.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(bench, name="bench")

Repeats = Annotated[int, Option(help="Timings of each kind.")]
Quick = Annotated[bool, Option("--quick", help="Toy sizes, to see that it runs.")]


@bench.command()
def fits(
    out: Out,
    repeats: Repeats = 4,
    presets: Annotated[bool, Option(help="Time DLNAM's slower presets too.")] = True,
    quick: Quick = False,
) -> None:
    """One fit on one core: each fast form against the slow one."""
    harness.bench_fits(**locals())


@bench.command()
def commands(
    out: Out,
    against: Annotated[
        str | None, _text("An earlier installation's lagbench, to time in turns.", "PROGRAM")
    ] = None,
    repeats: Repeats = 3,
    quick: Quick = False,
) -> None:
    """Whole commands, with their start-up and their first run."""
    harness.bench_commands(**locals())


@bench.command()
def gpu(
    out: Out,
    device: Annotated[str, Option(help="torch's name for the GPU.")] = "cuda",
    quick: Quick = False,
) -> None:
    """Check DLNAM on a GPU against the CPU, and time both."""
    raise typer.Exit(int((harness.bench_gpu(**locals()).agrees != "yes").any()))


@bench.command()
def scaling(
    out: Out,
    estimators: Names = None,
    engine: Engine = None,
    repeats: Repeats = 3,
    quick: Quick = False,
) -> None:
    """Fit time against the number of exposures, rows and lags."""
    harness.bench_scaling(**_split_flags(locals(), "estimators"))


@bench.command()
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
    harness.bench_throughput(**locals() | {"workers": _numbers(workers), "cores": _numbers(cores)})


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
