"""A database that vanishes from the network, or loses its shared memory."""

import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from sqlalchemy import text
from sqlalchemy.exc import OperationalError

from app.storage.database import connect, open_database
from app.storage.settings import Settings
from tests.support.processes import require_namespaces, wait_for

pytestmark = pytest.mark.long
OWN_NETWORK = ("unshare", "--net")


def query_while_the_network_goes(socket_path):
    """Runs in a network namespace of its own, whose loopback it switches off mid-query."""

    def pump(source, sink):
        while data := source.recv(65536):
            sink.sendall(data)

    def relay():
        client, server = listener.accept()[0], socket.socket(socket.AF_UNIX)
        server.connect(socket_path)
        threading.Thread(target=pump, args=(server, client), daemon=True).start()
        pump(client, server)

    assert not psutil.net_if_stats()["lo"].isup
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=relay, daemon=True).start()
    url = f"postgresql://equipoise@127.0.0.1:{listener.getsockname()[1]}/postgres"
    with connect(url).connect() as db:
        threading.Timer(1, subprocess.run, [["ip", "link", "set", "lo", "down"]]).start()
        with pytest.raises(OperationalError):
            db.execute(text("SELECT pg_sleep(5)"))


@pytest.mark.skipif(not shutil.which("ip"), reason="install iproute2")
def test_a_query_ends_when_its_server_vanishes(store):
    require_namespaces(OWN_NETWORK)
    path = f"{store.engine.url.query['host']}/.s.PGSQL.5432"
    call = (
        "from tests.faults.test_lost_database import query_while_the_network_goes as query;"
        f"query({path!r})"
    )
    root = Path(__file__).parents[2]
    subprocess.run([*OWN_NETWORK, sys.executable, "-c", call], cwd=root, check=True, timeout=60)


def segments(server):
    """The files of this server's own dynamic shared memory."""
    mapped = Path(f"/proc/{server.pid}/maps").read_text().split()
    return {Path(word) for word in mapped if "/dev/shm/PostgreSQL." in word or "dynshmem" in word}


def answers(engine):
    engine.dispose()
    try:
        with engine.connect() as db:
            return db.scalar(text("SELECT count(*) FROM trials")) == 0
    except OperationalError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_nothing_is_kept_in_dev_shm_and_lost_shared_memory_is_mended(installation):
    with open_database(Settings(installation.data_dir)) as engine:
        server = installation.database()
        with engine.connect() as db:
            files = segments(psutil.Process(db.scalar(text("SELECT pg_backend_pid()"))))
        assert files
        for file in files:
            file.unlink()
        wait_for(lambda: answers(engine), "a restart", seconds=30)
        assert installation.database().pid != server.pid
        assert not any(file.is_relative_to("/dev/shm") for file in files)
