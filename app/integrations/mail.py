"""Sends one email through the operator's SMTP server."""

import smtplib
import ssl
from contextlib import closing, suppress
from datetime import datetime
from email.message import EmailMessage
from email.utils import format_datetime
from urllib.parse import unquote, urlsplit

from app.integrations.failures import Undelivered
from app.storage.settings import SMTP_PORTS, Outbound

TIMEOUT_SECONDS = 15


def send(
    outbound: Outbound, to: str, subject: str, text: str, message_id: str, at: datetime
) -> None:
    """A repeat has the same Message-ID, by which a mailbox can drop it."""
    if outbound.smtp_url is None or outbound.mail_from is None:
        raise Undelivered("The worker has no mail server: set its EQUIPOISE_SMTP_URL.")
    domain = outbound.mail_from.rpartition("@")[2]
    message = EmailMessage()
    message["From"], message["To"] = outbound.mail_from, to
    message["Subject"], message["Date"] = " ".join(subject.split()), format_datetime(at)
    message["Message-ID"], message["Auto-Submitted"] = f"<{message_id}@{domain}>", "auto-generated"
    message.set_content(text, cte="7bit" if _is_plain(text) else "quoted-printable")
    try:
        _hand_over(outbound.smtp_url, domain, message)
    except smtplib.SMTPRecipientsRefused as error:
        code = next(iter(error.recipients.values()))[0]
        cause = f"The mail server refused the address ({code})."
        raise Undelivered(cause, is_final=code >= 500) from None
    except smtplib.SMTPResponseException as error:
        raise Undelivered(f"The mail server answered {error.smtp_code}.") from None
    except OSError as error:
        raise Undelivered(f"The mail server could not be used ({type(error).__name__}).") from None


def _is_plain(text: str) -> bool:
    return text.isascii() and max(map(len, text.splitlines()), default=0) < 900


def _hand_over(smtp_url: str, domain: str, message: EmailMessage) -> None:
    url = urlsplit(smtp_url)
    host, port = url.hostname or "", url.port or SMTP_PORTS[url.scheme]
    server = (
        smtplib.SMTP_SSL(
            host, port, domain, timeout=TIMEOUT_SECONDS, context=ssl.create_default_context()
        )
        if url.scheme == "smtps"
        else smtplib.SMTP(host, port, domain, timeout=TIMEOUT_SECONDS)
    )
    with closing(server):
        server.ehlo()
        # With a password, a server that offers no encryption is refused.
        if url.scheme == "smtp" and (url.username or server.has_extn("starttls")):
            server.starttls(context=ssl.create_default_context())
        if url.username:
            server.login(unquote(url.username), unquote(url.password or ""))
        server.send_message(message)
        with suppress(OSError):  # It has been accepted.
            server.quit()
