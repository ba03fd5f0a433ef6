"""study.json: what a results folder holds, and whether a study may add to it."""

import copy
import difflib
import json
import math
import platform
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import metadata
from typing import Any

from dgps import InputError
from dgps.text_files import is_hidden
from estimators import Needs
from estimators.rbridge.probe import RStatus
from estimators.regression.df_settings import DF_SETTINGS
from harness.spec import markers
from harness.spec.seeds import fingerprint
from harness.storage import records, schemas
from harness.storage.location import Location
from harness.storage.lock import write_held
from harness.storage.migration import is_built_in, upgrade_dgps, upgrade_estimators

FORMAT = records.FORMAT
NAME = markers.STUDY

Manifest = dict[str, Any]

_PACKAGES = ("lagbench", "ray", "torch", "numba", "numpy", "scipy", "pyarrow")


def versions(
    needs: Sequence[Needs] = (), machines: Callable[[], Sequence[RStatus]] = list
) -> dict[str, str]:
    """The software in use. R's is that of the first of the `machines` with R, if fits need it."""
    software = {name: metadata.version(name) for name in _PACKAGES}
    if r_packages := [need.r_packages for need in needs if need.r_packages is not None]:
        for status in [status for status in machines() if not status.problem][:1]:
            software |= {"R": status.packages["base"], "rpy2": str(status.rpy2)}
            software |= {
                name: status.packages.get(name, "") for names in r_packages for name in names
            }
    return {"python": platform.python_version(), "platform": platform.platform(), **software}


def read_manifest(folder: Location, most_bytes: int = records.MOST_BYTES) -> Manifest:
    try:
        manifest: Manifest = records.read(folder / NAME, schemas.Study, most_bytes)
    except (FileNotFoundError, NotADirectoryError):
        for name, what in (("fit", "a fit to a table"), ("sensitivity", "a sensitivity analysis")):
            if (folder / f"{name}.json").exists():
                raise InputError(
                    f"{folder} holds {what}, and not a study; `lagbench report` reads it."
                ) from None
        raise InputError(f"{folder} is not a results folder: it has no {NAME}.") from None
    upgrade_estimators(manifest["estimators"])
    upgrade_dgps(manifest["dgps"])
    return manifest


def write_manifest(folder: Location, manifest: Manifest) -> None:
    write_held(folder, folder / NAME, records.encoded(manifest))


def identity(manifest: Manifest, dgp: str, estimator: str) -> str:
    """The fingerprint of all that decides a fit's result, other than its replicate number."""
    parts = (manifest["dgps"][dgp]["fingerprint"], manifest["estimators"][estimator]["fingerprint"])
    return fingerprint(manifest["seed"], dgp, estimator, *parts)


def _values(record: Mapping[str, Any]) -> dict[str, Any]:
    """All in a record that decides a result, other than code, under the labels used in messages."""
    values = {key: record.get(key) for key in ("class", "version", "engine")}
    values |= {f"setting {k}" if k in values else k: v for k, v in record["settings"].items()}
    for name, scoring in record.get("exposures", {}).items():
        values |= {f"{key} of {name}": value for key, value in scoring.items()}
    values["groups and outcomes"] = record.get("subsets_hash")
    values["shared random numbers"] = record.get("stream")
    values["applied measures"] = record.get("applied", False)
    return values


