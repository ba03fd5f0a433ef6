"""What a node says of itself, and whether that lets it run a fit."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cluster.nodes import Node, Nodes
from dgps.settings import first_few
from estimators import Needs
from estimators.rbridge.probe import RStatus, r_status

_PACKAGES = ("analysis", "cluster", "dgps", "estimators", "harness")


@cache
def code_digest() -> str:
    """Hash lagbench's source, to tell apart two installations of one version."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    files = (
        path
        for name in _PACKAGES
        for end in ("py", "R")
        for path in (root / name).rglob(f"*.{end}")
    )
    for name in sorted(path.relative_to(root).as_posix() for path in files):
        if "/." not in name:
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


def facts(uses_r: bool = True) -> dict[str, Any]:
    status = r_status() if uses_r else RStatus("R is not needed")
    return {"lagbench": version("lagbench"), "code": code_digest(), "r": asdict(status)}


def r_statuses(nodes: Nodes) -> list[RStatus]:
    usable = (node for node in nodes.alive.values() if node.facts and not unusable(node))
    return [RStatus(**node.facts["r"]) for node in usable]


@cache
def _ours() -> tuple[str, str]:
    return version("lagbench"), code_digest()


def unusable(node: Node) -> str | None:
    """Why the node can run no fit at all, or None."""
    if node.problem:
        return f"lagbench does not start there ({node.problem})"
    if node.facts and (theirs := (node.facts["lagbench"], node.facts.get("code"))) != _ours():
        there, here = (f"{name} (code {code or 'older'})" for name, code in (theirs, _ours()))
        return f"lagbench is {there} there, and {here} here; install the same on every node"
    return None


def obstacle(node: Node, needs: Needs) -> str | None:
    """Why the node cannot run a fit with these `needs`, or None."""
    if node.cpus < 1:
        return "no CPU is offered"
    if problem := unusable(node):
        return problem
    return None if needs.r_packages is None else RStatus(**node.facts["r"]).lacks(needs.r_packages)


def by_reason(reasons: Iterable[tuple[Node, str | None]]) -> list[str]:
    """A sentence for each reason, however many nodes share it."""
    names = defaultdict(list)
    for node, reason in reasons:
        if reason:
            names[reason.rstrip(".")].append(node.name)
    return [f"On {first_few(sorted(set(nodes)))}: {reason}." for reason, nodes in names.items()]
