"""A mail server and a webhook receiver on loopback, each of which can be down."""

import email
import email.policy
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller
from standardwebhooks import Webhook


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Mailbox:
    def __init__(self):
        self.port, self.messages, self._server = free_port(), [], None
        self.url = f"smtp://127.0.0.1:{self.port}"

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"

    def to(self, address):
        return [message for message in self.messages if message["To"] == address]

    def start(self):
        self._server = Controller(
            self, "127.0.0.1", self.port, server_hostname="mail.test", ready_timeout=60
        )
        self._server.start()

    def stop(self):
        if self._server:
            self._server.stop()
        self._server = None


class Receiver:
    """It keeps a message only if the reference library accepts its signature, and it says 2xx."""

    def __init__(self):
        self.port, self.secret, self._server = free_port(), None, None
        self.url = f"http://127.0.0.1:{self.port}/hook"
        self.status, self.connections, self.attempts, self.accepted = 204, 0, [], {}
        self.may_answer = threading.Event()
        self.may_answer.set()

    def start(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def setup(self):
                receiver.connections += 1
                super().setup()

            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                message = Webhook(receiver.secret).verify(body, dict(self.headers))
                receiver.attempts.append(self.headers["webhook-id"])
                if not receiver.may_answer.is_set():
                    receiver.may_answer.wait(60)
                    return
                if receiver.status < 300:
                    receiver.accepted[self.headers["webhook-id"]] = message
                self.send_response(receiver.status)
                self.send_header("Location", receiver.url)
                self.end_headers()

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self.may_answer.set()
        if self._server:
            self._server.shutdown()
            self._server.server_close()
        self._server = None
