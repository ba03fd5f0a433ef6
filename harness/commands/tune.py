"""`lagbench tune`: an estimator's best settings, and an honest score for them."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.measures import racing
from analysis.results import Results
from analysis.search_report import tuning
from dgps.settings import InputError, first_few, unknown
from harness.commands.fit import checked_folder
from harness.runs.rounds import Rounds, part_of
from harness.runs.study_state import StudyState
from harness.spec import markers
from harness.spec.components import Component
from harness.spec.model import listed
from harness.spec.ranges import with_ranges_drawn
from harness.spec.seeds import fingerprint
from harness.spec.study import MAX_VARIANTS, Study, find_toml, load_study, read_toml
from harness.storage import guard, search_folder
from harness.storage.references import Suite


@dataclass(frozen=True, eq=False)
class TuneResult:
    """What a call of `tune` found.

    Attributes
    ----------
    winner : str
        The best candidate's name.
    settings : dict
        Its values of the settings that were searched.
    scores : DataFrame
        The winner's score in the search, on fresh replicates and on the held-out scenarios; and
        the other estimators' in the last two. `winner_ratio` is the winner's score over that row's.
    candidates : DataFrame
        The rows of candidates.csv: each one's last score, and the replicates that it got.
    fits, grid_fits : int
        The fits of the search, and those that every candidate on every replicate would take.
    cautions : list of str

    Examples
    --------
    >>> import harness
    >>> study = {"replicates": 6, "dgps": ["dgp3"], "estimators": ["dlnm"], "engine": "native"}
    >>> study |= {"data": {"n": 500}, "estimator": {"dlnm": {"value_df": [2, 12]}}}
    >>> harness.tune(study, "results/tuned", report=False, quiet=True).winner
    'dlnm[value_df=12]'
    """

    winner: str
    settings: dict[str, Any]
    scores: pd.DataFrame
    candidates: pd.DataFrame
    fits: int
    grid_fits: int
    cautions: list[str]


def tune(
    study: str | Path | Mapping[str, Any],
    out: str | Path,
    *,
    estimator: str | None = None,
    hold_out: str | Sequence[str] | None = None,
    measure: str = "rmse",
    candidates: int = 32,
    replicates: int | None = None,
    dgps: Sequence[Any] | Mapping[str, Any] | None = None,
    seed: int | None = None,
    engine: str | None = None,
    cpus: int | None = None,
    gpus: int | None = None,
    address: str | None = None,
    timeout: float | None = None,
    replace: bool = False,
    report: bool = True,
    quiet: bool = False,
) -> TuneResult:
    """Search an estimator's settings over a study's scenarios, and score the winner afresh.

    Parameters
    ----------
    study : str, Path or dict
        As in `run`. The candidates are the variants of one estimator: its table has lists, or
        ranges such as {"low": 4, "high": 30, "log": True}. Other estimators are for comparison.
    out : str or Path
        A folder for the results. The same call resumes it.
    estimator : str, optional
        Which to tune, if several have variants.
    hold_out : str or sequence of str, optional
        Scenarios that the search must not see; by default a third of them.
    measure : {"rmse", "interval_score"}, default "rmse"
        Of the cumulative curve. The score is its geometric mean over the scenarios.
    candidates : int, default 32
        The points to draw from any ranges.
    replicates : int, optional
        Those of the last round, and of the fresh scores.
    replace : bool, default False
        Replace the answer to another question that `out` holds. Its fits stay.
    dgps, seed, engine, cpus, gpus, address, timeout, report, quiet
        As in `run`. The seed may not be a suite's.

    Returns
    -------
    TuneResult

    Raises
    ------
    InputError, ClusterError
        For bad input, before anything is written.
    KeyboardInterrupt
        On Ctrl-C or SIGTERM, once the fits that have finished are saved.

    Examples
    --------
    >>> import harness
    >>> study = {"replicates": 6, "dgps": ["dgp3"], "estimators": ["dlnm"], "engine": "native"}
    >>> study |= {"data": {"n": 500}, "estimator": {"dlnm": {"value_df": [2, 12]}}}
    >>> harness.tune(study, "results/tuned", report=False, quiet=True).settings
    {'value_df': 12}
    """
    if measure not in racing.METRICS:
        raise InputError("--measure: " + unknown("measure", measure, racing.METRICS))
    overrides = {"replicates": replicates, "dgps": dgps, "seed": seed, "engine": engine}
    loaded = _load(study, candidates, overrides | {"timeout": timeout})
    entrants, rivals = _entrants(loaded, estimator)
    seen, held_out = _split(loaded, listed(hold_out))
    rounds, folder = Rounds(cpus, gpus, address, quiet), checked_folder(out, "tune", address)
    guard.check(folder, guard.TUNING, [study])
    asked: dict[str, Any] = {"measure": measure, "seed": loaded.file.seed}
    parts = {"candidates": entrants, "scenarios": seen, "held-out scenarios": held_out}
    asked |= {f"set of {key}": [part.name for part in parts[key]] for key in parts}
    if not replace:
        search_folder.check_question(folder, markers.TUNING, asked)
    # Whatever would be refused after the search is refused now.
    StudyState(part_of(loaded, loaded.dgps, [*entrants, *rivals]), folder)
    with rounds:
        rounds.enter_context(guard.claimed(folder, guard.TUNING, rounds.say))
        rows = _race(rounds, part_of(loaded, seen, entrants), folder / "search", measure)
        winner = next(entrant for entrant in entrants if entrant.name == rows[0]["estimator"])
        fresh_seed = int(fingerprint("fresh", loaded.file.seed)[:8], 16)
        keys = {"seed": fresh_seed, "name": f"{loaded.file.name}, fresh"[-120:]}
        fresh = part_of(loaded, [*seen, *held_out], [winner, *rivals], **keys)
        results = rounds.run(fresh, folder / "fresh")
        searched = {key: winner.settings[key] for key in sorted(winner.varied)}
        record: dict[str, Any] = {
            **{"name": loaded.file.name, "measure": measure, "replicates": loaded.file.replicates},
            **{"winner": winner.name, "settings": searched, "candidates": rows},
            "asked": asked,
            "tuned_on": [dgp.name for dgp in seen],
            "held_out": [dgp.name for dgp in held_out],
            "scores": [
                {"on": "search", **{k: rows[0][k] for k in ("estimator", "score", "mcse")}},
                *_fresh_scores(results, fresh, "fresh", seen, measure),
                *_fresh_scores(results, fresh, "held out", held_out, measure),
            ],
            "fits": len(seen) * sum(row["replicates"] for row in rows),
            "grid_fits": len(seen) * len(rows) * loaded.file.replicates,
            "values": {key: [e.settings.get(key) for e in entrants] for key in searched},
        }
        search_folder.write_folder(folder, markers.TUNING, record)
        page = [f"Report: {tuning.write_report(record, folder / 'report')}"] if report else []
    if not quiet:
        print("\n".join(["", tuning.terminal(record), *page]))
    scores, table = (pd.DataFrame(record[key]) for key in ("scores", "candidates"))
    return TuneResult(
        winner.name,
        searched,
        scores,
        table,
        record["fits"],
        record["grid_fits"],
        tuning.cautions(record),
    )


def _load(study: Any, candidates: int, overrides: Mapping[str, Any]) -> Study:
    if type(candidates) is not int or not 2 <= candidates <= MAX_VARIANTS:
        raise InputError(f"--candidates must be from 2 to {MAX_VARIANTS}; got {candidates!r}.")
    content = study if isinstance(study, Mapping) else read_toml(find_toml(study))
    tables = content.get("estimator", {})
    if isinstance(tables, dict) and all(isinstance(table, dict) for table in tables.values()):
        tables = {name: with_ranges_drawn(table, candidates, 0) for name, table in tables.items()}
    seed = content.get("seed", 1) if overrides["seed"] is None else overrides["seed"]
    for suite in Suite.all().values():
        if seed == read_toml(suite.file)["seed"]:
            raise InputError(
                f"{seed} is the seed of suite {suite.number}. Settings that were tuned on its very "
                "datasets would flatter their place on the leaderboard. Give another --seed."
            )
    loaded = load_study(study, estimator=tables, **overrides)
    if sealed := [dgp.name for dgp in loaded.dgps if dgp.base in loaded.file.sealed]:
        raise InputError(f"{first_few(sealed)} are sealed; choose other scenarios with --dgps.")
    if loaded.file.replicates < racing.FEWEST:
        raise InputError(f"tuning needs at least {racing.FEWEST} replicates.")
    return loaded


def _entrants(study: Study, name: str | None) -> tuple[list[Component], list[Component]]:
    """The candidates; and for comparison, their estimator untuned and the study's others."""
    bases = [method.base for method in study.estimators]
    several = [base for base in dict.fromkeys(bases) if bases.count(base) > 1]
    if not several:
        raise InputError("no estimator has settings to search; give one a list or a range of them.")
    if name is None and len(several) > 1:
        raise InputError(f"{', '.join(several)} all have variants; choose one with --estimator.")
    if name not in (None, *several):
        raise InputError("--estimator: " + unknown("estimator with variants", name, several))
    base = name or several[0]
    entrants = [method for method in study.estimators if method.base == base]
    rivals = [method for method in study.estimators if method.base != base]
    first, searched = entrants[0], {key for method in entrants for key in method.varied}
    kept = {key: value for key, value in first.settings.items() if key not in searched}
    untuned = dataclasses.replace(first.with_settings(f"{base}, untuned", kept), varied=())
    try:
        untuned.build()
    except InputError:
        return entrants, rivals
    return entrants, rivals if first.packed else [untuned, *rivals]


