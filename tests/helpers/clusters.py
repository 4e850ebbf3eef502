"""Dask clusters that can run beside those of other tests."""

import contextlib

from distributed import Client, LocalCluster

HOST = "127.0.0.1"


@contextlib.contextmanager
def dask_client(threads_per_worker):
    """Yield the client of a new cluster with two workers."""
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=threads_per_worker,
        host=HOST,
        dashboard_address=None,
        # Even with no dashboard, the scheduler serves HTTP, and by default on a fixed port.
        scheduler_kwargs={"dashboard_address": f"{HOST}:0"},
    )
    with cluster, Client(cluster) as client:
        yield client
