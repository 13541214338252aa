"""Sends one email through the operator's SMTP server, and says what a refusal means."""

import hmac
import os
import re
import smtplib
import ssl
from base64 import b64decode, b64encode
from contextlib import closing, suppress
from datetime import datetime
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime
from enum import StrEnum
from urllib.parse import unquote_to_bytes, urlsplit

from app.integrations.failures import Reach, Undelivered
from app.storage.settings import EMAIL_ADDRESS, SMTP_PORTS, Outbound

# RFC 5321, 4.5.3.2. A server that is slow after the final dot has usually taken the message.
TIMEOUT_SECONDS, FINAL_DOT_SECONDS = 300, 600
_QUIT_SECONDS = 5
# Repeats of a wrong password would have the account locked.
REFUSED_LOGIN_SECONDS = 1800
_LONGEST_COMMAND = 510

Reply = tuple[int, bytes]


class Phase(StrEnum):
    CONNECTION = "the connection"
    ENCRYPTION = "STARTTLS"
    LOGIN = "the log-in"
    SENDER = "the sender's address"
    RECIPIENT = "the recipient"
    MESSAGE = "the message"


def send(
    outbound: Outbound, to: str, subject: str, text: str, message_id: str, at: datetime
) -> None:
    """A repeat has the same Message-ID, by which a mailbox can drop it."""
    if outbound.smtp_url is None or outbound.mail_from is None:
        raise Undelivered("The worker has no mail server: set its EQUIPOISE_SMTP_URL.")
    if not re.fullmatch(EMAIL_ADDRESS, to):
        cause = "The address must be like name@example.org, with no accents or spaces."
        raise Undelivered(cause, Reach.ADDRESS, is_final=True)
    domain = outbound.mail_from.rpartition("@")[2]
    message = EmailMessage(SMTP)
    message["From"], message["To"] = outbound.mail_from, to
    message["Subject"], message["Date"] = " ".join(subject.split()), format_datetime(at)
    message["Message-ID"], message["Auto-Submitted"] = f"<{message_id}@{domain}>", "auto-generated"
    is_plain = text.isascii() and max(map(len, text.splitlines()), default=0) < 900
    message.set_content(text, cte="7bit" if is_plain else "quoted-printable")
    content = message.as_bytes()
    try:
        _hand_over(outbound, domain, to, content)
    except smtplib.SMTPResponseException as error:
        raise _refusal(Phase.CONNECTION, error.smtp_code, error.smtp_error) from None
    except ssl.SSLCertVerificationError as error:
        cause = f"The mail server's certificate is not trusted ({error.verify_message})."
        raise Undelivered(cause, Reach.DESTINATION) from None
    except (OSError, UnicodeError) as error:
        cause = f"The mail server could not be used ({type(error).__name__})."
        raise Undelivered(cause, Reach.DESTINATION) from None


def _hand_over(outbound: Outbound, domain: str, to: str, content: bytes) -> None:
    url = urlsplit(outbound.smtp_url or "")
    host, port = url.hostname or "", url.port or SMTP_PORTS[url.scheme]
    server = (
        smtplib.SMTP_SSL(
            host, port, domain, timeout=TIMEOUT_SECONDS, context=outbound.tls_context()
        )
        if url.scheme == "smtps"
        else smtplib.SMTP(host, port, domain, timeout=TIMEOUT_SECONDS)
    )
    with closing(server):
        server.ehlo_or_helo_if_needed()
        if url.scheme == "smtp" and (url.username or server.has_extn("starttls")):
            _encrypt(server, outbound)
        try:
            if url.username:
                _log_in(server, _decoded(url.username), _decoded(url.password or ""))
            _expect(Phase.SENDER, server.docmd("MAIL", f"FROM:<{outbound.mail_from}>"))
            _expect(Phase.RECIPIENT, server.docmd("RCPT", f"TO:<{to}>"))
            _transfer(server, content)
        finally:
            with suppress(OSError):  # The outcome is known already.
                _be_patient(server, _QUIT_SECONDS)
                server.quit()


def _encrypt(server: smtplib.SMTP, outbound: Outbound) -> None:
    try:
        server.starttls(context=outbound.tls_context())
    except smtplib.SMTPNotSupportedError:
        cause = "The mail server offers no STARTTLS, so it was not sent the password"
        raise Undelivered(f"{cause} (SMTPNotSupportedError).", Reach.DESTINATION) from None
    except smtplib.SMTPResponseException as error:
        raise _refusal(Phase.ENCRYPTION, error.smtp_code, error.smtp_error) from None
    server.ehlo_or_helo_if_needed()


def _decoded(part: str) -> bytes:
    return unquote_to_bytes(os.fsencode(part))


