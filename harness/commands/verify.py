"""`lagbench verify`: whether an entry's code gives the scores that it claims."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analysis.measures.fit_scores import OF_LAGS, RATES
from analysis.measures.summary import Summary
from analysis.results import KEY
from dgps.settings import InputError, first_few
from harness.commands.entries import read_entry
from harness.commands.run import run
from harness.console.consent import confirm_trusted
from harness.storage.location import locate
from harness.storage.plugin_files import restore, stored_code
from harness.storage.references import Scored
from harness.storage.study_folder import open_results

_TOLERANCE, _FAR = 1e-3, 0.1
"""A score is reproduced within the first share. Rounding can move it, but not by the second."""
_LEVEL = 0.001
_ERRORS = ("mse", "interval_score", "tails_mse", "surface_mse")
_COVERAGES = ("coverage", "tails_coverage", "surface_coverage")
_OTHERS = (*RATES[1:], *OF_LAGS)
"""These hang on draws or on a threshold, so rounding can turn one fit's from 0 to 1."""
_SCORES = (*_ERRORS, *_COVERAGES, *_OTHERS)


@dataclass(frozen=True, eq=False)
class Verification:
    """What fitting a sample of an entry again gave.

    Attributes
    ----------
    verdict : str
        "reproduced" if every fit has its claimed scores; "consistent" if the method's fits vary
        between machines, and show no systematic gap; otherwise "refuted", or "unfinished".
    problems : list of str
        The reasons for either of the last two.
    fits : DataFrame
        A row for each fit of the sample, with each score, and that with the suffix `_claimed`.
    exit_status : int
        0 for the first two verdicts, 130 if interrupted, and otherwise 1.

    Examples
    --------
    >>> Verification("reproduced", [], pd.DataFrame(), 0).exit_status
    0
    """

    verdict: str
    problems: list[str]
    fits: pd.DataFrame
    exit_status: int


def _named(fits: pd.DataFrame) -> str:
    return first_few([f"{row.dgp} {row.replicate}" for row in fits.itertuples()])


def _differs(gaps: pd.Series, level: float) -> bool:
    """By a paired t test."""
    if len(gaps) < 2:
        return False
    t = abs(gaps.mean()) * np.sqrt(len(gaps)) / max(gaps.std(), _TOLERANCE)
    return bool(2 * special.stdtr(len(gaps) - 1, -t) < level)


def _systematic_gaps(fits: pd.DataFrame) -> Iterator[str]:
    """In each score over all the scenarios, and in the log of each error within any one of them."""
    for score in _SCORES:
        found, claimed = fits[score], fits[f"{score}_claimed"]
        if (lacking := found.isna() != claimed.isna()).any():
            yield f"Only its code or its claims have a {score}, in {_named(fits[lacking])}."
        is_error = score in _ERRORS
        gaps = (
            np.log((found + 1e-300) / (claimed + 1e-300)) if is_error else found - claimed
        ).dropna()
        if _differs(gaps, _LEVEL):
            means = f"{found.mean():.3g}, and not {claimed.mean():.3g}"
            yield f"Its {score} differs systematically: {means}."
        elif is_error:
            scenarios = gaps.groupby(fits.dgp)
            for dgp, own in scenarios:
                if abs(own.mean()) > _FAR and _differs(own, _LEVEL / scenarios.ngroups):
                    yield f"Its {score} in {dgp} is {np.exp(own.mean()):.3g} times that claimed."


def _agree(fits: pd.DataFrame, scores: Sequence[str], rtol: float, atol: float = 0) -> np.ndarray:
    """For each fit, whether all these scores are as claimed."""
    found, claimed = (fits[[k + suffix for k in scores]] for suffix in ("", "_claimed"))
    return np.asarray(np.isclose(found, claimed, rtol, atol, equal_nan=True).all(axis=1))


