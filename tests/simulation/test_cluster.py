"""A real Dask scheduler and two worker processes, on loopback."""

import psutil
import pytest
from distributed import Client, LocalCluster

from app.design import plan, run
from app.design.pilot import read_pilot
from app.design.settings import DesignSettings
from app.protocol.protocol import Protocol
from app.simulation import ClusterError, cluster_mapper
from tests.support import client, jobs
from tests.support.processes import is_gone


@pytest.mark.long
def test_a_cluster_gives_the_same_numbers_even_if_a_worker_is_killed():
    protocol, settings = Protocol(**client.protocol()), DesignSettings(replicates=10_001)
    planned = plan.prepare(protocol, read_pilot(jobs.pilot(), protocol, settings), settings)
    expected = run.run(planned)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster, set_as_default=False) as watcher:
        killed = []

        def kill_a_busy_worker(done, total):
            busy = [address for address, tasks in watcher.processing().items() if tasks]
            if not killed:
                (nanny,) = (n for n in cluster.workers.values() if n.worker_address == busy[0])
                killed.append(psutil.Process(nanny.pid))
                killed[0].kill()

        with cluster_mapper(cluster.scheduler_address) as mapper:
            assert run.run(planned, mapper) == expected
            assert run.run(planned, mapper, kill_a_busy_worker) == expected
        assert is_gone(killed[0])


def test_an_address_that_is_not_one_is_explained():
    with pytest.raises(ClusterError, match="no Dask scheduler"), cluster_mapper("nonsense://"):
        pass
