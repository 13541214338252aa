"""Reads EQUIPOISE_DATABASE_URL in the forms of libpq and of SQLAlchemy."""

import re
from contextlib import suppress

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from app.storage.settings import SetupError

_DEFAULTS = {
    "client_encoding": "UTF8",
    "connect_timeout": "5",
    # A server that vanishes is given up after 15 seconds. The timeout covers data that it has not
    # acknowledged; while a reply is awaited there is none, so it takes keepalives too.
    "tcp_user_timeout": "15000",
    "keepalives": "1",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "5",
}


def connection_url(given: URL | str) -> URL:
    """With the driver, and with the defaults that it does not override."""
    try:
        url = given if isinstance(given, URL) else _parse(given.strip())
        if url.get_backend_name() not in ("postgresql", "postgres"):
            raise ValueError
        query = {**_DEFAULTS, **url.query}
        hosts = ",".join(url.normalized_query.get("host", ())).split(",")
        if len(hosts) > 1:
            query.setdefault("target_session_attrs", "read-write")  # Pass over standbys.
            if isinstance(query["host"], str):
                ports = str(query.get("port", url.port or ""))
                # To libpq, one port is every host's.
                query["port"] = ports if "," in ports else ",".join([ports] * len(hosts))
        url = url.set(drivername="postgresql+psycopg", query=query)
        url.get_dialect()().create_connect_args(url)
    except (ArgumentError, ValueError, psycopg.Error):
        # The parsers' own messages can quote the password.
        raise SetupError(
            "EQUIPOISE_DATABASE_URL must look like postgresql://user:password@host:5432/database"
        ) from None
    return url


def _parse(text: str) -> URL:
    with suppress(ArgumentError, ValueError):
        url = make_url(text)
        # SQLAlchemy takes a list of hosts, or a socket's directory, for one host's name.
        if not re.search(r"[,%]|^/", url.host or ""):
            return url
    found = conninfo_to_dict(re.sub(r"^(postgres(?:ql)?)\+\w+:", r"\1:", text))
    parts = {name: str(value) for name, value in found.items()}
    user, password, database = (parts.pop(name, None) for name in ("user", "password", "dbname"))
    return URL.create("postgresql", user, password, database=database, query=parts)
