"""`lagbench replay`: one fit of a study again, in this process."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from dgps.settings import InputError, unknown
from estimators import Effects
from estimators.rbridge.probe import r_status
from harness.execution.fitting import Outcome, one_thread, run_fits
from harness.execution.scoring import Scoring
from harness.execution.tasks import build_and_warm_up, draw
from harness.spec.checksums import matches
from harness.spec.components import Component
from harness.spec.engines import require_r
from harness.spec.scenarios import Scenario
from harness.spec.seeds import fit_seed
from harness.spec.study import MAX_REPLICATES
from harness.storage.study_folder import open_results


@dataclass(frozen=True)
class Replay:
    """The result of running one stored fit again.

    Attributes
    ----------
    status : {"ok", "failed"}
    effects : dict of str to Effects
        Each exposure's effects on the study's grid; empty if the fit failed.
    error : str or None
        The cause of a failure.
    difference : float or None
        The largest gap from the stored estimates; None if either fit has none.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> again = harness.replay(done.folder, dgp="dgp1", estimator="pdlnm", replicate=0, quiet=True)
    >>> again.status, again.effects["x"].surface.value.shape
    ('ok', (201, 15))
    """

    status: str
    effects: dict[str, Effects]
    error: str | None
    difference: float | None


def replay(
    folder: str | Path, *, dgp: str, estimator: str, replicate: int, quiet: bool = False
) -> Replay:
    """Run one fit of a study again in this process, to see its traceback or to check its result.

    The data, seed, settings and plug-in code come from the folder, which is left unchanged.

    Parameters
    ----------
    folder : str or Path
        The study's results folder. Its plug-in code is run, so it must be one that you trust.
    dgp, estimator : str
        Their names in the study.
    replicate : int
        Counted from 0.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    Replay

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> again = harness.replay(done.folder, dgp="dgp1", estimator="pdlnm", replicate=0, quiet=True)
    >>> again.difference < 1e-6
    True
    """
    results = open_results(folder, thorough=False)
    study = results.study
    for kind, name in (("dgp", dgp), ("estimator", estimator)):
        if name not in study[f"{kind}s"]:
            raise InputError(unknown(kind, name, study[f"{kind}s"]))
    if not 0 <= replicate < MAX_REPLICATES:
        raise InputError(f"--replicate must be from 0 to {MAX_REPLICATES - 1}; got {replicate}.")
    component = Component.restore("estimator", estimator, study["estimators"][estimator])
    require_r([component], r_status)

    key = (pc.field("dgp") == dgp) & (pc.field("estimator") == estimator)
    key &= pc.field("replicate") == replicate
    hashes = results.fits.filter(key)["data"].drop_null().to_pylist()
    with one_thread():
        scenario = Scenario.restore(dgp, study["dgps"][dgp])
        try:
            data = draw(scenario.component, study["seed"], replicate)
        except Exception as error:
            outcome = Outcome.of_exception(error, "the DGP failed: ")
        else:
            seed = fit_seed(study["seed"], dgp, replicate, estimator)
            (outcome,) = run_fits(
                build_and_warm_up(component), [data], [seed], Scoring(dgp, scenario.truths)
            )
            if not all(matches(data, value) for value in hashes):
                outcome.warnings.append("the DGP now gives other data than the stored fit had")
    if component.describe()["version"] != study["estimators"][estimator]["version"]:
        outcome.warnings.append("the stored fit was made by another version of this estimator")

    rows = results.errors.to_table(filter=key).to_pylist()
    stored = {(row["exposure"], row["target"]): row["error"] for row in rows}
    fresh = {(row["exposure"], row["target"]): row["error"] for row in outcome.rows}
    gaps = [float(np.abs(fresh[k] - stored[k]).max()) for k in fresh.keys() & stored.keys()]
    result = Replay(outcome.status.value, outcome.effects, outcome.error, max(gaps, default=None))
    if not quiet:
        print(outcome.traceback or "", end="", file=sys.stderr)
        lines = [f"{estimator} on {dgp}, replicate {replicate}: {result.status}"]
        lines += [f"warning: {message}" for message in outcome.warnings]
        lines += [f"{x} {t} RMSE: {np.sqrt(np.mean(e**2)):.6g}" for (x, t), e in fresh.items()]
        if fresh:
            lines += [f"seconds: {outcome.seconds:.3g}", f"diagnostics: {outcome.diagnostics}"]
        if result.difference is not None:
            same = (
                "identical to" if result.difference == 0 else f"up to {result.difference:.2g} from"
            )
            lines.append(f"The estimates are {same} the stored ones.")
        print("\n".join(lines))
    return result