def _split(study: Study, hold_out: Sequence[str] | None) -> tuple[list[Component], list[Component]]:
    """The scenarios to tune on, and to hold out: by default a third, by their names' hashes."""
    excluded = {dgp for dgp, _ in study.excluded}
    if excluded & {dgp.name for dgp in study.dgps}:
        raise InputError(
            "tuning compares every estimator on every scenario; 'exclude' may drop only whole ones."
        )
    known = [name for dgp in study.dgps for name in (dgp.name, dgp.base)]
    for name in set(hold_out or ()) - set(known):
        raise InputError("--hold-out: " + unknown("scenario", name, dict.fromkeys(known)))
    if hold_out is None:
        names = sorted((dgp.name for dgp in study.dgps), key=fingerprint)
        hold_out = names[: (len(names) + 1) // 3]
    held_out = [dgp for dgp in study.dgps if {dgp.name, dgp.base} & set(hold_out)]
    if len(held_out) == len(study.dgps):
        raise InputError("--hold-out leaves no scenario to tune on.")
    return [dgp for dgp in study.dgps if dgp not in held_out], held_out


def _race(rounds: Rounds, study: Study, folder: Path, measure: str) -> list[dict[str, Any]]:
    """A row for each candidate, as it stood when it left the race. The winner's is first."""
    alive, rows, dgps = list(study.estimators), {}, [dgp.name for dgp in study.dgps]
    for count in racing.schedule(study.file.replicates):
        rounds.say(f"{len(alive)} candidates, with {count} replicates of each scenario.")
        results = rounds.run(part_of(study, study.dgps, alive, replicates=count), folder)
        names = [method.name for method in alive]
        if not (scored := racing.scores(results, dgps, names, count, measure)):
            cause = next(filter(None, results.fits["error"].to_pylist()), f"it has no {measure}")
            raise InputError(f"every candidate failed, and {folder} has their fits: {cause}")
        going_on = racing.survivors(scored, count)
        for name in names:
            score = scored[name].over() if name in scored else (None, None)
            ratio = scored[name].over(scored[going_on[0]]) if name in scored else (None, None)
            numbers = zip(
                ("score", "mcse", "over_leader", "ratio_mcse"), (*score, *ratio), strict=True
            )
            rows[name] = {"estimator": name, "replicates": count, **dict(numbers)}
        alive = [method for method in alive if method.name in going_on]
        if len(alive) == 1:
            break
    return sorted(rows.values(), key=lambda row: (-row["replicates"], row["score"] or float("inf")))


def _fresh_scores(
    results: Results, study: Study, label: str, dgps: Sequence[Component], measure: str
) -> list[dict[str, Any]]:
    names, rows = [method.name for method in study.estimators], []
    scored = racing.scores(
        results, [dgp.name for dgp in dgps], names, study.file.replicates, measure
    )
    for name in names if dgps else ():
        score = scored[name].over() if name in scored else (None, None)
        is_rival = name != names[0] and {name, names[0]} <= scored.keys()
        ratio = scored[names[0]].over(scored[name]) if is_rival else (None, None)
        numbers = zip(
            ("score", "mcse", "winner_ratio", "ratio_mcse"), (*score, *ratio), strict=True
        )
        rows.append({"on": label, "estimator": name, **dict(numbers)})
    return rows
