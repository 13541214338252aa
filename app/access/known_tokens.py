"""Spares an enrolment a separate query for its token.

Once a token has enrolled a patient, its trial and site never change, so a process may remember
them. Whether the token still holds is never remembered: each enrolment asks `tokens.IS_ACTIVE` in
its own first query, under the trial's lock.
"""

from dataclasses import replace

from app.access.roles import Caller
from app.access.tokens import fingerprint

_MOST = 10_000


class KnownTokens:
    def __init__(self) -> None:
        self._holders: dict[str, Caller] = {}

    def holder(self, token: str) -> Caller | None:
        return self._holders.get(fingerprint(token))

    def remember(self, token: str, caller: Caller) -> None:
        if len(self._holders) >= _MOST:
            self._holders.clear()
        key = fingerprint(token)
        self._holders[key] = replace(caller, unconfirmed_token=key)

    def forget(self, token: str) -> None:
        self._holders.pop(fingerprint(token), None)
