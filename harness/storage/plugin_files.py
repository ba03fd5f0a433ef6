"""`plug-ins/`: the files of a study's plug-ins, each under its hash, which study.json gives."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from dgps import InputError
from harness.spec.components import Component, Kind, plug_in_file
from harness.spec.plugins.bundle import content_hash
from harness.storage.files import ANYONE, mode_for_rows, write_atomically
from harness.storage.location import Location

NAME = "plug-ins"


def store_files(folder: Location, contents: Iterable[bytes], sources: Iterable[Location]) -> None:
    """The copies are no more readable than the data files that are their `sources`."""
    mode = mode_for_rows(sources, folder) if isinstance(folder, Path) else ANYONE
    for content in contents:
        path = folder / NAME / content_hash(content)
        if not (path.is_file() and path.read_bytes() == content):
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, content, mode=mode)


def held_files(record: Mapping[str, Any]) -> dict[str, str]:
    """The hashes of the files whose contents a folder has, by their paths."""
    return {k: x for k, x in record.get("files", {}).items() if k not in record.get("left_out", ())}


def read_files(folder: Location, record: Mapping[str, Any]) -> dict[str, bytes]:
    """The contents of a DGP's or an estimator's `held_files`."""
    for label in (*record.get("files", ()), *record.get("left_out", ())):
        if PurePath(label).anchor or ".." in label.lstrip("./").split("/") or "\\" in label:
            raise InputError(f"{folder} is damaged: {label!r} cannot be a plug-in's file.")
    contents = {}
    for label, name in held_files(record).items():
        path = folder / NAME / Path(name).name
        contents[label] = path.read_bytes() if path.is_file() else b""
        if content_hash(contents[label]) != name:
            raise InputError(
                f"{path}, the copy of {label}, is damaged or missing; run the study to mend it."
            )
    return contents


def stored_code(record: Mapping[str, Any]) -> list[str]:
    """The files of users' code that building this DGP or estimator from its record could run."""
    named = re.findall(r'"([^"]*\.(?:py(?::[^"]*)?|r))"', json.dumps(record["given"]), re.I)
    own = [record["use"]] if record["source"] is not None or plug_in_file(record["use"]) else []
    code = (label for label in record.get("files", ()) if label.endswith(".py"))
    members = (
        file for member in record.get("members", {}).values() for file in stored_code(member)
    )
    return list(dict.fromkeys([*own, *record.get("helpers", ()), *code, *members, *named]))


def restore_members(folder: Location, record: Mapping[str, Any]) -> tuple[Component, ...]:
    members = record.get("members", {})
    return tuple(restore(folder, "estimator", name, member) for name, member in members.items())


def restore(folder: Location, kind: Kind, name: str, record: dict[str, Any]) -> Component:
    component = Component.restore(kind, name, record, read_files(folder, record))
    return replace(component, members=restore_members(folder, record))
