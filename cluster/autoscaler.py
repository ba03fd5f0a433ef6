"""Asking Ray's autoscaler for a node, and seeing whether one is on its way."""

import json
from typing import Any

from cluster.calls import remote


def ask_for(resources: dict[str, float]) -> Any:
    """A task that does nothing, but waits for a node with these resources. Cancel it when done.

    Unlike `request_resources`, it ends with its driver, so a crash leaves no nodes running.
    """
    return remote().options(num_cpus=0.01, resources=resources).remote("builtins:bool")


def is_launching() -> bool:
    """Whether a node is being started. Ray has no public way to ask, in either autoscaler."""
    import ray
    from ray.autoscaler.v2.sdk import get_cluster_status
    from ray.autoscaler.v2.utils import is_autoscaler_v2
    from ray.experimental.internal_kv import _internal_kv_get

    if is_autoscaler_v2():
        status = get_cluster_status(ray.get_runtime_context().gcs_address)
        return bool(status.pending_launches or status.pending_nodes)
    report = json.loads(_internal_kv_get("__autoscaling_status") or "{}").get("autoscaler_report")
    return bool(report and (report["pending_launches"] or report["pending_nodes"]))
