"""What `Client` raises. `Refused` means that nothing was done, and `NoAnswer` that nobody knows."""

from collections.abc import Mapping


class ClientError(Exception):
    """A request did not succeed."""


class NoAnswer(ClientError):
    """Every attempt met a timeout, a broken connection or a 5xx.

    The request may have got through. Send the same enrolment later: the patient is randomized only
    once, and you get the first answer.
    """


class Refused(ClientError):
    """The service said no, and will say so again until something changes.

    status      of HTTP, such as 409
    code        the stable name of the refusal, such as "site-full"; "" if it came from a proxy
    detail      what to tell a person
    errors      the cause by field, such as {"covariates.bdi": "must be ..."}
    request_id  to quote when you ask for help
    """

    def __init__(
        self,
        detail: str,
        status: int = 0,
        code: str = "",
        errors: Mapping[str, str] | None = None,
        request_id: str | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail, self.status, self.code = detail, status, code
        self.errors, self.request_id = dict(errors or {}), request_id


class NotSignedIn(Refused):
    """The token is unknown, has expired or was revoked."""


class Forbidden(Refused):
    """The token's role may not do this."""


class NotFound(Refused):
    """There is no such thing, or it is not the token's to see."""


class Conflict(Refused):
    """The trial's state does not allow it. `code` says why, as "patient-differs" does."""


class Invalid(Refused):
    """A value cannot be used. `errors` names each field at fault."""


BY_STATUS: dict[int, type[Refused]] = {
    401: NotSignedIn,
    403: Forbidden,
    404: NotFound,
    409: Conflict,
    422: Invalid,
}
