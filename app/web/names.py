"""What pages call the trials, sites and questions that the record knows by their ids."""

from collections.abc import Iterable

from app.access.people import Membership
from app.audit import chain
from app.audit.views import Happening
from app.protocol.protocol import SITE, Protocol, Site
from app.storage.store import Store
from app.trials.trial import reading

_SITE_FIELDS = ("site", "to_site", "origin")


class Names:
    """For one page, which reads a trial at most once, and only if it names something there.

    It checks no role, so pass it only ids that the reader may see.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._protocols: dict[str, Protocol] = {}
        self._questions: dict[str, dict[int, dict[str, str]]] = {}

    def trial(self, trial_id: str) -> str:
        protocol = self._protocol(trial_id)
        return (protocol.title or trial_id) + (" (rehearsal)" if protocol.rehearsal else "")

    def site(self, trial_id: str, site_id: str) -> str:
        site = self._site(trial_id, site_id)
        return (site and site.name) or site_id

    def shared_zone(self, roles: Iterable[Membership]) -> str | None:
        """The time zone of someone who works only at sites, if these all have the same one."""
        zones = set()
        for held in roles:
            site = self._site(held.trial, held.site) if held.trial and held.site else None
            zones.add(site.time_zone if site else None)
        return zones.pop() if len(zones) == 1 else None

    def question(self, trial_id: str, question_id: str, version: int | None = None) -> str:
        """As that version of the protocol worded it, or else as it was last worded."""
        if trial_id not in self._questions:
            with reading(self._store, trial_id) as trial:
                worded = {
                    event.protocol_version: {
                        each["id"]: each["text"] for each in event.protocol.get("eligibility", ())
                    }
                    for event in chain.protocol_versions(trial.db, trial_id)
                }
                worded[trial.protocol_version] = {q.id: q.text for q in trial.protocol.eligibility}
            self._questions[trial_id] = worded
        versions = self._questions[trial_id]
        wordings = [versions.get(version or 0, {}), *reversed(versions.values())]
        return next((texts[question_id] for texts in wordings if question_id in texts), question_id)

    def field(self, trial_id: str, path: str) -> str:
        """A factor's name or a question's text, from a path such as `eligibility.consent`."""
        if path.startswith("eligibility."):
            return self.question(trial_id, path.removeprefix("eligibility."))
        return path.removeprefix("covariates.")

    def event(self, trial_id: str, event: Happening) -> str:
        """The event in words."""
        data = dict(event.data)
        data |= {name: self.site(trial_id, data[name]) for name in _SITE_FIELDS if data.get(name)}
        if (
            SITE in (values := data.get("covariates") or {})
            and self._protocol(trial_id).site_is_covariate
        ):
            data["covariates"] = values | {SITE: self.site(trial_id, values[SITE])}
        if data.get("field"):
            data["field"] = self.field(trial_id, data["field"])
        if answers := data.get("eligibility"):
            version = data.get("protocol_version")
            named = {self.question(trial_id, q, version): answer for q, answer in answers.items()}
            if len(named) == len(answers):  # Two questions with one text need their ids.
                data["eligibility"] = named
        return event.model_copy(update={"data": data}).in_words()

    def _site(self, trial_id: str, site_id: str) -> Site | None:
        """A role outlasts its site if that is removed from a draft."""
        return next((site for site in self._protocol(trial_id).sites if site.id == site_id), None)

    def _protocol(self, trial_id: str) -> Protocol:
        if trial_id not in self._protocols:
            with reading(self._store, trial_id) as trial:
                self._protocols[trial_id] = trial.protocol
        return self._protocols[trial_id]
