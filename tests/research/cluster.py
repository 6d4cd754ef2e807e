"""A real Dask scheduler with two worker processes, on loopback."""

import pytest


def local_cluster(workers):
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        # With no dashboard the scheduler still serves its health page, by default on a fixed port.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


@pytest.fixture(scope="session")
def dask_scheduler():
    """The scheduler's address."""
    with local_cluster(2) as cluster:
        yield cluster.scheduler_address
