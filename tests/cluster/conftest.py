import os

import pytest

from tests.cluster.hosts import Host
from tests.support import need, need_tools


@pytest.fixture
def host(tmp_path):
    need(os.geteuid() == 0, "needs root")
    need_tools("ip", "unshare", "nsenter")
    hosts = []

    def make(**options):
        hosts.append(Host(len(hosts) + 1, tmp_path, hosts[0] if hosts else None, **options))
        return hosts[-1]

    yield make
    for each in hosts:
        each.kill()