def _log_in(server: smtplib.SMTP, user: bytes, password: bytes) -> None:
    """Once, in UTF-8 (RFC 4954 and 4616). `SMTP.login` tries every mechanism, and only ASCII."""

    def answer(challenge: Reply, response: bytes) -> Reply:
        return server.docmd(b64encode(response).decode()) if challenge[0] == 334 else challenge

    offered = server.esmtp_features.get("auth", "").upper().split()
    if "PLAIN" in offered:
        credentials = b"\0" + user + b"\0" + password
        at_once = f"AUTH PLAIN {b64encode(credentials).decode()}"
        command = at_once if len(at_once) <= _LONGEST_COMMAND else "AUTH PLAIN"
        reply = answer(server.docmd(command), credentials)
    elif "LOGIN" in offered:
        reply = answer(answer(server.docmd("AUTH LOGIN"), user), password)
    elif "CRAM-MD5" in offered:
        reply = server.docmd("AUTH CRAM-MD5")
        if reply[0] == 334:
            proof = hmac.new(password, b64decode(reply[1]), "md5").hexdigest()
            reply = answer(reply, user + b" " + proof.encode())
    else:
        raise Undelivered("The mail server offers no log-in by password.", Reach.DESTINATION)
    if reply[0] != 503:  # The server knows this client already.
        _expect(Phase.LOGIN, reply)


def _transfer(server: smtplib.SMTP, content: bytes) -> None:
    _be_patient(server, FINAL_DOT_SECONDS)
    try:
        _expect(Phase.MESSAGE, server.data(content))
    except smtplib.SMTPDataError as error:
        raise _refusal(Phase.MESSAGE, error.smtp_code, error.smtp_error) from None
    except smtplib.SMTPServerDisconnected:
        cause = "The mail server did not say whether it took the message, which may arrive twice."
        raise Undelivered(cause, Reach.DESTINATION) from None


def _be_patient(server: smtplib.SMTP, seconds: float) -> None:
    if server.sock:
        server.sock.settimeout(seconds)


def _expect(phase: Phase, reply: Reply) -> None:
    if not 200 <= reply[0] < 300:
        raise _refusal(phase, *reply)


# Enhanced status codes (RFC 3463), which some servers give only at a later phase than their cause.
# Those that end in two or three digits are Microsoft 365's.
_OF_THE_SENDER = re.compile(r"[45]\.1\.[78]|5\.1\.90|5\.2\.25\d|5\.4\.5|5\.7\.(30|57|60)")
_OF_THE_CLIENT = re.compile(r"[45]\.7\.(511|6[0-5]\d|70[058])")
_OF_THE_SERVER = re.compile(r"4\.3\.\d+|4\.4\.5|4\.7\.500")
_BAD_ADDRESS = re.compile(r"5\.1\.\d+|5\.2\.1")
# Postfix and Exim, too, keep such refusals for the recipient's turn, and only their words tell.
_SENDER_WORDS = re.compile("sender (address rejected|verify)|sendasdenied|submissionquotaexceeded")
_CLIENT_WORDS = re.compile("client host|helo (command|name|domain)")
# With no enhanced code, 550 stands both for an unknown mailbox and for any policy.
_UNKNOWN_WORDS = re.compile(
    "no such|unknown (user|recipient)|user unknown|not exist|invalid recipient|unroute?able"
)


def _refusal(phase: Phase, code: int, text: bytes | str) -> Undelivered:
    """The server's own words are not passed on: they can repeat a password or a one-time link."""
    words = (text if isinstance(text, str) else text.decode("latin-1")).lower()
    found = re.search(r"(?:^|#)([45]\.\d{1,3}\.\d{1,3})\b", words)
    status = found[1] if found else ""
    codes, is_permanent = f"{code} {status}".strip(), code >= 500
    verb = "refused" if is_permanent else "put off"

    def failure(cause: str, reach: Reach, is_final: bool = False, wait: int = 0) -> Undelivered:
        return Undelivered(
            f"The mail server {cause} ({codes}).", reach, is_final=is_final, wait=wait
        )

    if phase is Phase.LOGIN and is_permanent:
        cause = "refused the user name and password"
        return failure(cause, Reach.DESTINATION, wait=REFUSED_LOGIN_SECONDS)
    if code == 530:
        return failure("requires a log-in or encryption", Reach.DESTINATION)
    if code == 421 or _OF_THE_SERVER.fullmatch(status):
        return failure("is busy or out of service", Reach.DESTINATION)
    if _OF_THE_SENDER.fullmatch(status) or _SENDER_WORDS.search(words):
        phase = Phase.SENDER
    elif _OF_THE_CLIENT.fullmatch(status) or _CLIENT_WORDS.search(words):
        phase = Phase.CONNECTION
    reaches = {Phase.RECIPIENT: Reach.ADDRESS, Phase.MESSAGE: Reach.MESSAGE}
    reach = reaches.get(phase, Reach.DESTINATION)
    if status[1:4] == ".7." or (not status and re.search("relay|policy|spam|block|auth", words)):
        return failure(f"{verb} {phase} under its rules on relaying or security", reach)
    is_unknown = not status and phase is Phase.RECIPIENT and _UNKNOWN_WORDS.search(words)
    if is_permanent and phase in reaches and (is_unknown or _BAD_ADDRESS.fullmatch(status)):
        return failure("refused the address", Reach.ADDRESS, is_final=True)
    if status[1:] == ".2.2":
        return failure("says that a mailbox is full", reach)
    return failure(f"{verb} {phase}", reach)
