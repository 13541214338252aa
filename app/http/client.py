"""How the `import` command and the Python client reach a service."""

import httpx

_PROXIES = (
    "HTTPS_PROXY, HTTP_PROXY and ALL_PROXY must be like http://proxy.example.org:3128, with any "
    "password percent-encoded, and NO_PROXY must hold no IPv6 range or brackets"
)


def open_client(headers: dict[str, str], timeout: float) -> httpx.Client:
    """It follows the environment's proxies and authorities. ValueError names an unusable one."""
    try:
        return httpx.Client(headers=headers, timeout=timeout)
    except OSError as error:
        raise ValueError(f"cannot read SSL_CERT_FILE as PEM: {error.strerror}") from None
    except (httpx.InvalidURL, ImportError, ValueError):  # Their words may hold a proxy's password.
        raise ValueError(_PROXIES) from None
