"""The workers of one command: a cluster, a private Ray, or plain processes."""

from contextlib import ExitStack
from typing import Any

from pydantic import Field

from cluster import connection
from cluster.nodes import Nodes
from dgps.settings import InputError, Settings
from estimators.rbridge.probe import RStatus, r_status
from harness.execution import progress
from harness.execution.interrupts import Interrupts
from harness.execution.placement import available_cores, probe, r_statuses, runtime_env, unusable
from harness.execution.plan import Plan
from harness.execution.pool import Pool
from harness.execution.process_pool import ProcessPool
from harness.execution.scheduler import Scheduler, Workload
from harness.storage.writer import Writer


class Resources(Settings):
    """The options of `run` and `fit` that say where fits may run."""

    cpus: int | None = Field(ge=1, le=4096)
    gpus: int | None = Field(ge=0, le=256)
    address: str | None
    wait_for_nodes: float = Field(ge=0)

    @classmethod
    def owner(cls) -> str:
        return "options"


class Session(ExitStack):
    """The workers that one command uses.

    Ray is started only once there is a fit to do, or a cluster to ask about R.

    Without `use_ray`, fits run in plain processes. Closing the session ends what it started.
    """

    def __init__(self, resources: Resources, quiet: bool, use_ray: bool = True) -> None:
        super().__init__()
        if resources.address and resources.gpus is not None:
            raise InputError("--gpus is for a local run; a cluster's nodes declare their own.")
        self.resources, self.quiet, self.use_ray = resources, quiet, use_ray
        self._nodes: Nodes | None = None

    def say(self, *lines: str) -> None:
        if not self.quiet:
            progress.say(*lines)

    def connect(self, uses_r: bool = True) -> Nodes:
        if self._nodes is None:
            resources = self.resources
            known: Any = None
            if resources.address:
                self.enter_context(connection.attached(resources.address))
            else:
                known = probe(uses_r)
                self.enter_context(connection.local(resources.cpus, resources.gpus))
            self._nodes = Nodes(f"{probe.__module__}:probe", known, runtime_env(in_r=False))
            self._nodes.settle()
            for node in self._nodes.alive.values():
                if reason := unusable(node):
                    self.say(f"Node {node.name} is not used: {reason}.")
        return self._nodes

    def machines(self) -> list[RStatus]:
        """What R offers on each machine that may run fits."""
        return r_statuses(self.connect()) if self.resources.address else [r_status()]

    def _pool(self, plan: Plan, workload: Workload, interrupts: Interrupts) -> Pool:
        if not self.use_ray:
            self.callback((pool := ProcessPool(self.resources.cpus or available_cores())).close)
            return pool
        nodes = self.connect(any(lane.needs.r_packages is not None for lane in plan.lanes))
        interrupts.listen()
        from harness.execution.ray_pool import RayPool

        patience = self.resources.wait_for_nodes if self.resources.address else 0.0
        return RayPool(nodes, workload.gpu_fraction, patience, interrupts, self.say)

    def execute(
        self,
        plan: Plan,
        workload: Workload,
        writer: Writer,
        interrupts: Interrupts,
        on_stored: progress.Listener | None = None,
    ) -> list[str]:
        """Do the plan's fits and save them. Returns a message for any that nothing could run.

        `on_stored` is told of fits as they finish, in place of the progress bar.
        """
        if not plan.left:
            return []
        pool = self._pool(plan, workload, interrupts)
        bar = progress.Progress(plan.left, self.quiet, on_stored)
        most = self.resources.cpus if self.resources.address else None
        try:
            return Scheduler(plan, workload, pool, writer, bar, interrupts, most).run()
        finally:
            bar.close()
            writer.flush()
