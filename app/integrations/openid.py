"""The OpenID Connect provider: the authorization code flow, with PKCE.

Authlib builds the requests and checks the ID token's claims, and joserfc its signature. The
provider's settings and keys are fetched each time, so a changed key needs no restart.
"""

import json
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import quote_plus

import httpx
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri, prepare_token_request
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc import errors, jwt
from joserfc.jwk import KeySet
from joserfc.jws import JWSRegistry

from app.access.identities import Identity
from app.access.sign_on_attempts import Attempt
from app.api.problems import Problem
from app.integrations.hosts import NotCallable, calling
from app.logs import logger
from app.protocol.fields import shorten
from app.storage.settings import Outbound, Provider, is_private_url

CLOCK_SKEW_SECONDS = 60
_LARGEST_REPLY = 1 << 20
# Only a private key can make these. "none" and the shared secret's HS256 are refused.
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_ENDPOINTS = ("authorization_endpoint", "token_endpoint", "jwks_uri")
# A provider that hangs must not take the threads that enrolments need.
_AT_ONCE = threading.BoundedSemaphore(8)


class SignOnFailed(Problem):
    """The sign-on did not work."""

    status = 400


class ProviderUnavailable(Problem):
    """The sign-on provider cannot be used just now."""

    status = 502


def authorization_url(provider: Provider, outbound: Outbound, attempt: Attempt) -> str:
    freshness = {"prompt": "login", "max_age": "0"} if attempt.must_be_fresh else {}
    url: str = prepare_grant_uri(
        _discover(provider, outbound)["authorization_endpoint"],
        provider.client_id,
        "code",
        attempt.redirect_uri,
        "openid",
        attempt.state,
        nonce=attempt.nonce,
        code_challenge=create_s256_code_challenge(attempt.code_verifier),
        code_challenge_method="S256",
        **freshness,
    )
    return url


def identify(
    provider: Provider, outbound: Outbound, attempt: Attempt, answer: Mapping[str, str]
) -> Identity:
    """Who signed on. `answer` is the query with which the browser came back."""
    if answer.get("iss", provider.issuer) != provider.issuer:
        raise _refused("the answer came from another provider")
    if "error" in answer or not answer.get("code"):
        raise _refused("it was cancelled, or the provider refused it")
    settings = _discover(provider, outbound)
    tokens = _redeem(provider, outbound, settings, attempt, answer["code"])
    claims = _verified(provider, attempt, tokens, _fetch(provider, outbound, settings["jwks_uri"]))
    if attempt.must_be_fresh and claims.get("auth_time", 0) < attempt.began_at - CLOCK_SKEW_SECONDS:
        raise _refused("the provider did not ask you to sign on afresh")
    return Identity(provider.issuer, claims["sub"])


def _discover(provider: Provider, outbound: Outbound) -> dict[str, Any]:
    url = f"{provider.issuer.rstrip('/')}/.well-known/openid-configuration"
    settings = _fetch(provider, outbound, url)
    if settings.get("issuer") != provider.issuer:
        raise _unavailable("it names another issuer than EQUIPOISE_OIDC_ISSUER")
    for name in _ENDPOINTS:
        if not isinstance(settings.get(name), str) or not is_private_url(settings[name]):
            raise _unavailable(f"its {name} is not an https address")
    return settings


def _redeem(
    provider: Provider, outbound: Outbound, settings: Mapping[str, Any], attempt: Attempt, code: str
) -> dict[str, Any]:
    form, auth = {"code": code, "code_verifier": attempt.code_verifier}, None
    methods = settings.get("token_endpoint_auth_methods_supported") or ["client_secret_basic"]
    if provider.client_secret and "client_secret_basic" in str(methods):
        auth = quote_plus(provider.client_id), quote_plus(provider.client_secret)
    else:
        form |= {"client_id": provider.client_id, "client_secret": provider.client_secret or ""}
    body = prepare_token_request("authorization_code", redirect_uri=attempt.redirect_uri, **form)
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    url = settings["token_endpoint"]
    return _fetch(provider, outbound, url, "POST", content=body, headers=headers, auth=auth)


def _verified(
    provider: Provider, attempt: Attempt, tokens: Mapping[str, Any], keys: Any
) -> dict[str, Any]:
    try:
        # Providers add headers of their own, which a strict check would refuse.
        registry = JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
        token = jwt.decode(tokens["id_token"], KeySet.import_key_set(keys), registry=registry)
    except (errors.JoseError, AttributeError, KeyError, TypeError, ValueError):
        raise _refused("the provider's token is missing, or has a wrong signature") from None
    expected = {
        "iss": {"essential": True, "value": provider.issuer},
        "aud": {"essential": True, "value": provider.client_id},
        "sub": {"essential": True},
    }
    given = {"nonce": attempt.nonce, "client_id": provider.client_id}
    given["access_token"] = tokens.get("access_token", "")
    try:
        CodeIDToken(token.claims, token.header, expected, given).validate(leeway=CLOCK_SKEW_SECONDS)
    except errors.ExpiredTokenError:
        raise _refused("the provider's token has expired") from None
    except errors.ClaimError as error:
        raise _refused(f"the provider's token has a wrong or missing '{error.claim}'") from None
    claims = {name: value for name, value in token.claims.items() if value}
    if len(claims["sub"]) > 255 or not claims["sub"].isprintable():
        raise _refused("the provider's token has a wrong or missing 'sub'")
    return claims


def _fetch(
    provider: Provider, outbound: Outbound, url: str, method: str = "GET", **request: Any
) -> dict[str, Any]:
    """By naming the issuer, the operator has listed its host."""
    issuer = httpx.URL(provider.issuer)
    host = issuer.raw_host.decode()
    port = issuer.port or (443 if issuer.scheme == "https" else 80)
    own = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    if not _AT_ONCE.acquire(timeout=1):
        raise _unavailable("it is slow to answer")
    try:
        allowed, body = replace(outbound, hosts=f"{outbound.hosts},{own}"), b""
        with calling(allowed, method, url, **request) as reply:
            for chunk in reply.iter_bytes():
                if len(body := body + chunk) > _LARGEST_REPLY:
                    raise _unavailable("its answer is too long")
    except NotCallable as error:
        raise _unavailable(f"its address {shorten(url)} {error}") from None
    except httpx.HTTPError:
        raise _unavailable("it could not be reached") from None
    finally:
        _AT_ONCE.release()
    try:
        document = json.loads(body)
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise _unavailable(f"it answered {reply.status_code}, without the expected JSON")
    if reply.status_code != 200:
        cause = shorten(str(document.get("error", "no cause")))
        failure = _refused if cause == "invalid_grant" else _unavailable
        raise failure(f"the provider answered {reply.status_code}, with {cause}")
    return document


def _refused(cause: str) -> SignOnFailed:
    logger.warning("a sign-on was refused: %s", cause)
    return SignOnFailed(f"You were not signed on, because {cause}. Go back and try again.")


def _unavailable(cause: str) -> ProviderUnavailable:
    logger.warning("the sign-on provider cannot be used: %s", cause)
    return ProviderUnavailable(
        f"The provider cannot be used, because {cause}. Use your password if you have one, or "
        "tell your trials unit."
    )
