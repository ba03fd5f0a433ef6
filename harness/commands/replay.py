"""`lagbench replay`: one fit of a study again, in this process."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dgps.settings import InputError, unknown
from estimators import Effects
from estimators.rbridge.probe import r_status
from estimators.regression.df_settings import DF_SETTINGS
from harness.console.consent import confirm_trusted
from harness.questions.fitting import FitRecord, run_fits
from harness.questions.scoring import Scoring, effect_name
from harness.questions.threads import one_thread
from harness.spec.checksums import matches
from harness.spec.choices import REGISTRIES, of_object
from harness.spec.components import Component, Kind
from harness.spec.engines import require_r
from harness.spec.scenarios import Scenario, key_of
from harness.spec.seeds import fit_seed
from harness.spec.study import MAX_REPLICATES
from harness.storage.inputs import Inputs
from harness.storage.location import locate
from harness.storage.manifest import differences
from harness.storage.plugin_files import restore, restore_members, stored_code
from harness.storage.study_folder import open_results
from harness.workers.tasks import build_and_warm_up, draw


@dataclass(frozen=True)
class Replay:
    """The result of running one stored fit again.

    Attributes
    ----------
    status : {"ok", "failed"}
    effects : dict of str to Effects
        Each exposure's effects on the study's grid; empty if the fit failed. Those of an outcome or
        a group have keys such as "x: city 01".
    error : str or None
        The cause of a failure.
    difference : float or None
        The largest gap from the stored estimates; None if either fit has none.
    output : str
        What the fit printed or logged.
    explanation : str or None
        Why the estimates differ, if the stored fit ran on a GPU. A replay runs on the CPU.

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
    output: str = ""
    explanation: str | None = None


def _given_component(kind: Kind, given: Any, study: Mapping[str, Any]) -> Component | None:
    """The component for an object; None for a name. A DGP gets the study's common settings."""
    if isinstance(given, str):
        return None
    if isinstance(given, Mapping) and len(given) != 1:
        raise InputError(f"'{kind}' must have one entry; got {len(given)}.")
    ((name, value),) = given.items() if isinstance(given, Mapping) else [(None, given)]
    name = of_object(kind, value, name, {}).name
    common = study["dgps"].get(name, {}).get("given", {}) if kind == "dgp" else {}
    return of_object(kind, value, name, common)


def _device_explanation(device: str | None) -> str | None:
    if device in (None, "cpu"):
        return None
    return (
        f"The stored fit ran on the device {device!r}, and this one on the CPU. They round "
        "differently, and DLNAM interpolates on other nodes there; training carries that along. "
        "Run a study with --gpu-fraction 0 for fits that replay exactly."
    )


def _errors_by_effect(rows: list[dict[str, Any]]) -> dict[tuple[str, str], Any]:
    return {(effect_name(*key_of(row)), row["target"]): row["error"] for row in rows}


