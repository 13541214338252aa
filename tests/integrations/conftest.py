import pytest

from tests.support.receivers import Mailbox, Receiver


@pytest.fixture
def mailbox():
    yield (made := Mailbox())
    made.stop()


@pytest.fixture
def receiver():
    yield (made := Receiver())
    made.stop()