def judge(fits: pd.DataFrame) -> tuple[str, list[str]]:
    """The verdict and the problems, from the rows of `Verification.fits`."""
    if (failed := fits.mse.isna()).any():
        return "refuted", [f"Fits that it claims have failed: {_named(fits[failed])}."]
    if _agree(fits, _SCORES, _TOLERANCE).all():
        return "reproduced", []
    problems = list(_systematic_gaps(fits))
    far = ~(_agree(fits, _ERRORS, _FAR) & _agree(fits, _COVERAGES, 0, _FAR))
    if _agree(fits, _ERRORS, _TOLERANCE).mean() > 0.5 and far.any():
        problems.insert(0, f"Most fits are reproduced exactly, but not {_named(fits[far])}.")
    return "refuted" if problems else "consistent", problems


def verify(
    entry: str | Path,
    *,
    replicates: int = 2,
    seed: int | None = None,
    cpus: int | None = None,
    address: str | None = None,
    timeout: float | None = None,
    trust: bool = False,
    quiet: bool = False,
) -> Verification:
    """Fit a sample of an entry again with its own code, and compare the scores with its claims.

    Parameters
    ----------
    entry : str or Path
        The folder that `entry` wrote.
    replicates : int, default 2
        At least so many of each scenario, equally spaced from a random start.
    seed : int, optional
        Chooses that start. By default no one can foresee it.
    trust : bool, default False
        Run its code without asking. Where nobody can be asked, it is otherwise refused.
    cpus, address, timeout, quiet
        As in `run`.

    Returns
    -------
    Verification

    Examples
    --------
    >>> import harness
    >>> harness.verify("nowhere")
    Traceback (most recent call last):
    dgps.settings.InputError: nowhere is not a results folder: it has no study.json.
    """
    suite, claims, _ = read_entry(entry)
    references = suite.references()
    if len(claims.names) > 1:
        raise InputError(
            f"{entry} has several methods; make an entry of one with `lagbench entry`."
        )
    if type(replicates) is not int or not 1 <= replicates <= (total := references.replicates):
        raise InputError(f"--replicates must be 1 to {references.replicates}; got {replicates!r}.")
    if seed is not None and (type(seed) is not int or seed < 0):
        raise InputError(f"--seed must be a whole number of 0 or more; got {seed!r}.")
    (name,), shards = claims.names, total // replicates
    first = int(np.random.default_rng(seed).integers(shards))
    claimed = claims.only(references.same("dgps", claims.study), {name: name}).scores
    claimed = claimed[claimed.replicate.isin(range(first, total, shards))]
    if claimed.empty:
        raise InputError(f"{entry} has no successful fit in the sample, so nothing can be checked.")
    confirm_trusted(entry, stored_code(record := claims.study["estimators"][name]), trust)
    component = restore(locate(entry), "estimator", name, record)
    options: dict[str, Any] = {"cpus": cpus, "address": address, "timeout": timeout, "quiet": quiet}
    options |= {"replicates": total, "shard": f"{first + 1}/{shards}", "report": False}
    with tempfile.TemporaryDirectory(prefix="lagbench-verify-") as scratch:
        dgps = list(claimed.dgp.unique())
        done = run(suite.file, scratch, estimators=[component], dgps=dgps, **options)
        summary = Summary(open_results(scratch))
        found = Scored.of(summary, suite).scores
    fits = claimed.reindex(columns=found.columns).merge(
        found, "left", KEY, suffixes=("_claimed", "")
    )
    if done.interrupted or (done.missing and not done.failed):
        verdict, problems = "unfinished", done.problems or ["The run was stopped."]
    else:
        verdict, problems = judge(fits)
        problems += list(summary.fits.error.dropna().unique()[:1]) if problems else []
    if not quiet:
        print("\n".join([f"{name} is {verdict}, on {len(fits)} fits of its entry.", *problems]))
    return Verification(verdict, problems, fits, 130 if done.interrupted else int(bool(problems)))