def replay(
    folder: str | Path,
    *,
    dgp: Any,
    estimator: Any,
    replicate: int,
    trust: bool = False,
    quiet: bool = False,
) -> Replay:
    """Run one fit of a study again in this process, to see its traceback or to check its result.

    The data, seed, settings and plug-in code come from the folder, which is left unchanged.

    Parameters
    ----------
    folder : str or Path
        The study's results folder. Its plug-in code is run, so it must be one that you trust.
    dgp, estimator : str, object or dict
        Their names in the study. A folder does not hold objects, so give those again, as they
        were given to `run`: the object, or a dict from its name to it.
    replicate : int
        Counted from 0.
    trust : bool, default False
        Run the folder's plug-ins without asking. Where nobody can be asked, they are otherwise
        refused.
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
    study, given = results.study, {"dgp": dgp, "estimator": estimator}
    objects = {kind: _given_component(kind, given[kind], study) for kind in REGISTRIES}
    names = {kind: built.name if built else given[kind] for kind, built in objects.items()}
    for kind, name in names.items():
        if name not in study[f"{kind}s"]:
            raise InputError(unknown(kind, name, study[f"{kind}s"]))
    if not 0 <= replicate < MAX_REPLICATES:
        raise InputError(f"--replicate must be from 0 to {MAX_REPLICATES - 1}; got {replicate}.")
    dgp, estimator = names["dgp"], names["estimator"]
    key = (pc.field("dgp") == dgp) & (pc.field("estimator") == estimator)
    key &= pc.field("replicate") == replicate
    matching = results.fits.filter(key)
    (stored_fit,) = matching.to_pylist() or [dict.fromkeys(matching.schema.names)]
    if stored_fit["output"] and not quiet:
        print(f"The stored fit printed:\n{stored_fit['output'].rstrip()}\n")

    records = {kind: study[f"{kind}s"][name] for kind, name in names.items()}
    restored = [records[kind] for kind, given in objects.items() if not given]
    if not (method_given := objects["estimator"]) or not method_given.members:
        restored += records["estimator"].get("members", {}).values()
    files = dict.fromkeys(file for record in restored for file in stored_code(record))
    confirm_trusted(folder, list(files), trust)
    source, component = (
        objects[kind] or restore(locate(folder), kind, names[kind], records[kind])
        for kind in REGISTRIES
    )
    source = replace(source, stream=records["dgp"].get("stream"))
    if not component.members:
        # An object names its members, and the study's tables gave them their settings.
        members = restore_members(locate(folder), records["estimator"])
        component = replace(component, members=members)
    component = component.with_engine(records["estimator"]["engine"])
    component = component.inheriting(records["estimator"], DF_SETTINGS)
    require_r([component], r_status)
    # A crash or a hang would take its output with it, so that is shown as it comes.
    ended_abruptly = stored_fit["error"] and stored_fit["seconds"] is None
    with one_thread():
        scenario = Scenario.restore(source, records["dgp"])
        try:
            data = draw(scenario.component, study["seed"], replicate)
        except Exception as error:
            replayed = FitRecord.of_exception(error, "the DGP failed: ")
        else:
            seed = fit_seed(study["seed"], source.seed_name, replicate, estimator)
            method, question = build_and_warm_up(component), Scoring.of(scenario)
            with component.bundle.at_home():
                (replayed,) = run_fits(
                    method, [data], [seed], question, keep_output=not ended_abruptly
                )
            if stored_fit["data"] and not matches(data, stored_fit["data"]):
                replayed.warnings.append("the DGP now gives other data than the stored fit had")
    replayed.warnings += Inputs([matching]).changes(set(names.items()))
    if component.describe()["version"] != study["estimators"][estimator]["version"]:
        replayed.warnings.append("the stored fit was made by another version of this estimator")
    elif component.packed and (edits := differences(records["estimator"], component.describe())):
        replayed.warnings.append("\n".join(["the object differs from the stored fit's:", *edits]))

    stored = _errors_by_effect(results.errors.to_table(filter=key).to_pylist())
    fresh = _errors_by_effect(replayed.rows)
    gaps = [float(np.abs(fresh[k] - stored[k]).max()) for k in fresh.keys() & stored.keys()]
    gap, output = max(gaps, default=None), replayed.output or ""
    reason = _device_explanation(stored_fit["device"]) if gap else None
    result = Replay(replayed.status.value, replayed.effects, replayed.error, gap, output, reason)
    if not quiet:
        if output and output != stored_fit["output"]:
            print(f"This time it printed:\n{output.rstrip()}\n")
        print(replayed.traceback or "", end="", file=sys.stderr)
        lines = [f"{estimator} on {dgp}, replicate {replicate}: {result.status}"]
        lines += [f"warning: {message}" for message in replayed.warnings]
        lines += [f"{x} {t} RMSE: {np.sqrt(np.mean(e**2)):.6g}" for (x, t), e in fresh.items()]
        if fresh:
            lines += [f"seconds: {replayed.seconds:.3g}", f"diagnostics: {replayed.diagnostics}"]
        if gap is not None:
            same = "identical to" if gap == 0 else f"up to {gap:.2g} from"
            lines.append(f"The estimates are {same} the stored ones.")
            lines += [reason] if reason else []
        print("\n".join(lines))
    return result
