"""A private Ray's start, without the parts and the pauses that it does not need."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

_POLL_SECONDS, _MOST_SECONDS = 0.02, 10.0


@contextmanager
def quick_start() -> Iterator[None]:
    """Call `ray.init` within this.

    It leaves out the autoscaler, the log monitor, the API server and the agent's servers, each of
    which takes a second or so to load. And it looks for the new node more often than once a second.
    """
    from ray._private import services, state

    get_node = services.get_node

    def get_node_promptly(address: str, node_id: str) -> Any:
        cluster, end = state.GlobalState(), time.monotonic() + _MOST_SECONDS
        cluster._initialize_global_state(services._get_gcs_client_options(address))
        while not cluster.node_table() and time.monotonic() < end:
            time.sleep(_POLL_SECONDS)
        cluster.disconnect()
        return get_node(address, node_id)

    with ExitStack() as stack:
        for service in ("monitor", "log_monitor", "api_server"):
            stack.enter_context(patch(f"ray._private.node.Node.start_{service}"))
        lacking = "ray._private.utils.get_dashboard_dependency_error"
        stack.enter_context(patch(lacking, return_value=ImportError("not needed")))
        stack.enter_context(patch.object(services, "get_node", get_node_promptly))
        yield
