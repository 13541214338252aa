"""The kits that a patient gets after their allocation, and stops on dosing."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from app.events.checks import require
from app.events.event import Event, Shown, from_format
from app.events.kits import KitStatus
from app.events.patients import PatientEvent
from app.protocol.supply import DosingStops

if TYPE_CHECKING:
    from app.events.state import TrialState


class KitGiven(PatientEvent, type="kit_given", format=2, title="Further kit given"):
    kit: Shown[str]
    replaces: Shown[str | None]
    request_id: str | None
    visit: Shown[str | None] = from_format(3, None)
    more_kits: Shown[list[str] | None] = from_format(3, None)  # If the visit has several
    outside_schedule: Shown[bool] = False

    @property
    def kits(self) -> list[str]:
        return [self.kit, *(self.more_kits or ())]

    def check(self, state: TrialState) -> None:
        super().check(state)
        patient, day = state.patients[self.key], self.day_at_site(state)
        supply, site, arm = state.protocol.supply, patient.current_site, patient.allocation.arm
        require(patient.status == "enrolled", "its patient had left the trial")
        require(self.replaces in (None, *patient.kits), "it replaces another patient's kit")
        require(not state.dosing_stops.covers(site, arm), "dosing had been stopped")
        require(arm not in (patient.allocation.unavailable_arms or ()), "its arm was ruled out")
        began, dispensed = self.day_at_site(state, patient.allocated_at), patient.visits
        until = supply.must_last_until(day, began, [*dispensed, self.visit or ""])
        for code in self.kits:
            state.kits.check_given(code, site, arm, until)
        is_on_schedule = not supply.schedule or bool(self.replaces)
        if self.visit:
            visit = supply.read_visit("visit", self.visit)
            require(self.visit not in dispensed, "its visit had been dispensed already")
            state.kits.check_types(self.kits, supply, supply.kits_at(visit))
            is_on_schedule = supply.is_on_schedule(visit, day, began, dispensed)
        require(self.visit or not self.more_kits, "it gives several kits at no visit")
        if self.replaces:
            same_type = [supply.type_of(state.kits[self.replaces].kit_type)]
            state.kits.check_types(self.kits, supply, same_type)
        require(
            is_on_schedule or (self.outside_schedule and self.stamp.reason),
            "it is outside the schedule, with no reason",
        )

    def apply(self, state: TrialState) -> None:
        patient = state.patients[self.key]
        patient.further_kits += self.kits
        patient.visits += [self.visit] if self.visit else []
        for code in self.kits:
            state.kits.give(code, self.stamp.number, patient.event)
        if self.replaces and state.kits[self.replaces].is_with(patient.event):
            state.kits.change(state.kits[self.replaces], status=KitStatus.REPLACED)

    def heading(self) -> str:
        if self.visit:
            return f"Dispensed for {self.visit}"
        return "Kit replaced" if self.replaces else self.title

    def words(self) -> str:
        given = f"{self.replaces} → {self.kit}" if self.replaces else ", ".join(self.kits)
        return f"{given} (outside the schedule)" if self.outside_schedule else given


class KitHandedOver(PatientEvent, type="kit_handed_over", format=3, title="Kit handed over"):
    """One that the service did not name, by mistake or in an outage. It may be of any arm."""

    kit: Shown[str]
    instead_of: Shown[str | None] = None  # It is set aside, and nobody else is given it.
    visit: Shown[str | None] = None

    def check(self, state: TrialState) -> None:
        super().check(state)
        patient = state.patients[self.key]
        require(self.instead_of in (None, *patient.kits), "it sets aside another patient's kit")
        later = [each.visit for each in state.protocol.supply.schedule[1:]]
        require(self.visit in (None, *later), "its visit is not in the schedule")
        is_possible = state.kits[self.kit].on_hand_over({self.site, patient.current_site})
        require(is_possible, "its kit cannot have been at its patient's site")

    def apply(self, state: TrialState) -> None:
        patient = state.patients[self.key]
        if self.instead_of and state.kits[self.instead_of].holder == patient.event:
            state.kits.change(state.kits[self.instead_of], **state.kits[self.instead_of].not_taken)
        changes = state.kits[self.kit].on_hand_over({self.site, patient.current_site}) or {}
        state.kits.change(
            state.kits[self.kit], **changes, given_in=self.stamp.number, holder=patient.event
        )
        if self.kit not in patient.kits:
            patient.further_kits.append(self.kit)
        if self.visit and self.visit not in patient.visits:
            patient.visits.append(self.visit)

    def words(self) -> str:
        instead = f", instead of {self.instead_of}" if self.instead_of else ""
        return self.kit + instead + (f", for {self.visit}" if self.visit else "")


class DosingChanged(Event):
    """Of some arms, of a site or, with neither, of the whole trial."""

    is_stop: ClassVar[bool]

    site: Shown[str | None] = None
    arms: Shown[list[str] | None] = None

    def after(self, before: DosingStops) -> DosingStops:
        return before.changed(self.is_stop, self.site, self.arms or ())

    def check(self, state: TrialState) -> None:
        is_site_known = self.site is None or state.protocol.site(self.site)
        require(
            is_site_known and set(self.arms or ()) <= set(state.protocol.arms),
            "its site or arm is not in the protocol",
        )

    def apply(self, state: TrialState) -> None:
        state.dosing_stops = self.after(state.dosing_stops)

    def words(self) -> str:
        return ", ".join(self.arms or ()) or ("at one site" if self.site else "in the whole trial")


class DosingStopped(DosingChanged, type="dosing_stopped", format=3, title="Dosing stopped"):
    is_stop = True


class DosingResumed(DosingChanged, type="dosing_resumed", format=3, title="Dosing resumed"):
    is_stop = False


class UnblindedByStop(
    PatientEvent, type="unblinded_by_stop", format=3, title="Unblinded by a stop on dosing"
):
    """Their site can see that they get no more kits while others do, or must give one back."""

    def check(self, state: TrialState) -> None:
        super().check(state)
        patient = state.patients[self.key]
        held = [state.kits[code] for code in patient.kits]
        arms = {patient.allocation.arm, *(k.arm for k in held if k.may_be_with(patient.event))}
        is_stopped = arms.intersection(state.dosing_stops.arms)
        require(is_stopped, "no stop on dosing applied to its patient")

    def apply(self, state: TrialState) -> None:
        state.patients[self.key].unblinded = True
