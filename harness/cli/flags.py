"""The flags that several commands share, and how their lists are read."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer
from typer import Argument, Option

MODELS = "multi-country, summer, time-stratified or chicago"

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
Replace = Annotated[bool, Option("--replace", help="Replace other results that --out holds.")]
Trust = Annotated[bool, Option("--trust", help="Run the code in the folder without asking.")]
Report = Annotated[bool, Option(help="Write and print the report at the end.")]


def split(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",") if name.strip()]


def split_flags(flags: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """The `flags`, with those in `names` split at their commas."""
    return {**flags, **{name: split(flags[name]) for name in names}}


def numbers(text: str | None, kind: Callable[[str], Any] = int) -> list[Any] | None:
    try:
        return None if text is None else [kind(number) for number in text.split(",")]
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a list of numbers, such as 1,2,4") from None


def text_flag(help: str, metavar: str = "COL") -> Any:
    return Option(help=help, metavar=metavar)
