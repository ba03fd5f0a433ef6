"""The workers of one command: a cluster, a private Ray, or plain processes."""

import time
from contextlib import ExitStack
from typing import Any

from pydantic import Field

from cluster import ClusterError, autoscaler, connection
from cluster.limits import available_cores, memory_for_workers
from cluster.nodes import Nodes
from dgps.settings import InputError, Settings
from estimators.rbridge.probe import RStatus, r_status
from harness.console import progress
from harness.console.interrupts import Interrupts
from harness.scheduling.placement import R_RESOURCE, probe, runtime_env
from harness.scheduling.plan import Plan
from harness.scheduling.pool import Pool
from harness.scheduling.process_pool import ProcessPool
from harness.scheduling.scheduler import Scheduler
from harness.scheduling.workload import Workload
from harness.storage.inputs import ChangedInput
from harness.storage.writer import Writer
from harness.workers.probing import by_reason, facts, r_statuses, unusable

_AUTOSCALER_SECONDS = 15.0
"""An autoscaler looks for demand every five seconds."""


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
        self._waited = False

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
                known = facts(uses_r)
                variables = runtime_env(in_r=False)["env_vars"]
                self.enter_context(connection.local(resources.cpus, resources.gpus, variables))
            self._nodes = Nodes(f"{probe.__module__}:probe", known, runtime_env(in_r=False))
            self._nodes.wait_for_probes()
            workers = [node for node in self._nodes.alive.values() if node.cpus]
            reasons = by_reason((node, unusable(node)) for node in workers)
            if workers and all(map(unusable, workers)):
                raise ClusterError(f"no node of the cluster can be used. {' '.join(reasons)}")
            self.say(*(f"warning: some nodes are not used. {reason}" for reason in reasons))
        return self._nodes

    def machines(self) -> list[RStatus]:
        """What R offers on each machine that may run fits."""
        return r_statuses(self.connect()) if self.resources.address else [r_status()]

    def coming_machines(self) -> list[RStatus]:
        """`machines`, once a cluster that is only a head without R has had the chance to grow."""
        if self.resources.address and self.resources.wait_for_nodes and not self._waited:
            self._waited, nodes = True, self.connect()
            if not nodes.has_workers and all(status.problem for status in r_statuses(nodes)):
                self._await_first_worker(nodes)
        return self.machines()

    def _await_first_worker(self, nodes: Nodes) -> None:
        """Wait for a worker to join. A head with CPUs waits only while an autoscaler is active."""
        import ray

        patience, start = self.resources.wait_for_nodes, time.monotonic()
        self.say(
            f"The engines depend on whether workers have R. Waiting up to {patience:g} s for one."
        )
        no_cpus = not any(node.cpus for node in nodes.alive.values())
        kinds = [R_RESOURCE, {}] if no_cpus else [R_RESOURCE]
        requests = [autoscaler.ask_for(kind) for kind in kinds]
        try:
            last_active, end = start, start + patience
            while not nodes.has_workers and time.monotonic() < end + 150 * nodes.probing:
                if no_cpus or nodes.probing or autoscaler.is_launching():
                    last_active = time.monotonic()
                elif time.monotonic() > last_active + _AUTOSCALER_SECONDS:
                    return
                time.sleep(0.5)
                nodes.refresh()
            nodes.wait_for_probes()
            if no_cpus and not nodes.has_workers:
                raise ClusterError(
                    f"no worker joined the cluster in {patience:g} s. Raise --wait-for-nodes, or "
                    "check the autoscaler's log."
                )
        finally:
            for request in requests:
                ray.cancel(request)

    def _pool(self, plan: Plan, workload: Workload, interrupts: Interrupts) -> Pool:
        if not self.use_ray:
            cores = self.resources.cpus or available_cores()
            self.callback((pool := ProcessPool(cores, memory_for_workers())).close)
            return pool
        nodes = self.connect(any(lane.needs.r_packages is not None for lane in plan.lanes))
        interrupts.listen()
        from harness.scheduling.ray_pool import RayPool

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
        try:
            pool = self._pool(plan, workload, interrupts)
        except connection.StartError as error:
            return [f"Stopped: {error}"]
        bar = progress.Progress(plan.left, self.quiet, on_stored)
        max_tasks = self.resources.cpus if self.resources.address else None
        try:
            return Scheduler(plan, workload, pool, writer, bar, interrupts, max_tasks).run()
        except ChangedInput as change:
            return [
                f"Stopped: {change}, or differs between nodes. No fit that read its other content "
                "was saved. Restore it to go on, or use another --out."
            ]
        finally:
            bar.close()
            writer.flush()