def _same(old: Any, new: Any) -> bool:
    """Computed numbers, such as a plasmode's dispersion, round differently on other processors."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-10)
    return bool(old == new)


def _show(value: Any) -> str:
    if isinstance(value, list) and len(value) > 6:
        return f"[{value[0]}, {value[1]}, ..., {value[-1]}] ({len(value)} values)"
    return json.dumps(value, ensure_ascii=False)


def _edits(name: str, old: str | None, new: str | None) -> list[str]:
    before, after = (old or "").splitlines(), (new or "").splitlines()
    diff = difflib.unified_diff(before, after, f"stored {name}", f"{name} now", n=0, lineterm="")
    return list(diff)[:20]


def differences(
    old: Mapping[str, Any], new: Mapping[str, Any], idle: Collection[str] = ()
) -> list[str]:
    """How two records of a DGP or an estimator differ in anything that decides a result.

    A setting that the old record lacks was added since, and is no difference at its default: a
    default that changes behaviour comes with a new version. A built-in's `idle` settings, which
    have no effect on these data, are ignored.
    """
    added = {
        key: old["given"].get(key, None if key in new["given"] else value)
        for key, value in new["settings"].items()
    }
    before, after = _values({**old, "settings": added | old["settings"]}), _values(new)
    lines = [
        f"{key}: stored {_show(before.get(key))}, now {_show(after.get(key))}"
        for key in before | after
        if not _same(before.get(key), after.get(key)) and not (key in idle and is_built_in(new))
    ]
    for key in [key for key in DF_SETTINGS if is_built_in(new) and key not in idle]:
        if (before.get(key), after.get(key)) == ("adaptive", "spline"):
            lines.append(f'The stored fits chose their df. To go on so, set {key} = "adaptive".')
    if old["version"] != new["version"] and is_built_in(new):
        lines.append("This release of lagbench computes it differently from the one that ran it.")
    if "members" in old and "members" not in new and old["use"] == new["use"]:
        names = json.dumps(list(old["members"]), ensure_ascii=False)
        lines.append(f"The stored fits are of a stack. To go on so, set members = {names}.")
    lines += _edits("source", old["source"], new["source"])
    for name, member in new.get("members", {}).items():
        if name in old.get("members", {}):
            changes = differences(old["members"][name], member, idle)
            lines += [f"member {name!r}: {change}" for change in changes]
    # A folder of format 1 has no record of a plug-in's other files.
    for key, verb in {"helpers": "", "imports": "imports", "files": "uses", "code": "uses"}.items():
        if key != "code" and not (key in old and key in new):
            continue
        first, second = old.get(key, {}), new.get(key, {})
        changed = [k for k in first | second if first.get(k) != second.get(k)]
        # Hidden files are not hashed. Formats 2 and 3 have them, and one that is read is watched.
        for name in [k for k in changed if key != "files" or not is_hidden(k)][:20]:
            if key == "helpers":
                lines += _edits(name, first.get(name), second.get(name))
                continue
            change = "has changed" if name in second else "is gone"
            lines.append(f"{name}, which it {verb}, {change if name in first else 'is new'}")
            if key == "code":
                lines += _edits(name, *(r.get("listings", {}).get(name) for r in (old, new)))
    return lines


def unrecorded_helpers(stored: Manifest, new: Manifest) -> list[str]:
    """A line for each plug-in whose other files the folder has no record of."""
    return [
        f"warning: the folder has no record of {', '.join(files[:6])}, which {name!r} uses. They "
        "are taken as unchanged, and recorded now."
        for kind in ("dgps", "estimators")
        for name, record in new[kind].items()
        if name in stored[kind] and "helpers" not in stored[kind][name]
        if (files := [*record["helpers"], *record["imports"], *record["files"]])
    ]


WAY_FORWARD = (
    "The stored fits are unchanged, and `lagbench report` still reads them. Undo the change, or "
    "use another --out. To keep both in this folder, give the changed DGP or estimator a new "
    'name: [dgp.NEW] or [estimator.NEW], with use = "OLD"; or in Python, {"NEW": the object}.'
)


def merge(stored: Manifest, new: Manifest, succeeded: Collection[tuple[str, str]]) -> Manifest:
    """Add a study to what is stored. What has no successful fit yet may change freely.

    Records are compared by their content. An unchanged one keeps its stored fingerprint, which
    its fits carry, however the release that wrote it worked that out.
    """
    conflicts, changed, new = [], set(), copy.deepcopy(new)
    if succeeded and stored["seed"] != new["seed"]:
        conflicts.append(f"  seed: stored {stored['seed']}, now {new['seed']}")
    for index, kind in enumerate(("dgps", "estimators")):
        used = {pair[index] for pair in succeeded}
        for name, record in new[kind].items():
            if name not in stored[kind]:
                continue
            if not (lines := differences(stored[kind][name], record)):
                record["fingerprint"] = stored[kind][name]["fingerprint"]
            elif name in used:
                changed.add((kind, name))
                conflicts += [f"  {kind[:-1]} {name!r}:", *(f"    {line}" for line in lines)]
    if conflicts:
        unchanged = [name for name in new["estimators"] if ("estimators", name) not in changed]
        advice = WAY_FORWARD
        if unchanged and changed and len(unchanged) + len(changed) == len(new["estimators"]):
            advice += (
                f" To go on with the others, add --estimators {shlex.quote(','.join(unchanged))}"
            )
        heading = "the folder holds fits that were made with other settings or code:"
        raise InputError("\n".join([heading, *conflicts, advice]))
    merged = new | {kind: stored[kind] | new[kind] for kind in ("dgps", "estimators")}
    merged["replicates"] = stored["replicates"] | {
        dgp: stored["replicates"].get(dgp, {}) | asked for dgp, asked in new["replicates"].items()
    }
    merged["baseline"] = new["baseline"] or stored["baseline"]
    new_versions = [software for software in new["versions"] if software not in stored["versions"]]
    merged["versions"] = stored["versions"] + new_versions
    return merged
