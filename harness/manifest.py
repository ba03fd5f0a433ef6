"""study.json: what a results folder holds, and whether a study may add to it."""

import difflib
import json
import platform
from collections.abc import Collection, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from dgps import InputError
from harness.files import write_atomically
from harness.seeds import fingerprint

FORMAT = 1
NAME = "study.json"

Manifest = dict[str, Any]

_KEYS = {"name", "seed", "baseline", "replicates", "dgps", "estimators", "versions"}
_PACKAGES = ("lagbench", "ray", "torch", "numba", "numpy", "scipy", "pyarrow")


def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), "platform": platform.platform(), **found}


def read_manifest(folder: Path) -> Manifest:
    path = folder / NAME
    try:
        manifest: Manifest = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{folder} has format {manifest['format']}, and this lagbench reads up to "
                f"{FORMAT}. Upgrade lagbench."
            )
        if missing := _KEYS - manifest.keys():
            raise KeyError(*missing)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a results folder: it has no {NAME}.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or not lagbench's: {error!r}.") from None
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    text = json.dumps(manifest, indent=1, ensure_ascii=False)
    write_atomically(folder / NAME, f"{text}\n".encode())


def identity(manifest: Manifest, dgp: str, estimator: str) -> str:
    """The fingerprint of all that decides a fit's result, other than its replicate number."""
    parts = (manifest["dgps"][dgp]["fingerprint"], manifest["estimators"][estimator]["fingerprint"])
    return fingerprint(manifest["seed"], dgp, estimator, *parts)


def _flatten(record: Mapping[str, Any]) -> dict[str, Any]:
    flat = {key: record.get(key) for key in ("class", "version", "engine")} | record["settings"]
    for name, scoring in record.get("exposures", {}).items():
        flat |= {f"{key} of {name}": value for key, value in scoring.items()}
    return flat


def _show(value: Any) -> str:
    if isinstance(value, list) and len(value) > 6:
        return f"[{value[0]}, {value[1]}, ..., {value[-1]}] ({len(value)} values)"
    return json.dumps(value, ensure_ascii=False)


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    before, after = _flatten(old), _flatten(new)
    lines = [
        f"{key}: stored {_show(before.get(key))}, now {_show(after.get(key))}"
        for key in before | after
        if before.get(key) != after.get(key)
    ]
    sources = [(record["source"] or "").splitlines() for record in (old, new)]
    diff = difflib.unified_diff(
        sources[0], sources[1], "stored source", "source now", n=0, lineterm=""
    )
    return lines + list(diff)[:20]


def merge(stored: Manifest, new: Manifest, succeeded: Collection[tuple[str, str]]) -> Manifest:
    """Add a study to what is stored. What has no successful fit yet may change freely."""
    conflicts = []
    if succeeded and stored["seed"] != new["seed"]:
        conflicts.append(f"  seed: stored {stored['seed']}, now {new['seed']}")
    for index, kind in enumerate(("dgps", "estimators")):
        used = {cell[index] for cell in succeeded}
        for name, record in new[kind].items():
            if name in used and record["fingerprint"] != stored[kind][name]["fingerprint"]:
                conflicts.append(f"  {kind[:-1]} {name!r}:")
                conflicts += [f"    {line}" for line in _differences(stored[kind][name], record)]
    if conflicts:
        raise InputError(
            "the folder holds fits that were made with other settings:\n"
            + "\n".join(conflicts)
            + "\nRestore those settings, or use another --out. To keep both in this folder, give "
            'the changed DGP or estimator a new name: [estimator.NEW] with use = "OLD".'
        )
    merged = new | {kind: stored[kind] | new[kind] for kind in ("dgps", "estimators")}
    merged["replicates"] = stored["replicates"] | {
        dgp: stored["replicates"].get(dgp, {}) | asked for dgp, asked in new["replicates"].items()
    }
    merged["baseline"] = new["baseline"] or stored["baseline"]
    merged["versions"] = stored["versions"] + [
        v for v in new["versions"] if v not in stored["versions"]
    ]
    return merged
