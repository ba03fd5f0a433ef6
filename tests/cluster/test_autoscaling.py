"""Ray's own autoscalers, with the provider that starts nodes as local processes."""

import json
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.cluster.hosts import SMALL, give_study
from tests.support import read

pytestmark = [pytest.mark.cluster, pytest.mark.r]

HEAD_ID = "f" * 51 + "00000"


def start_head(head, tmp_path, version, cpus):
    """Only one type of worker has R, and declares it."""
    (guard := tmp_path / "bin" / "R").parent.mkdir()
    guard.write_text(
        f'#!/bin/sh\n[ "$RAY_NODE_TYPE_NAME" = with-r ] && exec {shutil.which("R")} "$@"'
    )
    guard.chmod(0o755)
    head.env = {k: v for k, v in head.env.items() if k != "R_HOME"}
    head.env["PATH"] = f"{guard.parent}:{head.env['PATH']}"
    # Ray's wheel lacks the provider's file of defaults. Only this host sees the one added here.
    home = Path(find_spec("ray").origin).with_name("autoscaler") / "_private" / "fake_multi_node"
    (shutil.copytree(home, tmp_path / "provider") / "example.yaml").write_text("{}")
    head.run(f"mount --bind {tmp_path}/provider {home}")

    small = {"CPU": 1, "object_store_memory": 200_000_000}
    kinds = {
        "ray.head.default": ({"CPU": cpus}, 0),
        "plain": (small, 2),
        "with-r": (small | {"R": 1}, 2),
    }
    provider = {"use_node_id_as_ip": True, "disable_node_updaters": True}
    provider |= {"disable_launch_config_check": True, "launch_multiple": version == 2}
    config = {
        "cluster_name": "test",
        "max_workers": 2,
        "provider": {"type": "fake_multinode", "head_node_id": HEAD_ID, **provider},
        "available_node_types": {
            name: {"resources": resources, "node_config": {}, "max_workers": most}
            for name, (resources, most) in kinds.items()
        },
        "head_node_type": "ray.head.default",
        "upscaling_speed": 1.0,
        "idle_timeout_minutes": 10,
        "auth": {},
        "docker": {},
        "file_mounts": {},
        "file_mounts_sync_continuously": False,
    }
    for key in ("initialization", "setup", "head_setup", "worker_setup", "head_start_ray"):
        config[f"{key}_commands"] = []
    for key in (
        "worker_start_ray_commands",
        "cluster_synced_files",
        "rsync_exclude",
        "rsync_filter",
    ):
        config[key] = []
    (tmp_path / "cluster.json").write_text(json.dumps(config))
    variables = (
        f"RAY_FAKE_CLUSTER=1 AUTOSCALER_UPDATE_INTERVAL_S=1 RAY_enable_autoscaler_v2={version - 1}"
    )
    head.run(
        f"{variables} RAY_CLOUD_INSTANCE_ID={HEAD_ID} RAY_OVERRIDE_NODE_ID_FOR_TESTING={HEAD_ID} "
        f"ray start --head --num-cpus={cpus} --include-dashboard=false {SMALL} "
        f"--autoscaling-config={tmp_path}/cluster.json"
    )


def workers_with_r(head):
    code = "import ray; ray.init('auto'); print([k['Resources'].get('R') for k in ray.nodes()])"
    return head.run(f'cd / && python -c "{code}"').splitlines()[-1].count("1.0")


@pytest.mark.parametrize(("version", "cpus"), [(1, 1), (2, 0)])
def test_r_fits_bring_nodes_with_r_and_auto_waits_for_the_first(version, cpus, host, tmp_path):
    head = host()
    start_head(head, tmp_path, version, cpus)
    estimators = {"spline": "use = 'dlnm-qaic'\nmax_df = 3", "mine": "use = 'my_method.R'\ndf = 3"}
    give_study(head, tmp_path, estimators, 8)
    head.run("echo 'diagnostics <- function(model) { Sys.sleep(1); list() }' >>my_method.R")
    text = head.run(f"lagbench run study.toml --out {tmp_path}/out --address auto --no-report")
    assert "Engines: r for spline" in text
    fits = read(tmp_path / "out")
    assert (list(fits.status), set(fits.engine)) == (["ok"] * 16, {"r"})
    # The second comes only if the waiting fits are demand too.
    assert workers_with_r(head) == 2
