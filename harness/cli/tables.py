"""The commands for a user's own table."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer
from typer import Argument, Option

import harness
from harness.cli.flags import (
    MODELS,
    Address,
    Engine,
    GpuFraction,
    Names,
    Out,
    Replace,
    Seed,
    Timeout,
    WaitForNodes,
    numbers,
    split,
    split_flags,
    text_flag,
)
from harness.scheduling.children import ahead

Where = Annotated[
    list[str] | None, text_flag("Keep these rows. It may be repeated.", "month=6,7,8")
]
DateOrder = Annotated[str | None, text_flag("dmy, mdy or ymd.", "ORDER")]
Timezone = Annotated[
    str | None, text_flag("The place's zone, for times in UTC or local hours.", "Europe/Madrid")
]
Delimiter = Annotated[str | None, text_flag("Of a text file: , ; | tab or space.", "MARK")]
AsIs = Annotated[
    str | None, text_flag("These columns are right, though they look wrong.", "COL[,COL]")
]
Decimal = Annotated[str | None, text_flag("The decimal mark: . or ,", "MARK")]
Encoding = Annotated[str | None, text_flag("Of a text file, such as cp1250.", "NAME")]
Sheet = Annotated[
    str | None, text_flag("A workbook's sheet, R data frame, or archive's file.", "NAME")
]
Missing = Annotated[str | None, text_flag("The marks of a missing value.", "NA,temp=-999")]


def fit(
    table: Annotated[
        str, Argument(help="A CSV, Parquet, Excel, Stata, SAS, SPSS or R file; or chicago.")
    ],
    out: Out,
    outcome: Annotated[
        str | None, text_flag("The outcome's column, or several.", "COL[,COL]")
    ] = None,
    exposure: Annotated[str | None, text_flag("The exposures' columns.", "COL[,COL]")] = None,
    lags: Annotated[
        str | None, text_flag("For all exposures, or a list with one each.", "A:B")
    ] = None,
    reference: Annotated[str | None, text_flag("Likewise; by default minimum.", "X")] = None,
    grid: Annotated[
        str | None, text_flag("Likewise; by default the data's range.", "A:B:STEP")
    ] = None,
    increment: Annotated[
        str | None, text_flag("Likewise: the increase that a linear effect is given for.", "X")
    ] = None,
    transform: Annotated[
        str | None,
        text_flag("Likewise: log, log1p, sqrt or none; by default, by its skew.", "SCALE"),
    ] = None,
    estimators: Names = None,
    family: Annotated[
        str | None,
        text_flag(
            "quasipoisson (default), poisson, negative-binomial, bernoulli, gaussian, or "
            "conditional-logistic for matched sets.",
            "F",
        ),
    ] = None,
    noise: Annotated[
        str | None,
        text_flag("independent or serial; by default auto, which is serial for a series.", "KIND"),
    ] = None,
    model: Annotated[
        str | None, text_flag(f"A TOML file with covariates and settings; or {MODELS}.", "FILE")
    ] = None,
    engine: Engine = None,
    seed: Seed = None,
    offset: Annotated[str | None, text_flag("An offset on the link scale.")] = None,
    log_offset: Annotated[str | None, text_flag("A size, such as a population, to log.")] = None,
    date: Annotated[
        str | None, text_flag("The dates' column, or several; by default they are found.")
    ] = None,
    group: Annotated[
        str | None, text_flag("The column, or several, that tell series apart.", "COL[,COL]")
    ] = None,
    sum_over: Annotated[
        str | None, text_flag("Add up the rows that differ only in these columns.", "COL[,COL]")
    ] = None,
    strata: Annotated[
        str | None,
        text_flag("Compare rows within these columns or parts of the date.", "year,month"),
    ] = None,
    where: Where = None,
    exclude: Annotated[
        str | None, text_flag("Leave out the outcomes of these dates.", "FIRST:LAST,...")
    ] = None,
    modifier: Annotated[
        str | None, text_flag("A column, or time, with which effects vary.")
    ] = None,
    places: Annotated[
        str | None, text_flag("Those of a wide table to stack as the --group.", "A,B")
    ] = None,
    join: Annotated[
        str | None, text_flag("A second table, to join by date and group.", "FILE")
    ] = None,
    join_date: Annotated[
        str | None, text_flag("Its dates' column; by default it is found.")
    ] = None,
    join_shift: Annotated[int | None, Option(help="Days to add to its dates.")] = None,
    line_list: Annotated[
        bool | None, Option("--line-list", help="Each row is a case, to be counted by date.")
    ] = None,
    zeros: Annotated[
        str | None, text_flag("Count absent dates, blank cells or both as 0.", "absent|blank|both")
    ] = None,
    running_total: Annotated[
        bool | None, Option("--running-total", help="The outcome is cumulative: fit its rises.")
    ] = None,
    step: Annotated[str | None, text_flag("hour, day, week, month or year.", "UNIT")] = None,
    gaps: Annotated[
        str | None, text_flag("calendar, or close to drop incomplete rows before lagging.", "HOW")
    ] = None,
    date_order: DateOrder = None,
    timezone: Timezone = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    missing: Missing = None,
    as_is: AsIs = None,
    percentiles: Annotated[
        str | None, text_flag("Where to give effects against the minimum.", "1,10,90,99")
    ] = None,
    cpus: Annotated[int | None, Option(help="Estimators to fit at once.")] = None,
    gpus: Annotated[int | None, Option(help="GPUs to use, through a private Ray.")] = None,
    address: Address = None,
    wait_for_nodes: WaitForNodes = 120,
    timeout: Timeout = None,
    gpu_fraction: GpuFraction = None,
    replace: Replace = False,
    report: Annotated[bool, Option(help="Write the report.")] = True,
) -> None:
    """Fit the estimators to your own table."""
    arguments = model_arguments(locals())
    with ahead(not (address or gpus)):
        raise typer.Exit(harness.fit(**arguments).exit_status)


def _wanted_values(conditions: list[str] | None) -> dict[str, list[str]] | None:
    wanted: dict[str, list[str]] = {}
    for condition in conditions or ():
        column, _, text = condition.partition("=")
        if not (column.strip() and (values := split(text))):
            raise typer.BadParameter(f"--where needs COLUMN=A,B; got {condition!r}")
        wanted.setdefault(column.strip(), []).extend(values)
    return wanted or None


def model_arguments(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags of `fit`, as the arguments of its function."""
    references = numbers(
        flags["reference"], lambda x: x.strip() if x.strip() == "minimum" else float(x)
    )
    return split_flags(flags, "exposure", "lags", "grid", "transform", "estimators", "missing") | {
        "reference": references,
        "increment": numbers(flags["increment"], float),
        "where": _wanted_values(flags["where"]),
        "percentiles": numbers(flags["percentiles"], float),
    }


