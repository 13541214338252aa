from dataclasses import replace

import pytest
from sqlalchemy import delete, select

from app.integrations import deliveries as sending
from app.storage.settings import Outbound
from app.storage.tables import backoffs, deliveries
from tests.support.authority import Authority
from tests.support.receivers import Mailbox, Receiver


@pytest.fixture
def mailbox():
    yield (made := Mailbox())
    made.stop()


@pytest.fixture
def receiver():
    yield (made := Receiver())
    made.stop()


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def send(store, data_dir, application, mailbox):
    """Gives the service a mail server, and the test a way to send what is due, as a new worker."""
    outbound = Outbound("127.0.0.1", mailbox.url, "trials@unit.test")
    application.state.store = replace(store, outbound=outbound)
    key = (data_dir / "secret.key").read_text().strip()

    def forget():
        with store.transaction() as db:
            db.execute(delete(deliveries))
            db.execute(delete(backoffs))

    def run(**changes):
        sender = sending.Sender(replace(outbound, **changes), key)
        with store.transaction() as db:
            sender.notice_new_settings(db)
            for destination in db.scalars(select(deliveries.c.destination).distinct()).all():
                while sender.send_next(db, destination):
                    pass

    forget()
    yield run
    forget()
    application.state.store = store
