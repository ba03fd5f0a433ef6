"""`lagbench power`: how much data a method needs, or how small an effect it can find."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from analysis.measures.reaching import Answer, Goal
from analysis.search_report import power as power_report
from dgps import DGP
from dgps.settings import InputError, Settings, unknown
from dgps.subsets import WHOLE
from harness.commands import power_sources
from harness.commands.fit import checked_folder
from harness.runs.power_run import PowerRun
from harness.runs.power_search import PowerSearch
from harness.runs.rounds import Rounds, part_of
from harness.runs.study_state import StudyState
from harness.spec import markers
from harness.spec.checksums import data_hash
from harness.spec.choices import with_setting
from harness.spec.scenarios import Truth, build_scenario
from harness.spec.stated_model import model_file
from harness.spec.study import MAX_REPLICATES, Study
from harness.spec.table_input import MODEL_OPTIONS
from harness.storage import guard, search_folder

_REACH, _NULL_REPLICATES = 64, 200


class Question(Settings):
    vary: Literal["n", "groups", "effect"]
    power: float | None = Field(gt=0.1, lt=1)
    width: float | None = Field(gt=0)
    rmse: float | None = Field(gt=0)
    at: float | None
    between: (
        Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=2, max_length=2)] | None
    )
    tolerance: float = Field(ge=0.001, le=1)
    replicates: int = Field(ge=200, le=MAX_REPLICATES)

    @classmethod
    def owner(cls) -> str:
        return "power"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(x is not None for x in (self.power, self.width, self.rmse)) > 1:
            raise ValueError("give one of --power, --width and --rmse.")
        if self.vary == "effect" and self.goal.measure != "power":
            raise ValueError("a larger effect is no more precise; vary n or groups.")
        if self.between and self.between[0] >= self.between[1]:
            raise ValueError("--between needs its lower end first.")
        return self

    @property
    def goal(self) -> Goal:
        goals = {"power": self.power, "width": self.width, "rmse": self.rmse}
        measure, value = next(((key, x) for key, x in goals.items() if x), ("power", 0.8))
        return Goal(measure, value, exponent=2 if self.vary == "effect" else 1)


@dataclass(frozen=True, eq=False)
class PowerResult:
    """What a call of `power` found.

    Attributes
    ----------
    estimate, lower, upper : float
        The size at which the goal is reached, with 95% Monte Carlo limits. They are NaN if it is
        reached at all, or at none, of the sizes that could be tried.
    points : DataFrame
        The rows of points.csv: each size's replicates, measure, MCSE and coverage.
    cautions : list of str
    exit_status : int
        1 if there is no estimate, and otherwise 0.

    Examples
    --------
    >>> import harness
    >>> small = {"settings": {"n": 400, "max_lag": 2}, "estimator": "dlm", "tolerance": 0.5}
    >>> harness.power("near-linear", "results/power", width=0.02, **small, quiet=True).exit_status
    0
    """

    estimate: float
    lower: float
    upper: float
    points: pd.DataFrame
    cautions: list[str]

    @property
    def exit_status(self) -> int:
        return int(math.isnan(self.estimate))


def power(
    source: str | Path | Mapping[str, Any] | DGP | pd.DataFrame,
    out: str | Path,
    *,
    vary: str = "n",
    power: float | None = None,
    width: float | None = None,
    rmse: float | None = None,
    at: float | None = None,
    estimator: Any = None,
    dgp: str | None = None,
    settings: Mapping[str, Any] | None = None,
    truth: str | None = None,
    between: Sequence[float] | None = None,
    tolerance: float = 0.1,
    replicates: int = 3000,
    model: str | Path | Mapping[str, Any] | None = None,
    cpus: int | None = None,
    gpus: int | None = None,
    address: str | None = None,
    replace: bool = False,
    report: bool = True,
    quiet: bool = False,
    **options: Any,
) -> PowerResult:
    """Find the length, the number of places or the effect at which a method reaches a goal.

    Parameters
    ----------
    source : str, Path, dict, DGP or DataFrame
        A DGP, as a name, a file or an object; a study; or, with `outcome` or `model`, a table.
    out : str or Path
        A folder for the results. The same call resumes it.
    vary : {"n", "groups", "effect"}, default "n"
        The rows of each series, the number of places, or the multiplier of the truth.
    power, width, rmse : float, optional
        The goal: one of a power, by default 0.8; a mean width of the 95% intervals; and an RMSE.
        The last two are of the cumulative curve's interior, on the link scale.
    at : float, optional
        Judge the effect of this one value against the reference, and not the whole curve.
    estimator : str or Estimator, optional
        By default the study's or the model's, or else "stacked".
    dgp : str, optional
        Which of a study's scenarios.
    settings : mapping, optional
        Those of a DGP that is given alone. For a table, its other sizes, such as {"effect": 0.5}.
    truth : str, optional
        The estimator whose fit to a table is the truth; by default the one that is tested.
    between : pair of float, optional
        The least and the greatest size to try; by default within 64 times the source's own.
    tolerance : float, default 0.1
        Stop when both limits are within this share of the answer.
    replicates : int, default 3000
        The most that the search may spend.
    model, cpus, gpus, address, report, quiet
        As in `fit`.
    replace : bool, default False
        Replace the answer to another question that `out` holds. Its fits stay.
    **options
        Any other arguments of `fit` that describe a table; and `seed`, `engine` and `timeout`.

    Returns
    -------
    PowerResult

    Raises
    ------
    InputError, ClusterError
        For bad input.
    KeyboardInterrupt
        On Ctrl-C or SIGTERM, once the fits that have finished are saved.

    Examples
    --------
    >>> import harness
    >>> small = {"settings": {"n": 400, "max_lag": 2}, "estimator": "dlm", "tolerance": 0.5}
    >>> found = harness.power("near-linear", "results/power", width=0.02, **small, quiet=True)
    >>> found.lower < found.estimate < found.upper
    True
    """
    for key in options.keys() - (known := MODEL_OPTIONS - {"estimators"}):
        raise InputError("power: " + unknown("argument", key, sorted(known)))
    options = {key: value for key, value in options.items() if value is not None}
    asked: dict[str, Any] = {"vary": vary, "power": power, "width": width, "rmse": rmse, "at": at}
    question = Question(
        **asked, between=list(between or ()) or None, tolerance=tolerance, replicates=replicates
    )
    rounds, folder = Rounds(cpus, gpus, address, quiet), checked_folder(out, "power", address)
    guard.check(folder, guard.POWER, [source, options.get("join")])
    if model is not None or "outcome" in options or isinstance(source, pd.DataFrame):
        origin = power_sources.of_table(source, model, estimator, truth, options)
        study = origin.study
        for key, value in (settings or {}).items():
            study = part_of(study, [with_setting(study.dgps[0], key, value)], study.estimators)
    else:
        origin = power_sources.of_dgp(source, dgp, estimator, settings or {}, options)
        study = origin.study
    study, exposure, scored = _for_question(study, question)
    start = _start(study, question)
    bounds = question.between or (start / _REACH, start * _REACH)
    run = PowerRun(rounds, study, folder / "study", vary, question.goal.measure, exposure, at)
    (scenario,) = StudyState(study, run.folder).scenarios.values()
    asked = {"truth or table": scenario.describe()["fingerprint"], "goal": list(question.goal)}
    asked |= {"estimator": study.estimators[0].name, "--vary": vary, "--at": question.at}
    if not replace:
        search_folder.check_question(folder, markers.POWER, asked)
    if question.goal.measure == "power":
        _check_null(study, exposure)
    cautions = list(_truth_cautions(run, start, scored))
    search = PowerSearch(
        run,
        question.goal,
        min(max(start, bounds[0]), bounds[1]),
        (bounds[0], bounds[1]),
        vary != "effect",
    )
    with rounds:
        rounds.enter_context(guard.claimed(folder, guard.POWER, rounds.say))
        rounds.say(*origin.notes)
        near = search.bracket()
        if not run.rows:
            raise InputError(next(iter(run.refusals.values())))
        found = None if near is None else search.refine(near, tolerance, replicates)
        cautions += origin.cautions_at(vary, found.size if found else 0)
        record = _record(run, question, found, scored)
        record |= {"asked": asked, "notes": origin.notes, "cautions": cautions}
        stated = model_file(origin.inputs, folder) if origin.inputs else None
        search_folder.write_folder(folder, markers.POWER, record, stated)
        page = [f"Report: {power_report.write_report(record, folder / 'report')}"] if report else []
    if not quiet:
        print("\n".join(["", power_report.terminal(record), *page]))
    estimate, lower, upper = found[:3] if found else (math.nan,) * 3
    return PowerResult(
        estimate, lower, upper, pd.DataFrame(record["points"]), power_report.cautions(record)
    )


def _for_question(study: Study, question: Question) -> tuple[Study, str, Truth]:
    """The study with the grid and the measures needed; its first exposure, and its truth."""
    at, dgps = question.at, [dataclasses.replace(study.dgps[0], stream=None)]
    truths = build_scenario(dgps[0], study.file)[0].truths
    (exposure, subset), scored = next(iter(truths.items()))
    if subset != WHOLE:
        raise InputError("power takes one outcome at a time.")
    keys: dict[str, Any] = {"applied": at is None and question.goal.measure == "power"}
    if at is not None:
        if not scored.grid[0] <= at <= scored.grid[-1] or at == scored.reference:
            raise InputError(
                f"--at must be from {scored.grid[0]:g} to {scored.grid[-1]:g}, and not the "
                f"reference, {scored.reference:g}."
            )
        low, high = sorted((float(at), scored.reference))
        keys |= {"grid": f"{low!r}:{high!r}:{2 * (high - low)!r}", "reference": scored.reference}
    study = part_of(study, dgps, study.estimators, **keys)
    scored = build_scenario(dgps[0], study.file)[0].truths[exposure, subset]
    if question.goal.measure == "power" and not np.abs(scored.surface).max() > 1e-12:
        raise InputError("the truth is no effect there, so no amount of data gives any power.")
    return study, exposure, scored


def _start(study: Study, question: Question) -> float:
    built = study.dgps[0].build()
    settings = {"effect": 1.0} | dict(built)
    if question.vary not in settings:
        raise InputError("--vary: " + unknown("setting of this DGP", question.vary, settings))
    if question.vary == "groups" and not build_scenario(study.dgps[0], study.file)[1].groups:
        raise InputError("--vary groups needs data with a --group.")
    if not settings[question.vary] > 0:
        raise InputError(
            f"the search starts from the DGP's {question.vary}, which must be above 0."
        )
    return float(settings[question.vary])


def _check_null(study: Study, exposure: str) -> None:
    """False alarms are counted at `effect` = 0, so the DGP must heed that before any is spent."""
    dgp = study.dgps[0]
    (_, data, _), (null, null_data, _) = (
        build_scenario(each, study.file) for each in (dgp, with_setting(dgp, "effect", 0.0))
    )
    if null.truths[exposure, WHOLE].surface.any() or data_hash(data) == data_hash(null_data):
        raise InputError(
            f"dgp {dgp.name!r} ignores 'effect': at 0 its truth must be no effect, and its data "
            "must follow that."
        )


def _truth_cautions(run: PowerRun, start: float, scored: Truth) -> Iterator[str]:
    """More data must be of the same truth, or the answer is to another question."""
    if run.vary == "effect":
        return
    try:
        scenario = build_scenario(run.scenario(round(2 * start)), run.study.file)[0]
    except InputError:
        return
    sizes = [np.ptp(x.surface.sum(axis=1)) for x in (scored, scenario.truths[run.exposure, WHOLE])]
    if (change := abs(sizes[1] / sizes[0] - 1) if sizes[0] else 0.0) > 0.02:
        text = f"doubling {run.vary} changes the size of the truth by {change:.0%}"
        if run.vary == "n" and change > 0.15:
            raise InputError(f"{text}. In drawn, set strength_n to hold it.")
        yield f"{text.capitalize()}, so the answer is for a truth that moves with it."


def _record(
    run: PowerRun, question: Question, found: Answer | None, scored: Truth
) -> dict[str, Any]:
    """At an answer about power, no effect is tried too, to see if the test keeps its size."""
    false_alarms = None
    if found and question.goal.measure == "power":
        nearest = min(run.rows, key=lambda size: abs(math.log(size / max(found.size, 1e-300))))
        null = with_setting(run.scenario(nearest), "effect", 0.0)
        row = run.measured(null, _NULL_REPLICATES)
        false_alarms = [row["value"], row["mcse"]]
    curve = scored.surface.sum(axis=1)
    return {
        "dgp": run.study.dgps[0].name,
        "estimator": run.study.estimators[0].name,
        **{"exposure": run.exposure, "reference": scored.reference, "at": question.at},
        "truth": [float(curve.min()), float(curve.max())],
        **{"vary": question.vary, "goal": list(question.goal), "tolerance": question.tolerance},
        "answer": found and [x if math.isfinite(x) else None for x in found[:3]],
        "line": found and list(found.line),
        "false_alarms": false_alarms,
        "refusals": [
            f"{run.vary} = {size:g} could not be run: {why}" for size, why in run.refusals.items()
        ],
        "points": [run.rows[size] for size in sorted(run.rows)],
    }
