"""One request to the service, sent again for as long as that is safe and may help."""

import json
import random
import time
from collections.abc import Mapping
from datetime import date
from typing import Any

import httpx

from app import __version__
from app.http.client import open_client
from equipoise.errors import BY_STATUS, NoAnswer, Refused

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_TYPE = "urn:equipoise:"


class Connection:
    def __init__(self, url: str, token: str, timeout: float, retries: int) -> None:
        token = token.strip()
        if not url.lower().startswith(("http://", "https://")):
            raise ValueError(
                "url must be the service's address, such as https://trials.example.org"
            )
        if not (token and token.isascii() and token.isprintable()):
            raise ValueError("token must be one that the service issued, such as eq_...")
        if retries < 0:
            raise ValueError("retries must not be negative")
        headers = {"Authorization": f"Bearer {token}", "User-Agent": f"equipoise/{__version__}"}
        self._http = open_client(headers, timeout)
        self._http.base_url = httpx.URL(url)
        self.timeout, self._retries = timeout, retries

    def close(self) -> None:
        self._http.close()

    def send(
        self,
        method: str,
        path: str,
        body: object = None,
        query: Mapping[str, Any] | None = None,
        *,
        is_repeatable: bool,
        timeout: float | None = None,
    ) -> httpx.Response:
        if not path.startswith("/") or path.startswith("//"):  # The token goes to no other host.
            raise ValueError("path must be on the service, such as /v1/trials")
        # It is built once, so that every attempt sends the very same bytes.
        is_file = body is None or isinstance(body, bytes)
        request = self._http.build_request(
            method,
            path,
            content=body if isinstance(body, bytes | None) else json.dumps(body, default=_plain),
            params={name: value for name, value in (query or {}).items() if value is not None}
            or None,
            headers={} if is_file else {"Content-Type": "application/json"},
            timeout=timeout or self.timeout,
        )
        for attempt in range(self._retries + 1):
            pause = FIRST_PAUSE * 2 ** min(attempt, 10) * random.uniform(0.75, 1.25)
            try:
                reply = self._http.send(request)
            except httpx.RequestError as error:
                cause, may_repeat = (
                    f"{type(error).__name__}: {error}",
                    isinstance(error, _NEVER_SENT),
                )
            else:
                if reply.is_success and "html" not in reply.headers.get("content-type", ""):
                    return reply
                if reply.is_success and path.endswith(".html"):
                    return reply
                if refusal := _refusal(reply):
                    raise refusal
                cause, may_repeat = f"the reply was {reply.status_code}", False
                cause += ", and a web page" * reply.is_success  # A network's sign-in page, perhaps
                asked = reply.headers.get("retry-after", "")
                pause = max(pause, int(asked) if asked.isdecimal() and len(asked) < 9 else 0)
            if attempt == self._retries or not (is_repeatable or may_repeat):
                break
            time.sleep(min(pause, LONGEST_PAUSE))
        raise NoAnswer(f"No answer after {attempt + 1} attempt{'s' * (attempt > 0)} ({cause}).")


def _refusal(reply: httpx.Response) -> Refused | None:
    """None if the same request may yet succeed."""
    status, request_id = reply.status_code, reply.headers.get("x-request-id")
    if reply.is_success or status >= 500:
        return None
    try:
        problem = reply.json()
        code, detail = problem["type"].removeprefix(_TYPE), problem["detail"]
        errors: dict[str, str] = {}
        for each in problem["errors"]:
            earlier = errors.get(each["field"])
            errors[each["field"]] = f"{earlier}; {each['message']}" if earlier else each["message"]
    except (ValueError, LookupError, TypeError, AttributeError):
        if status in (408, 429):  # A proxy's
            return None
        code, errors, detail = "", {}, f"Something other than Equipoise answered {status}."
        if "location" in reply.headers:
            detail += f" It redirects to {reply.headers['location']}, which is not followed."
    return BY_STATUS.get(status, Refused)(detail, status, code, errors, request_id)


def _plain(value: Any) -> object:
    """Values often come from NumPy, pandas or a database."""
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "item"):
        return value.item()
    if hasattr(value, "__float__"):
        return float(value)
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent as a value")
