"""The accountability log in words, for its page and its PDF, and in columns, for its CSV."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from app.formats.numbers import plural
from app.formats.spreadsheets import to_csv
from app.http.problems import Forbidden
from app.protocol.protocol import Protocol
from app.protocol.time_zones import local_time
from app.trials.kits.accountability import AccountabilityLog, KitBalance, KitMovement, PatientKit

Part = Literal["site", "patient", "balance"]
Rows = list[dict[str, str]]  # Each row's cells, by their columns' titles

_HEADINGS = {
    "received": "Received",
    "on_shelf": "On the shelf",
    "with_patients": "With patients",
    "returned": "Returned",
    "damaged": "Damaged",
    "set_aside": "Set aside",
    "sent_away": "Sent away",
    "destroyed": "Destroyed",
}
_NOT_AT_DEPOT = ("with_patients", "damaged", "set_aside")
_FATES = {
    "set_aside_at": "Set aside",
    "handed_to_another_at": "Handed to another patient",
    "damaged_at": "Damaged or lost",
    "returned_at": "Returned",
    "sent_away_at": "Taken back to the depot",
    "destroyed_at": "Destroyed",
}


def place_name(protocol: Protocol, site_id: str | None) -> str:
    site = protocol.site(site_id) if site_id else None
    return (site.name if site else None) or site_id or "the depot"


@dataclass(frozen=True)
class LogTables:
    log: AccountabilityLog
    protocol: Protocol

    NUMBERS = ("Kits", *_HEADINGS.values())  # The titles of the columns that hold one

    @property
    def place(self) -> str:
        return place_name(self.protocol, self.log.site)

    @property
    def zone(self) -> str:
        site = self.protocol.site(self.log.site or "")
        return (site.time_zone if site else None) or "UTC"

    @property
    def as_of(self) -> str:
        return f"As of event {self.log.as_of_event}, {self._time(self.log.as_of)} {self.zone}"

    @property
    def explanation(self) -> str:
        _, *others = (_HEADINGS[name].lower() for name in self._headings)
        more = (
            "A kit stays in the balance of the site that gave it, even if its patient moves."
            if self.log.site
            else "Returned kits came back used, damaged or set aside, and await destruction."
        )
        return (
            f"Received = {' + '.join(others)}. The shelf includes unused kits that are not fit to "
            f"be given. {more}"
        )

    def reconciliation(self) -> Rows:
        return [
            self._type(each.kit_type)
            | {_HEADINGS[name]: f"{getattr(each, name):,}" for name in self._headings}
            for each in self.log.reconciliation
        ]

    def movements(self) -> Rows:
        has_patients = self.log.patients is not None
        return [
            {"Recorded": self._time(each.at), "Movement": self._movement(each)}
            | ({"Patient": each.patient_id or ""} if has_patients else {})
            | self._type(each.balance.kit_type)
            | {"Codes": ", ".join(each.codes), "By": each.by}
            | {"Kits": f"{len(each.codes):,}", "On the shelf": f"{each.balance.on_shelf:,}"}
            for each in self.log.movements
        ]

    def patients(self) -> Rows:
        return [
            {"Patient": self._patient(each)}
            | ({"Visit": each.visit or ""} if self.protocol.supply.schedule else {})
            | {"Kit": each.kit}
            | self._type(each.kit_type)
            | {"Given": self._given(each), "By": each.given_by, "Since then": self._fate(each)}
            for each in self._patients
        ]

    def csv(self, part: Part) -> bytes:
        """With the fields of the API's reply."""
        if part == "site":
            own = [name for name in KitMovement.model_fields if name != "balance"]
            titles = [*own, "count", *KitBalance.model_fields]
            rows = [
                each.model_dump(mode="json")
                | {"codes": ", ".join(each.codes), "count": len(each.codes)}
                | each.balance.model_dump()
                for each in self.log.movements
            ]
        else:
            is_balance = part == "balance"
            titles = list((KitBalance if is_balance else PatientKit).model_fields)
            items = self.log.reconciliation if is_balance else self._patients
            rows = [each.model_dump(mode="json") for each in items]
        cells: list[list[Any]] = [[row[title] for title in titles] for row in rows]
        return to_csv([titles, *cells])

    @property
    def _patients(self) -> list[PatientKit]:
        if self.log.patients is None:
            raise Forbidden("The log by patient is for the site, monitors and statisticians.")
        return self.log.patients

    @property
    def _headings(self) -> list[str]:
        return [name for name in _HEADINGS if self.log.site or name not in _NOT_AT_DEPOT]

    def _type(self, kit_type: str | None) -> dict[str, str]:
        return {"Kit type": kit_type} if kit_type else {}

    def _time(self, moment: datetime) -> str:
        return f"{local_time(moment, self.zone):%Y-%m-%d %H:%M}"

    def _movement(self, line: KitMovement) -> str:
        other, shipment = place_name(self.protocol, line.other_site), line.shipment
        at = f", at {other}" if line.other_site else ""
        what = {
            "listed": "Listed as being here",
            "received": f"Received from {other}, shipment {shipment}",
            "given": "Given",
            "handed_over": "Handed over, though not named",
            "set_aside": f"Set aside{at}",
            "returned": f"Returned by a patient{at}",
            "damaged": f"Damaged or lost{at}",
            "sent": f"Sent to {other}, shipment {shipment}",
            "collected": f"Taken back {'to' if self.log.site else 'from'} {other}",
            "destroyed": f"Destroyed{at}",
            "cancelled": f"Shipment {shipment} cancelled: these never left",
            "lost": f"Shipment {shipment} lost: these never arrived",
        }[line.kind]
        return f"{what}. Reason: {line.reason}" if line.reason else what

    def _patient(self, kit: PatientKit) -> str:
        is_enrolled = kit.patient_status == "enrolled"
        return kit.patient_id if is_enrolled else f"{kit.patient_id} ({kit.patient_status})"

    def _given(self, kit: PatientKit) -> str:
        at = "" if kit.site == self.log.site else f", at {place_name(self.protocol, kit.site)}"
        return self._time(kit.given_at) + at

    def _fate(self, kit: PatientKit) -> str:
        steps = [f"Replaced by {kit.replaced_by}"] if kit.replaced_by else []
        for name, words in _FATES.items():
            if moment := getattr(kit, name):
                steps.append(f"{words} {local_time(moment, self.zone):%Y-%m-%d}")
                if name == "returned_at" and kit.units_left is not None:
                    steps[-1] += f", with {plural(kit.units_left, 'unit')} left"
        return ". ".join(steps) or "With the patient"
