"""Reaching Ray: a private local instance, an existing cluster, and what each node offers."""

from cluster.connection import ClusterError

__all__ = ["ClusterError"]
