"""What each node of a cluster offers, kept up to date as nodes come and go."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cluster.calls import remote

_LOOK_EVERY = 2.0


@dataclass(frozen=True)
class Node:
    """One machine of the cluster.

    `facts` is what the probe returned there; if it failed, `problem` says why.
    """

    id: str
    name: str
    resources: Mapping[str, float]
    facts: Any = None
    problem: str | None = None

    @property
    def cpus(self) -> float:
        return self.resources.get("CPU", 0)

    @property
    def gpus(self) -> float:
        return self.resources.get("GPU", 0)

    @property
    def memory(self) -> int:
        return int(self.resources.get("memory", 0))


class Nodes:
    """Runs `probe`, a "module:function", once on every node. `known` facts spare the probe.

    Give it the `runtime_env` of the later tasks. Ray keeps only so many idle workers, so a worker
    with another environment would displace one that has its libraries loaded.
    """

    def __init__(self, probe: str, known: Any = None, runtime_env: Any = None) -> None:
        self.probe, self.known, self.runtime_env = probe, known, runtime_env
        self.alive: dict[str, Node] = {}
        self.gone: set[str] = set()
        self._probes: dict[str, Any] = {}
        self._looked = -_LOOK_EVERY

    @property
    def probing(self) -> bool:
        return bool(self._probes)

    @property
    def has_workers(self) -> bool:
        """Whether any node but the head offers a CPU."""
        return any(
            k.cpus and "node:__internal_head__" not in k.resources for k in self.alive.values()
        )

    def wait_for_probes(self, seconds: float = 150.0) -> None:
        """Wait until the nodes that are there now have answered."""
        import ray

        self.refresh(force=True)
        if probes := list(self._probes.values()):
            ray.wait(probes, num_returns=len(probes), timeout=seconds)
            self.refresh(force=True)

    def refresh(self, force: bool = False) -> bool:
        """Look at the cluster again, and say whether its set of nodes has changed."""
        import ray

        if not force and time.monotonic() - self._looked < _LOOK_EVERY:
            return False
        self._looked, before = time.monotonic(), set(self.alive)
        entries = ray.nodes()
        listed = {entry["NodeID"]: entry for entry in entries if entry["Alive"]}
        self.gone |= {*(entry["NodeID"] for entry in entries), *self._probes} - listed.keys()
        self.alive = {key: node for key, node in self.alive.items() if key in listed}
        self._probes = {key: ref for key, ref in self._probes.items() if key in listed}
        for key in listed.keys() - self.alive.keys():
            entry, facts, problem = listed[key], self.known, None
            if facts is None and entry["Resources"].get("CPU"):
                if key not in self._probes:
                    self._probes[key] = self._start_probe(key)
                if not ray.wait([self._probes[key]], timeout=0)[0]:
                    continue
                try:
                    facts = ray.get(self._probes.pop(key))
                except ray.exceptions.RayError as error:
                    problem = str(error).strip().splitlines()[-1]
            address = entry["NodeManagerAddress"]
            self.alive[key] = Node(key, address, entry["Resources"], facts, problem)
        return before != set(self.alive)

    def _start_probe(self, key: str) -> Any:
        task = remote().options(
            num_cpus=0, label_selector={"ray.io/node-id": key}, runtime_env=self.runtime_env
        )
        return task.remote(self.probe)
