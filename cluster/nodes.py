"""What each node of a cluster offers, kept up to date as nodes come and go."""

import time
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
    cpus: float
    gpus: float
    facts: Any = None
    problem: str | None = None


class Nodes:
    """Runs `probe`, a "module:function", once on every node. `known` facts spare the probe.

    Give it the `runtime_env` of the later tasks. Ray keeps only so many idle workers, so a worker
    with another environment would displace one that has its libraries loaded.
    """

    def __init__(self, probe: str, known: Any = None, runtime_env: Any = None) -> None:
        self.probe, self.known, self.runtime_env = probe, known, runtime_env
        self.alive: dict[str, Node] = {}
        self._probes: dict[str, Any] = {}
        self._looked = -_LOOK_EVERY

    @property
    def probing(self) -> bool:
        return bool(self._probes)

    def settle(self, seconds: float = 150.0) -> None:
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
        listed = {entry["NodeID"]: entry for entry in ray.nodes() if entry["Alive"]}
        self.alive = {key: node for key, node in self.alive.items() if key in listed}
        self._probes = {key: ref for key, ref in self._probes.items() if key in listed}
        for key in listed.keys() - self.alive.keys():
            entry, facts, problem = listed[key], self.known, None
            cpus, gpus = (entry["Resources"].get(kind, 0) for kind in ("CPU", "GPU"))
            if facts is None and cpus:
                if key not in self._probes:
                    self._probes[key] = self._start_probe(key)
                if not ray.wait([self._probes[key]], timeout=0)[0]:
                    continue
                try:
                    facts = ray.get(self._probes.pop(key))
                except ray.exceptions.RayError as error:
                    problem = str(error).strip().splitlines()[-1]
            self.alive[key] = Node(key, entry["NodeManagerAddress"], cpus, gpus, facts, problem)
        return before != set(self.alive)

    def _start_probe(self, key: str) -> Any:
        task = remote().options(
            num_cpus=0, label_selector={"ray.io/node-id": key}, runtime_env=self.runtime_env
        )
        return task.remote(self.probe)
