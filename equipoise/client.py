"""A running Equipoise service, for sites' software and for statisticians."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import quote

from equipoise._connection import Connection
from equipoise.replies import (
    Allocated,
    Allocation,
    Checked,
    Event,
    GivenKit,
    Patient,
    Response,
    Revealed,
    Transferred,
    Trial,
    Value,
)

# Reports wait their turn behind enrolments, and a large trial's take minutes.
_REPORT_SECONDS = 600.0


class Client:
    """Calls a service with one token, for one trial and, if the role is a site's, one site.

    url      the service's address, such as "https://trials.example.org"
    timeout  seconds to wait for each attempt
    retries  further attempts after a timeout, a broken connection or a 5xx, with growing pauses

    >>> with Client(URL, SITE_TOKEN, TRIAL, "centre-2") as client:
    ...     made = client.enrol("01/023", {"bdi": 12, "hoehn_yahr": 2.5})
    >>> made.arm in ("standard_care", "complex_care"), len(made.receipt)
    (True, 64)

    A refusal raises `Refused`, or one of its kinds in `equipoise.errors`. If no attempt is
    answered, `NoAnswer` is raised. A retry never does anything twice, except that each look at an
    arm is recorded. Threads may share a client.
    """

    def __init__(
        self,
        url: str,
        token: str,
        trial: str | None = None,
        site: str | None = None,
        *,
        timeout: float = 10,
        retries: int = 5,
    ) -> None:
        self._connection = Connection(url, token, timeout, retries)
        self._trial_id, self._site_id = trial, site

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def trial(self) -> Trial:
        """The trial's status and protocol, as the token's role may see them.

        >>> [covariate["name"] for covariate in site.trial().protocol["covariates"]]
        ['bdi', 'hoehn_yahr']
        """
        return Trial(**self.request("GET", self._trial))

    def check(
        self,
        patient_id: str,
        covariates: Mapping[str, Value] | None = None,
        eligibility: Mapping[str, bool] | None = None,
        unavailable_arms: Sequence[str] = (),
    ) -> Checked:
        """The values as `enrol` would understand them, or its refusal. Nothing is drawn.

        >>> try:
        ...     site.check("P2", {"bdi": 70, "hoehn_yahr": 2})
        ... except Refused as refusal:
        ...     print(refusal.errors)
        {'covariates.bdi': 'must be a finite number from 0 to 63, not 70'}
        """
        body = _enrolment(patient_id, covariates, eligibility, unavailable_arms)
        return Checked(**self._post(f"{self._site}/patients/check", body))

    def enrol(
        self,
        patient_id: str,
        covariates: Mapping[str, Value] | None = None,
        eligibility: Mapping[str, bool] | None = None,
        unavailable_arms: Sequence[str] = (),
    ) -> Allocated:
        """Randomize a patient. The same call again, at any time, gives the same answer.

        `unavailable_arms` are those of the trial's optional arms that the patient cannot have.

        >>> values = {"bdi": 8, "hoehn_yahr": 2}
        >>> site.enrol("P2", values) == site.enrol("P2", values)
        True
        """
        body = _enrolment(patient_id, covariates, eligibility, unavailable_arms)
        return Allocated(**self._post(f"{self._site}/patients", body))

    def record_response(
        self, patient_id: str, value: Value, visit: str | None = None, *, event: bool | None = None
    ) -> Response:
        """A number, or a level of a yes/no response. To change one, use `correct_response`.

        For a time to event, `event` says whether it happened then. If not, send a later time later.

        >>> site.record_response("P1", 31.25).value
        31.25
        """
        return Response(**self._act(patient_id, "responses", **_response(value, visit, event)))

    def correct(
        self,
        patient_id: str,
        *,
        reason: str,
        covariates: Mapping[str, Value] | None = None,
        eligibility: Mapping[str, bool] | None = None,
        new_id: str | None = None,
        outside_range: bool = False,
    ) -> Patient:
        """Put values or the id right. The allocation stands.

        >>> site.correct("P1", covariates={"bdi": 21}, reason="Digits swapped").current_covariates
        {'bdi': 21.0, 'hoehn_yahr': 2.5}
        """
        body = _enrolment(new_id, covariates, eligibility)
        body |= {"reason": reason, "outside_range": outside_range}
        return Patient(**self._post(f"{self._patient(patient_id)}/corrections", body))

    def correct_response(
        self,
        patient_id: str,
        value: Value | None,
        visit: str | None = None,
        *,
        reason: str,
        outside_range: bool = False,
        event: bool | None = None,
    ) -> Patient:
        """Change a recorded response or, with None, take it back."""
        change = {"response": _response(value, visit, event), "outside_range": outside_range}
        return Patient(**self._act(patient_id, "corrections", reason=reason, **change))

    def withdraw(
        self, patient_id: str, *, reason: str, scope: str | None = None, date: str | None = None
    ) -> Patient:
        """For a patient who has left the trial. They still count in the design.

        `scope` is `treatment`, `follow_up` or `data`, and `date` is such as `2026-03-01`.
        """
        terms = {
            name: text for name, text in (("scope", scope), ("date", date)) if text is not None
        }
        return Patient(**self._act(patient_id, "withdraw", reason=reason, **terms))

    def reinstate(self, patient_id: str, *, reason: str) -> Patient:
        """Take back a withdrawal."""
        return Patient(**self._act(patient_id, "reinstate", reason=reason))

    def void(self, patient_id: str, *, reason: str) -> Patient:
        """For a patient who was randomized in error. It is final."""
        return Patient(**self._act(patient_id, "void", reason=reason))

    def transfer(
        self, patient_id: str, site: str, *, reason: str, new_id: str | None = None
    ) -> Transferred:
        """Hand a patient's care to another site."""
        body = {"site": site, "patient_id": new_id, "reason": reason}
        return Transferred(**self._post(f"{self._patient(patient_id)}/transfer", body))

    def give_kit(
        self,
        patient_id: str,
        *,
        reason: str | None = None,
        replaces: str | None = None,
        request_id: str | None = None,
        visit: str | None = None,
        kit_type: str | None = None,
    ) -> GivenKit:
        """A further kit of the patient's arm or, as `kits`, all those of a `visit`.

        Only a visit that is due needs no reason.

        Retries within this call give one kit. So that a later call after `NoAnswer` gives the same
        kit too, pass a `request_id` of your own, such as "month-3".
        """
        named = {"replaces": replaces, "request_id": request_id or uuid.uuid4().hex}
        named |= {name: v for name, v in (("visit", visit), ("kit_type", kit_type)) if v}
        return GivenKit(**self._act(patient_id, "kits", reason=reason, **named))

    def unblind(self, patient_id: str, *, reason: str) -> Revealed:
        """In an emergency, get one patient's arm. The trial's managers are told."""
        return Revealed(**self._act(patient_id, "unblind", reason=reason))

    def patient(self, patient_id: str) -> Patient:
        """One of the site's patients."""
        return Patient(**self.request("GET", self._patient(patient_id)))

    def patients(self) -> Iterator[Patient]:
        """All of the site's patients, fetched a page at a time.

        >>> next(site.patients()).patient_id
        'P1'
        """
        return (Patient(**item) for item in self.items(f"{self._site}/patients"))

    def allocations(self) -> Iterator[Allocation]:
        """For a statistician: every allocation in the order made, with its probabilities.

        >>> sum(next(statistician.allocations()).probabilities.values())
        1.0
        """
        return (Allocation(**item) for item in self.items(f"{self._trial}/allocations"))

    def events(self, types: str | Sequence[str] = (), *, after: int = 0) -> Iterator[Event]:
        """For a monitor or a statistician: the trial's record, from after the event `after`.

        >>> [event.number for event in statistician.events("trial_created")]
        [1]
        """
        kinds = [types] if isinstance(types, str) else list(types)
        found = self.items(f"{self._trial}/events", type=kinds, after=after)
        return (Event(**item) for item in found)

    def report(self, **query: Any) -> dict[str, Any]:
        """For a statistician: counts, loss, bias and balance, `overall` and by site."""
        return dict(self._computed("report", query).json())

    def analysis(self, **query: Any) -> dict[str, Any]:
        """For a statistician: the adjusted differences between arms."""
        return dict(self._computed("analysis", query).json())

    def download(
        self, name: Literal["audit.zip", "audit.csv", "audit.pdf"], path: str | Path
    ) -> Path:
        """Save one of the trial's audit files. `equipoise.verify` takes the first."""
        Path(path).write_bytes(self._computed(name, {}).content)
        return Path(path)

    def request(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        query: Mapping[str, Any] | None = None,
        repeatable: bool | None = None,
    ) -> Any:
        """Any route. `body` is sent as JSON, or as a file if it is bytes.

        The reply is its JSON, or else its bytes. Only a GET or a PUT is sent again once it may
        have arrived, unless you say that the request is `repeatable`.

        >>> site.request("GET", "/v1/trials")["items"][0]["status"]
        'active'
        """
        if repeatable is None:
            repeatable = method.upper() in ("GET", "HEAD", "PUT")
        reply = self._connection.send(method, path, body, query, is_repeatable=repeatable)
        is_json = "json" in reply.headers.get("content-type", "json")
        return reply.json() if is_json and reply.content else reply.content

    def items(self, path: str, **query: Any) -> Iterator[dict[str, Any]]:
        """Everything in any route's list, fetched a page at a time as you go through it.

        >>> next(site.items(f"/v1/trials/{TRIAL}/notices", limit=100))["type"]
        'patient.randomized'
        """
        while True:
            page = self.request("GET", path, query=query)
            yield from page["items"]
            if page.get("next") is None:
                return
            query["after"] = page["next"]

    @property
    def _trial(self) -> str:
        return f"/v1/trials/{_segment('trial', self._trial_id)}"

    @property
    def _site(self) -> str:
        return f"{self._trial}/sites/{_segment('site', self._site_id)}"

    def _patient(self, patient_id: str) -> str:
        return f"{self._site}/patients/{_segment('patient_id', patient_id)}"

    def _act(self, patient_id: str, action: str, **body: object) -> Any:
        return self._post(f"{self._patient(patient_id)}/{action}", body)

    def _post(self, path: str, body: Mapping[str, object]) -> Any:
        """For the routes that recognize a repeat."""
        return self.request("POST", path, body, repeatable=True)

    def _computed(self, name: str, query: Mapping[str, Any]) -> Any:
        timeout, path = max(self._connection.timeout, _REPORT_SECONDS), f"{self._trial}/{name}"
        return self._connection.send("GET", path, None, query, is_repeatable=True, timeout=timeout)


def _response(value: Value | None, visit: str | None, event: bool | None) -> dict[str, Any]:
    """An earlier service would refuse the field `event`, even as null."""
    return {"value": value, "visit": visit} | ({} if event is None else {"event": event})


def _enrolment(
    patient_id: str | None,
    covariates: Mapping[str, Value] | None,
    eligibility: Mapping[str, bool] | None,
    unavailable_arms: Sequence[str] = (),
) -> dict[str, object]:
    return {
        "patient_id": patient_id,
        "covariates": {} if covariates is None else dict(covariates),
        "eligibility": {} if eligibility is None else dict(eligibility),
        **({"unavailable_arms": unavailable_arms} if unavailable_arms else {}),
    }


def _segment(name: str, value: str | None) -> str:
    if value is None or str(value) in ("", ".", ".."):
        raise ValueError(f"this call needs a {name}" + ": give it to Client()" * ("_" not in name))
    return quote(str(value), safe="")
