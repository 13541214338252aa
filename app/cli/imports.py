"""The `import` command: sends a site's file to a running service."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

from app.cli import simulation as shared
from app.cli.mapping import mapping_options

_MOST_ERRORS = 50
_PATIENCE = 600  # Seconds. The largest file takes about a minute.
_TRUST = "if its authority is a private one, set SSL_CERT_FILE to that authority's PEM file"
_RETRY = "check the address, with its http or https, and any HTTPS_PROXY; it is safe to try again"
_CHECK = "check the address, and any proxy's limits"


@click.command("import")
@click.argument(
    "kind", metavar="{responses|allocations}", type=click.Choice(["responses", "allocations"])
)
@click.argument("trial")
@click.argument("site")
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--url",
    envvar="EQUIPOISE_URL",
    show_envvar=True,
    default="http://127.0.0.1:8000",
    show_default=True,
    help="The service.",
)
@click.option(
    "--token",
    envvar="EQUIPOISE_TOKEN",
    show_envvar=True,
    required=True,
    help="The site's, or its pharmacist's.",
)
@click.option("--preview", is_flag=True, help="Check the file and show how it reads. Save nothing.")
@mapping_options
@click.option("--encoding", metavar="NAME", help="Of a file that is not Unicode.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="Of dates like 04/03/2026.")
@click.option("--time-zone", metavar="ZONE", help="Of times that name none.  [default: the site's]")
@shared.json_option
def import_file(
    kind: str, trial: str, site: str, file: Path, url: str, token: str, as_json: bool, **query: Any
) -> None:
    """Import a site's responses, or its earlier allocations. All or nothing, and safe to repeat."""
    import httpx

    from app.http.client import open_client

    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        message = "has a character that no token has, such as a curly quote or a line break"
        raise click.BadParameter(message, param_hint="--token")
    path = f"/v1/trials/{quote(trial, safe='')}/sites/{quote(site, safe='')}/{kind}/import"
    try:
        content = file.read_bytes()
    except OSError as error:
        raise click.ClickException(f"cannot read {file}: {error.strerror}") from None
    try:
        client = open_client({"Authorization": f"Bearer {token}"}, _PATIENCE)
    except ValueError as error:
        raise click.ClickException(str(error)) from None
    try:
        with client:
            sent = {name: value for name, value in query.items() if value}
            reply = client.post(url.rstrip("/") + path, params=sent, content=content)
    except (httpx.UnsupportedProtocol, httpx.InvalidURL):
        message = f"'{url}' is not an address such as https://randomize.example.org"
        raise click.BadParameter(message, param_hint="--url") from None
    except httpx.ProxyError as error:  # The proxy is not shown the token.
        said = f"the proxy did not connect to {url} ({error})"
        raise click.ClickException(f"{said}; check HTTPS_PROXY and NO_PROXY") from None
    except (httpx.HTTPError, ValueError) as error:
        # Only these come before the request is written, so only their words cannot hold the token.
        cause = str(error) if isinstance(error, httpx.ConnectError) else type(error).__name__
        advice = _TRUST if "CERTIFICATE_VERIFY_FAILED" in cause else _RETRY
        raise click.ClickException(f"no answer from {url} ({cause}); {advice}") from None
    try:
        found = reply.json()
    except ValueError:
        found = None
    if not isinstance(found, dict) or ("imported" if reply.is_success else "detail") not in found:
        said = f"something other than Equipoise answered {reply.status_code} {reply.reason_phrase}"
        advice = "it is safe to try again" if reply.is_server_error else _CHECK
        raise click.ClickException(f"at {url}, {said}; {advice}")
    if not reply.is_success:
        raise click.ClickException(_refusal(found))
    click.echo(json.dumps(found, indent=2) if as_json else _summary(found))


def _refusal(problem: dict[str, Any]) -> str:
    errors = problem.get("errors", [])
    listed = [f"  {each['field']}: {each['message']}" for each in errors[:_MOST_ERRORS]]
    return "\n".join([problem["detail"], *(listed if len(errors) > 1 else [])])


def _summary(found: dict[str, Any]) -> str:
    state = "not saved yet" if found["preview"] else "now saved"
    lines = [
        f"{found['imported']:,} new, {state}. {found['unchanged']:,} already on record, or "
        f"repeated. {found['empty']:,} with no value.",
        *(f"Note: {note}" for note in found["notes"]),
    ]
    for row in found["sample"] if found["preview"] else []:
        values = ", ".join(f"{name} {value}" for name, value in row["values"].items())
        lines.append(f"Row {row['row']}, {row['patient_id']}: {values}")
    return "\n".join(lines)
