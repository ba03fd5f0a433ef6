"""Where fits can run, in terms that Ray and its autoscaler act on."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from cluster.nodes import Node
from estimators import Needs
from harness.questions.threads import ONE_THREAD
from harness.workers.probing import facts, obstacle, unusable

R_RESOURCE = {"R": 0.001}
"""What an R fit takes of a node that declares R."""


def probe() -> dict[str, Any]:
    """The `facts` of this node. Every release has it by this name, so any two can be compared."""
    return facts()


def runtime_env(in_r: bool, on_gpu: bool = False) -> dict[str, Any]:
    """The Ray environment for one kind of task. A worker never gets tasks from two environments.

    That keeps R apart from torch, and keeps a CPU task from starting CUDA ahead of a GPU task.
    """
    kind = ("r" if in_r else "python") + (" on a GPU" if on_gpu else "")
    return {"env_vars": ONE_THREAD | {"LAGBENCH_WORKER": kind}}


@dataclass(frozen=True)
class Placement:
    """Where one kind of task runs, and what it takes there beside a core.

    `slots` such tasks can run at once, on the nodes that `selector` picks. If memory is `scarce`,
    there would be more slots without it.
    """

    in_r: bool = False
    gpus: float = 0
    memory: int = 0
    declared_r: bool = False
    selector: str | None = None
    slots: int = field(default=0, compare=False)
    scarce: bool = field(default=False, compare=False)

    @property
    def is_pinned(self) -> bool:
        """Whether only nodes that are there now will do, so that an autoscaler adds none."""
        return (self.selector or "").startswith("in(")

    def options(self) -> dict[str, Any]:
        return {
            "num_cpus": 1,
            "num_gpus": self.gpus,
            "memory": self.memory or None,
            "resources": R_RESOURCE if self.declared_r else None,
            "runtime_env": runtime_env(self.in_r, bool(self.gpus)),
            "label_selector": {"ray.io/node-id": self.selector} if self.selector else None,
        }


def _selector(operator: str, nodes: Iterable[Node]) -> str | None:
    ids = ",".join(sorted(node.id for node in nodes))
    return f"{operator}({ids})" if ids else None


def _node_groups(nodes: Sequence[Node], needs: Needs) -> list[tuple[list[Node], bool, str | None]]:
    """Group the nodes that meet `needs`, as (nodes, whether tasks request R, Ray's selector).

    Naming the nodes to avoid leaves an autoscaler free to add others. But where only some nodes
    have R, it would go on adding the wrong kind; so those that do not declare it are named.
    """
    able = [node for node in nodes if not obstacle(node, needs)]
    unfit = [node for node in nodes if node.cpus >= 1 and obstacle(node, needs)]
    declaring = [node for node in able if node.resources.get("R")]
    if needs.r_packages is None or not (declaring or any(not unusable(node) for node in unfit)):
        return [(able, False, _selector("!in", unfit))]
    others = [node for node in able if not node.resources.get("R")]
    misdeclared = _selector("!in", (node for node in unfit if node.resources.get("R")))
    return [(declaring, True, misdeclared), (others, False, _selector("in", others))]


def place(
    nodes: Sequence[Node],
    needs: Needs,
    gpu_fraction: float,
    memory: int,
    counted: bool,
    idle_gpus: Collection[str] = (),
) -> list[Placement]:
    """The placements with a slot, those on GPUs first. Nodes in `idle_gpus` count as having none.

    A task's `memory` is asked of Ray only where it is scarce, or `counted` for another task's sake:
    an autoscaler adds no node whose type does not state its memory.
    """
    placements = []
    in_r = needs.r_packages is not None
    for gpus in [gpu_fraction, 0] if needs.gpu and gpu_fraction else [0]:
        offered = [node for node in nodes if not (gpus and node.id in idle_gpus)]
        for able, declared_r, selector in _node_groups(offered, needs):
            if gpus and idle_gpus:
                selector = _selector("in", able)
            cores = [
                min(int(k.cpus), int(k.gpus) * int(1 / gpus)) if gpus else int(k.cpus) for k in able
            ]
            if not sum(cores):
                continue
            # A fit that seems too large for every node is tried, alone, on the largest.
            sizes = [node.memory if count else 0 for node, count in zip(able, cores, strict=True)]
            per_task = max(min(memory, max(sizes)), 1)
            slots = sum(
                min(count, size // per_task) for count, size in zip(cores, sizes, strict=True)
            )
            scarce = 0 < slots < sum(cores)
            reserved = per_task if slots and (scarce or counted) else 0
            placements.append(
                Placement(in_r, gpus, reserved, declared_r, selector, slots or sum(cores), scarce)
            )
    return placements
