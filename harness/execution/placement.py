"""Which nodes can run which fits."""

import os
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

from cluster.nodes import Node, Nodes
from estimators import Needs
from estimators.rbridge.probe import RStatus, r_status
from harness.execution.fitting import ONE_THREAD


def runtime_env(in_r: bool) -> dict[str, Any]:
    """Ray never gives a worker tasks from two environments, which keeps R apart from torch."""
    return {"env_vars": ONE_THREAD | {"LAGBENCH_WORKER": "r" if in_r else "python"}}


@dataclass(frozen=True)
class Placement:
    """Where one kind of task runs.

    `slots` tasks of this kind can run at once, on the nodes that `selector` picks.
    """

    in_r: bool
    gpus: float
    selector: str | None
    slots: int

    def options(self) -> dict[str, Any]:
        return {
            "num_cpus": 1,
            "num_gpus": self.gpus,
            "runtime_env": runtime_env(self.in_r),
            "label_selector": {"ray.io/node-id": self.selector} if self.selector else None,
        }


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def probe(uses_r: bool = True) -> dict[str, Any]:
    """What this machine offers; the `facts` of its node."""
    status = r_status() if uses_r else RStatus("R is not needed")
    return {"lagbench": version("lagbench"), "r": asdict(status)}


def r_statuses(nodes: Nodes) -> list[RStatus]:
    return [RStatus(**node.facts["r"]) for node in nodes.alive.values() if node.facts]


def unusable(node: Node) -> str | None:
    if node.problem:
        return f"lagbench does not start there ({node.problem})"
    if node.facts and node.facts["lagbench"] != (ours := version("lagbench")):
        return f"it has lagbench {node.facts['lagbench']}, and this is {ours}"
    return None


def obstacle(node: Node, needs: Needs) -> str | None:
    if node.cpus < 1:
        return "it offers no CPU"
    if problem := unusable(node):
        return problem
    return None if needs.r_packages is None else RStatus(**node.facts["r"]).lacks(needs.r_packages)


def place(nodes: Nodes, needs: Needs, gpu_fraction: float) -> Placement:
    able = [node for node in nodes.alive.values() if not obstacle(node, needs)]
    in_r = needs.r_packages is not None
    if in_r:
        selector = f"in({','.join(sorted(node.id for node in able))})"
    else:
        # Naming the nodes to avoid leaves an autoscaler free to add others.
        avoid = sorted(node.id for node in nodes.alive.values() if unusable(node))
        selector = f"!in({','.join(avoid)})" if avoid else ""
    if needs.gpu and gpu_fraction:
        slots = sum(min(int(node.cpus), int(node.gpus) * int(1 / gpu_fraction)) for node in able)
        if slots:
            return Placement(in_r, gpu_fraction, selector or None, slots)
    return Placement(in_r, 0, selector or None, sum(int(node.cpus) for node in able))
