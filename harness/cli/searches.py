"""The commands that search: for an estimator's settings, and for the size of a study."""

import inspect
import tomllib
from typing import Annotated, Any

import typer
from typer import Argument, Option

import harness
from harness.cli import tables
from harness.cli.flags import (
    Address,
    Cpus,
    Engine,
    Gpus,
    Names,
    Out,
    Replace,
    Report,
    Seed,
    Timeout,
    numbers,
    split_flags,
    text_flag,
)


def tune(
    study: Annotated[str, Argument(help="A study in which an estimator has lists or ranges.")],
    out: Out,
    estimator: Annotated[str | None, text_flag("Which to tune, if several vary.", "NAME")] = None,
    hold_out: Annotated[
        str | None, text_flag("Scenarios not to tune on; by default a third.", "A,B")
    ] = None,
    measure: Annotated[str, Option(help="rmse or interval_score.")] = "rmse",
    candidates: Annotated[int, Option(help="Points to draw from any ranges.")] = 32,
    replicates: Annotated[
        int | None, Option(help="Of the last round, and the fresh scores.")
    ] = None,
    dgps: Names = None,
    seed: Seed = None,
    engine: Engine = None,
    cpus: Cpus = None,
    gpus: Gpus = None,
    address: Address = None,
    timeout: Timeout = None,
    replace: Replace = False,
    report: Report = True,
) -> None:
    """Search an estimator's settings, and score the winner on fresh data."""
    harness.tune(**split_flags(locals(), "hold_out", "dgps"))


def _settings(texts: list[str] | None) -> dict[str, Any]:
    settings = {}
    for text in texts or ():
        key, equals, value = text.partition("=")
        if not equals:
            raise typer.BadParameter(f"--set needs KEY=VALUE; got {text!r}")
        try:
            settings[key.strip()] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key.strip()] = value.strip()
    return settings


def power(
    source: Annotated[str, Argument(help="A DGP, a study, or a table with the flags of fit.")],
    out: Out,
    vary: Annotated[str, Option(help="n, groups or effect.")] = "n",
    power: Annotated[float | None, Option(help="The power to reach; by default 0.8.")] = None,
    width: Annotated[float | None, Option(help="Or the intervals' mean width.")] = None,
    rmse: Annotated[float | None, Option(help="Or the RMSE.")] = None,
    at: Annotated[float | None, Option(help="Judge this one value, not the whole curve.")] = None,
    estimator: Annotated[
        str | None, text_flag("By default the source's, or stacked.", "NAME")
    ] = None,
    dgp: Annotated[str | None, text_flag("Which of a study's scenarios.", "NAME")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", help="A DGP's setting. It may be repeated.", metavar="KEY=VALUE"),
    ] = None,
    truth: Annotated[str | None, text_flag("Whose fit to a table is the truth.", "NAME")] = None,
    between: Annotated[str | None, text_flag("The least and greatest size to try.", "A,B")] = None,
    tolerance: Annotated[float, Option(help="How near the limits must be, as a share.")] = 0.1,
    replicates: Annotated[int, Option(help="The most to spend.")] = 3000,
    **flags: Any,
) -> None:
    """Find how much data a method needs, or how small an effect it can find."""
    own = {key: value for key, value in locals().items() if key != "flags"}
    own |= {"settings": _settings(settings), "between": numbers(between, float)}
    given = tables.model_arguments(flags | dict.fromkeys(_NOT_FOR_POWER))
    further = {key: value for key, value in given.items() if key not in _NOT_FOR_POWER}
    raise typer.Exit(harness.power(**own, **further).exit_status)


_NOT_FOR_POWER = ("table", "estimators", "percentiles", "increment", "wait_for_nodes")
_own = list(inspect.signature(power).parameters.values())[:-1]
_of_fit = inspect.signature(tables.fit).parameters
tables.set_flags(
    power, [*_own, *(_of_fit[k] for k in _of_fit if k not in ("out", *_NOT_FOR_POWER))]
)
