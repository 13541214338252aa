"""A service of a test's own, in this process, for tests that change or block its database."""

import threading
from contextlib import contextmanager

import uvicorn

from app.access import tokens
from app.access.roles import COMMAND_LINE, Role
from app.server import process
from app.server.application import create_app
from tests.support.client import Api


@contextmanager
def serving(store):
    with store.transaction() as db:
        admin = tokens.issue(db, COMMAND_LINE, tokens.Grant("test admin", Role.ADMIN)).token
    listener = process.listen("127.0.0.1", 0)
    config = uvicorn.Config(create_app(store), log_config=None, access_log=False, ws="none")
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],))
    api = Api(process.address(listener), admin)
    thread.start()
    try:
        yield api
    finally:
        api.http.close()
        server.should_exit = True
        thread.join()