def set_flags(command: Callable[..., None], flags: list[inspect.Parameter]) -> None:
    """Typer reads a command's flags from its signature, so `**flags` is spelt out there."""
    vars(command)["__signature__"] = inspect.Signature(flags)
    command.__annotations__ = {flag.name: flag.annotation for flag in flags}


def _with_flags_of_fit(command: Callable[..., None]) -> Callable[..., None]:
    *extra, _ = inspect.signature(command).parameters.values()
    flags = inspect.signature(fit).parameters.values()
    # A study is never replaced.
    set_flags(command, [*(x for x in flags if x.name != "replace"), *extra])
    return command


@_with_flags_of_fit
def plasmode(
    replicates: Annotated[
        int, Option(help="Outcomes to draw about each truth, or the most shifts to use.")
    ] = 20,
    shift_years: Annotated[
        bool | None,
        Option(
            help="Keep the real outcomes, under other years' exposures; by default if possible."
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Test the estimators on your own exposures and covariates."""
    arguments = model_arguments(flags) | {"replicates": replicates, "shift_years": shift_years}
    raise typer.Exit(harness.plasmode(**arguments).exit_status)


@_with_flags_of_fit
def sensitivity(
    trend_df: Annotated[
        str | None, text_flag("The trend's df to try; by default 0.5 to 3 times its own.", "N,N")
    ] = None,
    last_lags: Annotated[
        str | None, text_flag("Last lags to try; by default a third less and more.", "N,N")
    ] = None,
    noises: Annotated[
        str | None, text_flag("Noise models to try; by default independent,serial.", "A,B")
    ] = None,
    replace: Replace = False,
    **flags: Any,
) -> None:
    """Refit your table over trends, last lags, noise models and estimators."""
    result = harness.sensitivity(
        trend_df=numbers(trend_df),
        last_lags=numbers(last_lags),
        noises=split(noises),
        replace=replace,
        **model_arguments(flags),
    )
    raise typer.Exit(result.exit_status)


def predict(
    fit: Annotated[str, Argument(help="A folder that fit wrote.", metavar="DIR")],
    table: Annotated[str, Argument(help="A table with another series of the exposure.")],
    out: Out,
    period: Annotated[
        str | None, text_flag("Also sum by year, decade, month, or a column.", "PERIOD")
    ] = None,
    beyond: Annotated[
        str, text_flag("Beyond the fitted range the curve is linear, or constant.", "HOW")
    ] = "linear",
    estimators: Names = None,
    exposure: Annotated[str | None, text_flag("Use only these of the fit's.", "A,B")] = None,
    column: Annotated[
        str | None, text_flag("Each exposure's column, if not as in the fit.", "COL[,COL]")
    ] = None,
    date: Annotated[
        str | None, text_flag("The dates' column, or several; by default they are found.")
    ] = None,
    where: Where = None,
    convert: Annotated[
        str | None, text_flag("A temperature's unit here, and in the fit: C, F or K.", "temp=K:C")
    ] = None,
    date_order: DateOrder = None,
    timezone: Timezone = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    missing: Missing = None,
    as_is: AsIs = None,
    replace: Replace = False,
) -> None:
    """Apply a stored fit to other exposures, such as a heatwave or a climate scenario."""
    arguments = split_flags(locals(), "estimators", "exposure", "column", "missing")
    harness.predict(**arguments | {"where": _wanted_values(where)})
