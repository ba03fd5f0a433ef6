"""`plug-ins/`: the files of a study's plug-ins, each under its hash, which study.json gives."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dgps import InputError
from harness.spec.components import Component, Kind
from harness.spec.plugins.bundle import content_hash
from harness.storage.files import write_atomically
from harness.storage.location import Location

NAME = "plug-ins"


def store_files(folder: Location, contents: Iterable[bytes]) -> None:
    for content in contents:
        path = folder / NAME / content_hash(content)
        if not (path.is_file() and path.read_bytes() == content):
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, content)


def read_files(folder: Location, record: Mapping[str, Any]) -> dict[str, bytes]:
    """The contents of a DGP's or an estimator's files, by their paths from its folder."""
    contents = {}
    for label, name in record.get("files", {}).items():
        path = folder / NAME / Path(name).name
        contents[label] = path.read_bytes() if path.is_file() else b""
        steps = label.lstrip("./").split("/")
        if content_hash(contents[label]) != name or label.startswith("/") or ".." in steps:
            raise InputError(
                f"{path}, the copy of {label}, is damaged or missing; run the study to mend it."
            )
    return contents


def restore_members(folder: Location, record: Mapping[str, Any]) -> tuple[Component, ...]:
    members = record.get("members", {})
    return tuple(restore(folder, "estimator", name, member) for name, member in members.items())


def restore(folder: Location, kind: Kind, name: str, record: dict[str, Any]) -> Component:
    component = Component.restore(kind, name, record, read_files(folder, record))
    return replace(component, members=restore_members(folder, record))
