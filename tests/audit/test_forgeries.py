"""Each of the verifier's rules has a forged record that it alone rejects.

A row names the rule by its function and its message, and gives the forgery. The forgery must fail
with that message, and must pass once that one rule is switched off. Where it cannot pass, because
the rule only puts into words what would stop the verifier anyway, `otherwise` says what happens.
"""

# A row is easier to read, and to search for, with its message on one line.
# ruff: noqa: E501

import json
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache
from typing import NamedTuple

import pytest
from sqlalchemy import text

from app.access.roles import COMMAND_LINE
from app.audit import bundle, chain
from app.audit.replay import Replay
from app.audit.verification import LARGEST_BUNDLE, LARGEST_DOCUMENT, MOST_FILES, verify_bundle
from app.events.checks import VerificationError
from app.events.event import TYPES, read_event
from app.events.kits import KitsChanged
from app.events.state import TrialState
from app.trials.audit_trail.verification import verify
from app.trials.trial import load
from tests.support.client import SEED, ok
from tests.support.histories import chained, pack, resealed, unpack
from tests.support.rules import find_rules
from tests.support.stored_events import EXAMPLES, STORED, Record

RULES = list(find_rules())
MALFORMED = "it is not a well-formed event that its protocol allows"
CRASH = "an exception that is no verdict"


class Forgery(NamedTuple):
    function: str
    message: str
    forged: object
    otherwise: str | None = None  # How it fails with the rule switched off; None if it passes


# The events.

LIFECYCLE, PATIENTS, KITS, ACCESS, CONNECTIONS, RECOVERY = map(
    Record.of, ["lifecycle", "patients", "kits", "access", "connections", "recovery"]
)
CREATED, ACTIVE = LIFECYCLE.upto("trial_created"), LIFECYCLE.upto("trial_activated")
AMENDED, LOCKED = LIFECYCLE.upto("protocol_amended"), LIFECYCLE.upto("trial_locked")
IMPORTED, SECOND = PATIENTS.upto("patient_allocated"), PATIENTS.upto("patient_allocated", 2)
DRAWN, BY_HAND = PATIENTS.upto("patient_allocated", 3), PATIENTS.upto("patient_allocated", 5)
WITH_KIT, FURTHER_KIT = KITS.upto("patient_allocated"), KITS.upto("kit_given")
LISTED, SENT = KITS.upto("kits_added"), KITS.upto("kits_sent")
APPROVED, SETTLED = ACCESS.upto("approval_given"), CONNECTIONS.upto("redcap_difference_settled")
NORTH, SOUTH = {"id": "north"}, {"id": "south"}
STRANGER = {"id": "stranger", "name": "A stranger", "role": "admin"}
KIT = {"code": "X1", "arm": "A", "batch": None, "expires": None, "site": None}
UNEVEN = {"A": 0.6, "B": 0.4}
SUPPLY, EMERGENCIES = Record.of("supply"), Record.of("emergencies")
WITHOUT_C, WITHOUT_B = (Record.of("platform").upto("patient_allocated", nth) for nth in (2, 3))
LOOKED = Record.of("looks").upto("look_made")
CONDUCT = Record.of("conduct")
RELEASED = Record.of("close-out").upto("allocations_released")
OFFERED, SCREENED = CONDUCT.upto("transfer_offered"), CONDUCT.upto("screening_logged")
WITHOUT_DATA = CONDUCT.upto("patient_withdrawn")
BY_KIT, FIRST_VISIT = SUPPLY.upto("patient_allocated"), SUPPLY.upto("patient_allocated", 3)
VISIT, EXTRA_KIT = SUPPLY.upto("kit_given"), SUPPLY.upto("kit_given", 2)
WRONG_KIT, STOPPED = SUPPLY.upto("kit_handed_over"), SUPPLY.upto("dosing_stopped")
STOPS = [{"arms": ["A"]}, {"arms": None, "site": "north"}, {"arms": None}]
# It has the shelf life, but expires before the next visit's window closes.
SHORT_DATED = KIT | {"site": "north", "kit_type": "large"}
SHORT_DATED["expires"] = str(date.fromisoformat(VISIT.last["at"][:10]) + timedelta(20))
NOT_ALLOWED = "a kit was not in a place or a state that allows it"

# fmt: off
EVENTS = [
    # The chain
    Forgery("Replay._check_link", "its format is not known; upgrade Equipoise",
            CREATED.stamp(format=99)),
    Forgery("Replay._check_link", "its engine is not known; upgrade Equipoise",
            CREATED.stamp(engine="99")),
    Forgery("Replay._check_link", "it is missing or out of order (found {})",
            ACTIVE.link(number=99)),
    Forgery("Replay._check_link", "its hash is not the one that event {} follows: one of them was changed",
            ACTIVE.link(previous="f" * 64)),
    Forgery("Replay._check_link", "it is not a chain's start",
            CREATED.link(previous="f" * 64)),
    Forgery("Replay._check_link", "it belongs to another trial",
            LOCKED.stamp(chain="another")),
    Forgery("Replay._check_link", "its time, actor or reason is not text",
            CREATED.stamp(reason=["Synthetic"])),
    Forgery("Replay.feed", MALFORMED,
            ACCESS.upto("token_revoked").data(token_id="unknown")),
    Forgery("Replay.feed", MALFORMED,
            ACCESS.upto("token_expiry_set").data(token_id="unknown")),
    Forgery("Replay.in_batches", MALFORMED,
            DRAWN.data(probabilities={"A": 0.5})),
    Forgery("Replay.feed", "the seed is not the one committed to",
            ACTIVE.given(seed=bytes(32))),
    Forgery("Replay.check_receipts", "the receipt {} is not in the chain: {}",
            ACTIVE.given(receipts=["f" * 64])),

    # What holds for every event. Most of these types have no rule of their own.
    Forgery("TrialState.check", "only the first event creates",
            CREATED.again()),
    *(Forgery("TrialState.check", "only the first event creates",
              CREATED.then(kind).without("trial_created"))
      for kind in ("role_revoked", "investigators_named", "unblinded_read", "database_restored", "contacts_named")),
    Forgery("PatientWithdrawn.check", "its scope is not a known one",
            WITHOUT_DATA.data(scope="everything")),
    Forgery("PatientReinstated.check", "its patient was not withdrawn",
            CONDUCT.upto("patient_reinstated").again()),
    Forgery("ResponseRecorded.check", "its patient had withdrawn from follow-up",
            WITHOUT_DATA.then("response_recorded")),
    Forgery("CorrectionEvent.check", "its patient had withdrawn their data",
            WITHOUT_DATA.then("patient_id_corrected").stamp(data={"site": "north", "patient_id": "01-1", "sequence": 1, "before": "01-1", "after": "01-2"})),
    Forgery("TransferOffered.check", "it is not to another of the trial's sites",
            OFFERED.data(to_site="north")),
    Forgery("TransferOffered.check", "an earlier offer had not been answered",
            OFFERED.again()),
    *(Forgery("_check_offer", "no such transfer was on offer",
              CONDUCT.upto(kind).data(offer="another"))
      for kind in ("transfer_declined", "transfer_cancelled", "patient_transferred")),
    Forgery("_check_form", "its id has the wrong form",
            CONDUCT.upto("patient_allocated").data(patient_id="08-1")),
    Forgery("PatientAllocated._check_place", "the trial or site was not open for enrolment",
            CONDUCT.upto("patient_allocated").without("site_status_changed")),
    Forgery("ScreeningLogged.check", "its site is not in the protocol",
            SCREENED.data(site="nowhere")),
    Forgery("ScreeningLogged.check", "it is not the site's next entry",
            SCREENED.again()),
    Forgery("ScreeningLogged.check", "its exclusion is not a known one",
            SCREENED.data(exclusion="A name")),
    Forgery("ScreeningRetracted.check", "no such entry stood in the log",
            CONDUCT.upto("screening_retracted").again()),
    Forgery("TrialState.check", "the trial was locked",
            LOCKED.then("recruitment_planned")),
    *(Forgery("TrialState.check", "it belongs in the service's own chain",
              ACTIVE.then(kind))
      for kind in ("account_changed", "signed_in")),

    # A trial's life
    Forgery("ProtocolEvent.check", "the protocol was already frozen",
            ACTIVE.again()),
    Forgery("ProtocolEvent.check", "the protocol is another trial's",
            CREATED.protocol(id="another")),
    Forgery("DraftEdited.check", "it renames an unknown site",
            LIFECYCLE.upto("draft_edited", 2).data(renamed_sites={"nowhere": "south"})),
    Forgery("ProtocolAmended.check", "a trial that is {} cannot be amended",
            ACTIVE.then("trial_status_changed", after="closed").then("protocol_amended")),
    Forgery("ProtocolAmended.check", "it skips a version",
            AMENDED.data(protocol_version=3)),
    Forgery("ProtocolAmended.check", "it changes a part that cannot be amended",
            AMENDED.protocol(blinding="blinded")),
    Forgery("ProtocolAmended.check", "it goes back to an earlier engine",
            AMENDED.stamp(engine="1")),
    Forgery("ProtocolAmended.check", "its engine lacks its settings",
            AMENDED.on_engine("1").protocol(arms=["A", "B", "C"])),
    Forgery("ProtocolAmended.check", "it removes a site",
            AMENDED.protocol(sites=[NORTH])),
    Forgery("_check_status", "the status was {}",
            LIFECYCLE.upto("trial_status_changed").again()),
    Forgery("_check_status", "the new status is not a known one",
            LIFECYCLE.upto("site_status_changed").data(after="draft")),
    Forgery("SiteStatusChanged.check", "its site is not in the protocol",
            LIFECYCLE.upto("site_status_changed").data(site="nowhere")),
    Forgery("TrialLocked.check", "only a closed trial can be locked",
            ACTIVE.then("trial_locked")),
    Forgery("TrialUnlocked.check", "an unlocking needs a lock and a reason",
            LIFECYCLE.upto("trial_unlocked").stamp(reason=None)),
    Forgery("AllocationsReleased.check", "only a locked trial's allocations can be released",
            RELEASED.without("trial_locked")),
    Forgery("AllocationsReleased.check", "the allocations had been released before",
            RELEASED.again()),
    Forgery("AllocationsReleased.check", "it needed an approver who had not locked the trial",
            RELEASED.after("approvers_named")),
    Forgery("RecoveryCompleted.check", "there was no restore to recover from",
            RECOVERY.upto("recovery_completed").again()),

    # An allocation
    Forgery("PatientAllocated.check", "it names another engine than the trial's",
            DRAWN.stamp(engine="1")),
    Forgery("PatientAllocated.check", "it names another protocol",
            IMPORTED.data(protocol_version=2)),
    Forgery("PatientAllocated.check", "its arm is not in the protocol",
            IMPORTED.data(arm="Z")),
    Forgery("PatientAllocated.check", "its covariates are not as the protocol reads them",
            IMPORTED.data(covariates={"age": "50", "stage": "I"})),
    Forgery("PatientAllocated.check", "it was imported after its site had begun to enrol",
            BY_HAND.data(basis="imported")),
    Forgery("PatientAllocated.check", "an imported allocation has no kit",
            WITH_KIT.then("patient_allocated", basis="imported", draw=None, target=None, probabilities=None)
            .without("patient_allocated").stamp(reason="Imported")),
    Forgery("PatientAllocated.check", "its stage is not text",
            Record.of("stages").upto("patient_allocated").data(stage=1)),
    Forgery("PatientAllocated.check", "only an imported allocation states its stage",
            DRAWN.data(stage="1")),
    Forgery("PatientAllocated.check", "its patient was not shown to be eligible",
            WITH_KIT.data(eligibility={"consent": False})),
    Forgery("PatientAllocated.check", "it has a kit if, and only if, its trial has kits",
            WITH_KIT.data(kit=None)),
    Forgery("PatientAllocated._check_place", "its site is not in the protocol",
            IMPORTED.data(site="nowhere")),
    Forgery("PatientAllocated._check_place", "the trial or site was not open for enrolment",
            CONNECTIONS.upto("trial_activated").then("site_status_changed").then("patient_allocated")),
    Forgery("PatientAllocated._check_place", "it is out of its site's sequence",
            IMPORTED.data(sequence=2)),
    Forgery("PatientAllocated._check_place", "its site was full",
            SECOND.protocol(sites=[NORTH | {"capacity": 1}, SOUTH])),
    Forgery("PatientAllocated._check_place", "the trial was full",
            SECOND.protocol(capacity=1)),
    Forgery("PatientAllocated.check", "a cap on one of its levels had been reached",
            WITHOUT_B.protocol(caps=[{"covariate": "stage", "level": "II", "most": 2}])),
    *(Forgery("PatientAllocated._check_available", "its unavailable arms are not as the protocol allows", forged)
      for forged in (WITHOUT_C.protocol(sites=[NORTH | {"unavailable_arms": ["C"]}, SOUTH]).upto("patient_allocated"),
                     WITHOUT_B.data(unavailable_arms=["B", "B"]))),
    Forgery("PatientAllocated._check_available", "its arm was not available",
            WITHOUT_B.data(arm="B")),
    Forgery("_check_form", "its id has the wrong form",
            IMPORTED.protocol(patient_ids={"format": "999"})),
    Forgery("_check_free", "its id is another patient's",
            SECOND.data(patient_id="e1")),
    Forgery("Replay._check_allocation", "a manual or imported allocation has a reason and no draw",
            BY_HAND.stamp(reason=None)),
    Forgery("Replay._check_allocation", "its draw is not in [0, 1)",
            DRAWN.data(draw=-0.1)),
    Forgery("Replay._check_allocation", "its draw is not the one that the seed gives",
            DRAWN.data(draw=0.1).given(seed=bytes.fromhex(SEED))),
    Forgery("Replay._check_decisions", "its {} cannot be reproduced from the history before it",
            DRAWN.data(probabilities=UNEVEN)),
    Forgery("Replay._check_decisions", "its {} cannot be reproduced from the history before it",
            DRAWN.data(target=UNEVEN)),
    Forgery("Replay._check_decisions", "its basis or stratum is not the one that the rule gives",
            DRAWN.data(basis="coin")),
    Forgery("Replay._check_decisions", "its slot is not the one that its draw picks",
            RECOVERY.upto("patient_allocated", 2).data(slot=0)),
    Forgery("_check_arms", "its arm is not the one that its draw picks",
            DRAWN.data(arm="B")),

    # Interim looks
    Forgery("LookMade.check", "it is not the next look",
            LOOKED.data(look=2)),
    Forgery("LookMade.check", "no look could be made then",
            LOOKED.again().data(look=2)),
    Forgery("LookMade.check", "its figures cannot be reproduced from the record before it",
            LOOKED.data(figures=LOOKED.last["data"]["figures"] | {"boundary": 1.96})),

    # A patient, afterwards
    Forgery("PatientEvent.check", "it is about a patient who has not been allocated",
            PATIENTS.upto("patient_voided").data(sequence=99), otherwise=MALFORMED),
    Forgery("PatientEvent.check", "it mixes up patients",
            PATIENTS.upto("code_resolved").data(patient_id="P2")),
    Forgery("PatientEvent.check", "the patient had been voided",
            PATIENTS.upto("patient_voided").again()),
    Forgery("PatientEvent.check", "its patient was at another site",
            PATIENTS.upto("patient_withdrawn").data(at_site="south")),
    Forgery("_check_visit", "its visit is not in the protocol",
            PATIENTS.upto("response_recorded").data(visit="M1")),
    Forgery("_check_visit", "its earlier value is not the one on record",
            PATIENTS.upto("response_corrected").data(before=31.0)),
    Forgery("_check_value", "its value is not valid",
            PATIENTS.upto("response_recorded").data(value="12.5")),
    Forgery("CovariatesCorrected.check", "its earlier value is not the one on record",
            PATIENTS.upto("covariates_corrected").data(before={"age": 69.0})),
    Forgery("CovariatesCorrected.check", "its covariates are not as the protocol reads them",
            PATIENTS.upto("covariates_corrected").data(after={"age": "71.5"})),
    Forgery("EligibilityCorrected.check", "its flags do not follow from its answers",
            KITS.upto("eligibility_corrected").data(unmet=[])),
    Forgery("_check_new_id", "its earlier id is not the one on record",
            PATIENTS.upto("patient_id_corrected").data(before="P9")),
    Forgery("PatientTransferred.check", "its site is not in the protocol",
            PATIENTS.upto("patient_transferred").data(to_site="nowhere")),
    Forgery("PatientUnblinded.check", "its actor was not a named investigator",
            ACCESS.upto("patient_unblinded").data(no_investigator=False)),
    Forgery("PatientUnblinded.check", "it needed no investigator, yet says so",
            PATIENTS.upto("patient_unblinded").data(no_investigator=True)),
    Forgery("PatientUnblinded.check", "its actor did not have the role safety",
            EMERGENCIES.upto("patient_unblinded").stamp(actor=STRANGER)),
    Forgery("CodeBreakFileMade.check", "a file of that name had been made before",
            EMERGENCIES.upto("code_break_file_made").again()),
    Forgery("check_break", "no such code-break file had been made",
            EMERGENCIES.upto("patient_unblinded", 2).without("code_break_file_made")),
    Forgery("KitUnblinded.check", "the kit that it opens had not been listed",
            EMERGENCIES.upto("kit_unblinded").data(kit="X1")),

    # Kits
    Forgery("SupplyEvent.check", "the trial has no kits",
            ACTIVE.then("kits_withdrawn", codes=[], batch="L1")),
    Forgery("KitsAdded.check", "it lists a kit twice",
            LISTED.again()),
    Forgery("KitsAdded.check", "a kit's arm or site is not in the protocol",
            LISTED.data(count=1, kits=[KIT | {"arm": "Z"}])),
    Forgery("KitsAdded.check", "it lists a kit of a withdrawn batch",
            LISTED.then("kits_withdrawn", batch="L9").then("kits_added", count=1, kits=[KIT | {"batch": "l9"}])),
    Forgery("KitsCompleted.check", "it changes a kit that had been given",
            WITH_KIT.then("kits_completed", kits=[{"code": "A4", "batch": "L1", "expires": None}])),
    Forgery("KitsCompleted.check", "it changes an expiry or a batch that was on record",
            KITS.upto("kits_completed").again()),
    Forgery("KitsSent.check", "its site is not in the protocol",
            SENT.data(site="nowhere")),
    Forgery("KitsSent.check", "its shipment is out of order",
            SENT.data(shipment=2)),
    Forgery("KitsSent.check", "it sends a kit that was withdrawn or in quarantine, or was elsewhere",
            SENT.again().data(shipment=2)),
    Forgery("KitsReceived.check", "no such shipment was on its way to its site",
            KITS.upto("kits_received").again()),
    Forgery("KitsChanged.check", NOT_ALLOWED,
            KITS.upto("kit_damaged").again()),
    Forgery("KitGiven.check", "its patient had left the trial",
            WITH_KIT.then("patient_withdrawn", sequence=1).then("kit_given")),
    Forgery("KitGiven.check", "it replaces another patient's kit",
            FURTHER_KIT.data(replaces="A3")),
    Forgery("LoggedKits.check_stock", "its site lacked a usable kit of some open arm",
            KITS.upto("kits_withdrawn").data(codes=["B1", "B2", "B3", "B4"]).then("patient_allocated")),
    Forgery("LoggedKits.check_given", "its kit is not in the list",
            FURTHER_KIT.data(kit="X1"), otherwise=MALFORMED),
    *(Forgery("LoggedKits.check_given", "its kit had been given before, or was not at its site",
              FURTHER_KIT.data(kit=code))
      for code in ("A4", "A5")),
    Forgery("LoggedKits.check_given", "its kit had expired or been withdrawn, or was short-dated or in quarantine",
            FURTHER_KIT.stamp(at="2999-01-02T12:00:00.000000Z")),
    Forgery("LoggedKits.check_given", "its kit is not of the patient's arm",
            FURTHER_KIT.data(kit="B2")),

    # The drug supply
    Forgery("ProtocolAmended.check", "it changes a part that cannot be amended",
            BY_KIT.then("protocol_amended", protocol=SUPPLY.events[0]["data"]["protocol"]).protocol(supply={"kit_types": ["large", "small"]})),
    *(Forgery("SupplyEvent.check", "the trial has no kits",
              ACTIVE.then(kind, codes=[]))
      for kind in ("kits_quarantined", "kits_released")),
    *(Forgery("KitsSent.check", "it sends a kit that was withdrawn or in quarantine, or was elsewhere", forged)
      for forged in (
          SUPPLY.upto("kits_sent").after("kits_quarantined"),
          SUPPLY.upto("kits_sent", 2).data(origin="south"),
          SUPPLY.upto("kits_sent", 4).data(codes=["AS12"]),  # Collected, and not yet released
      )),
    *(Forgery("KitsChanged.check", NOT_ALLOWED, forged)
      for forged in (
          SUPPLY.upto("kits_destroyed").then("kit_damaged", kit="AS1"),
          SUPPLY.upto("kit_returned").then("kits_destroyed", site="north", codes=[SUPPLY.upto("kit_returned").last["data"]["kit"]]).then("kit_returned"),
          SUPPLY.upto("kit_returned").data(kit="BS1"),
          SUPPLY.upto("kit_returned").data(site="south"),
          SUPPLY.upto("shipment_cancelled").again(),
          SUPPLY.upto("shipment_cancelled").data(shipment=2),
          SUPPLY.upto("shipment_lost").data(codes=["BS7"]),
          SUPPLY.upto("shipment_lost").data(site="north"),
          SUPPLY.upto("kits_extended").data(expires="2998-01-01"),
          SUPPLY.upto("kits_collected").data(site="south"),
          SUPPLY.upto("kits_collected", 2).data(codes=["AS7"]),
          SUPPLY.upto("kits_destroyed").again(),
          SUPPLY.upto("kits_destroyed").data(codes=["AS8"]),
          SUPPLY.upto("kits_destroyed", 2).data(codes=["AS8"]),
      )),
    # Only the reserve is left.
    Forgery("LoggedKits.check_stock", "its site lacked a usable kit of some open arm",
            FIRST_VISIT.after("kits_quarantined", codes=["BL1"], batch=None)),
    *(Forgery("LoggedKits.check_given", "its kit had expired or been withdrawn, or was short-dated or in quarantine", forged)
      for forged in (
          FIRST_VISIT.after("kits_quarantined", codes=[FIRST_VISIT.last["data"]["kit"]], batch=None),
          VISIT.after("kits_quarantined"),
          VISIT.after("kits_quarantined", codes=VISIT.last["data"]["more_kits"], batch=None, site="north"),
          EXTRA_KIT.after("kits_quarantined").after("kits_added", count=1, kits=[KIT | {"site": "north", "batch": "LA"}]).data(kit="X1"),
          EXTRA_KIT.after("kits_quarantined", batch=None, site="north").after("kits_released"),
          EXTRA_KIT.after("kits_quarantined").after("kits_released", batch=None, site="north"),
          EXTRA_KIT.after("kits_added", count=1, kits=[SHORT_DATED]).data(kit="X1"),
          EXTRA_KIT.stamp(at="2998-12-25T12:00:00.000000Z"),
      )),
    *(Forgery("LoggedKits.check_types", "its kits are not of the number and types that were due", forged)
      for forged in (
          FIRST_VISIT.data(more_kits=None),
          VISIT.data(more_kits=[VISIT.last["data"]["kit"].lower()]),
          EXTRA_KIT.data(replaces=VISIT.last["data"]["kit"]),
      )),
    Forgery("LoggedKits.check_handed_over", "its kit cannot have been at its site",
            BY_KIT.data(kit="AS8")),
    Forgery("KitHandedOver.check", "its kit cannot have been at its patient's site",
            WRONG_KIT.data(kit="AS9")),
    Forgery("PatientAllocated._check_kits", "its arm is not that of its kit",
            BY_KIT.data(arm="B")),
    Forgery("KitGiven.check", "its arm was ruled out",
            Record.of("ruled-out").upto("kit_given").without("patient_allocated")
            .after("patient_allocated", unavailable_arms=["C"])),
    *(Forgery(function, "dosing had been stopped",
              given.after("dosing_stopped", **stop))
      for function, given in (("PatientAllocated.check", FIRST_VISIT), ("KitGiven.check", VISIT)) for stop in STOPS),
    Forgery("KitGiven.check", "its visit had been dispensed already",
            VISIT.after("kit_handed_over", patient_id="P1", sequence=3, kit="BS1", instead_of=None, visit="week 1")
            .data(outside_schedule=True).stamp(reason="Again")),
    Forgery("KitGiven.check", "it gives several kits at no visit",
            VISIT.data(visit=None, outside_schedule=True).stamp(reason="More")),
    *(Forgery("KitGiven.check", "it is outside the schedule, with no reason", forged)
      for forged in (
          EXTRA_KIT.stamp(reason=None),
          VISIT.data(visit="month 1", more_kits=None),
          VISIT.stamp(at="2998-01-01T12:00:00.000000Z"),
      )),
    Forgery("KitHandedOver.check", "it sets aside another patient's kit",
            WRONG_KIT.data(instead_of="AS2")),
    Forgery("KitHandedOver.check", "its visit is not in the schedule",
            WRONG_KIT.data(visit="start")),
    *(Forgery("DosingChanged.check", "its site or arm is not in the protocol", forged)
      for forged in (STOPPED.data(arms=["Z"]), SUPPLY.upto("dosing_resumed", 2).data(site="nowhere"))),
    Forgery("UnblindedByStop.check", "no stop on dosing applied to its patient",
            STOPPED.data(arms=["B"]).then("unblinded_by_stop")),

    # Access
    Forgery("TokenIssued.check", "its token had been issued before",
            ACCESS.upto("token_revoked").then("token_issued")),
    Forgery("SafeguardState.check_approved", "two approvers had not agreed to it",
            ACCESS.upto("role_granted", 2).data(site="south")),
    Forgery("ApproversNamed.check", "it names too few approvers",
            ACCESS.upto("approvers_named").data(approvers=[{"id": "x", "name": "Alone"}])),
    Forgery("ApprovalRequested.check", "it asks for an approval that was not needed",
            ACCESS.upto("approval_requested").data(role="monitor")),
    Forgery("ApprovalRequested.check", "the same request was already waiting",
            ACCESS.upto("approval_requested").again()),
    Forgery("ApprovalDecision.check", "no such request was waiting",
            ACCESS.upto("approval_declined").again(), otherwise=MALFORMED),
    Forgery("ApprovalGiven.check", "its actor was not an approver",
            APPROVED.stamp(actor=STRANGER)),
    Forgery("ApprovalGiven.check", "its actor had already agreed",
            APPROVED.again()),

    # Connections
    Forgery("WebhookAdded.check", "the trial had that webhook already",
            CONNECTIONS.upto("webhook_added").again()),
    Forgery("WebhookEvent.check", "the trial had no such webhook",
            CONNECTIONS.upto("webhook_secret_rotated").without("webhook_added")),
    Forgery("WebhookEvent.check", "the trial had no such webhook",
            CONNECTIONS.upto("webhook_removed").again(), otherwise=MALFORMED),
    Forgery("RedcapLinked.check", "the trial was linked to REDCap already",
            CONNECTIONS.upto("redcap_linked").again()),
    *(Forgery("RedcapEvent.check", "the trial had no link to REDCap",
              ACTIVE.then(kind))
      for kind in ("redcap_link_changed", "redcap_unlinked")),
    Forgery("RedcapDifferenceSettled.check", "its site is not in the protocol",
            SETTLED.data(site="nowhere")),
    Forgery("RedcapDifferenceSettled.check", "a settlement needs a reason",
            SETTLED.stamp(reason=None)),
]
# fmt: on


def replayed(record):
    replay = Replay(**record.checked_with)
    try:
        replay.feed_all(record.bodies)
        replay.check_receipts()
    except VerificationError as broken:
        return broken.failure
    return None


# A bundle.


@cache
def files_of_bundle(reason="Synthetic"):
    """A closed trial with one patient. The reason is that of its last event."""
    record = IMPORTED.then("trial_status_changed", after="closed").stamp(reason=reason)
    state, events = TrialState(), list(chained(record.events))
    for stored in events:
        stored.event.apply(state)
    return unpack(bundle.write(state, events, b"%PDF", bytes.fromhex(SEED)))


@dataclass
class Bundle:
    """Changes to an honest bundle. The manifest's hashes are made to fit, unless told otherwise."""

    files: dict = field(default_factory=dict)  # By name: bytes, a function of the old ones, or None
    manifest: dict = field(default_factory=dict)
    is_resealed: bool = True
    extra: dict = field(default_factory=dict)  # What the ZIP file says of one more, empty, member
    on_disk: object = lambda path: path
    checked_with: dict = field(default_factory=dict)
    honest: object = files_of_bundle

    def failure(self, folder):
        files = dict(self.honest())
        files["manifest.json"] = json.dumps(json.loads(files["manifest.json"]) | self.manifest)
        for name, change in self.files.items():
            files[name] = change(files[name]) if callable(change) else change
        files = {name: content for name, content in files.items() if content is not None}
        path = pack(resealed(files) if self.is_resealed else files, folder / "audit.zip")
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("extra", b"")
            for name, value in self.extra.items():
                setattr(archive.getinfo("extra"), name, value)
        return verify_bundle(self.on_disk(path), **self.checked_with).failure


def with_too_long_a_line():
    last = files_of_bundle("x")["events.jsonl"].splitlines(keepends=True)[-1]
    return files_of_bundle("x" * (LARGEST_DOCUMENT + 2 - len(last)))


def after_a_hole(path):
    """A ZIP file may begin with anything. The hole takes no room on the disk."""
    content = path.read_bytes()
    with path.open("wb") as file:
        file.seek(LARGEST_BUNDLE)
        file.write(content)
    return path


# fmt: off
BUNDLES = [
    Forgery("open_archive", "{} is a folder; give the ZIP file as it was downloaded",
            Bundle(on_disk=lambda path: path.parent), otherwise="not a ZIP file"),
    Forgery("open_archive", "the bundle is too large: over 2 GiB",
            Bundle(on_disk=after_a_hole)),
    Forgery("open_archive", "cannot read {}: {}",
            Bundle(on_disk=lambda path: path.with_name("absent.zip")), otherwise=CRASH),
    Forgery("open_archive", "{} is damaged, cut short, or not a ZIP file",
            Bundle(on_disk=lambda _: STORED), otherwise=CRASH),
    Forgery("open_archive", "the line endings of {} were converted, as Git, an editor or a transfer in text mode "
            "does, so this copy cannot be checked; verify the ZIP file as it was downloaded",
            Bundle({"README.txt": lambda old: old.replace(b"\n", b"\r\n")}, is_resealed=False),
            otherwise="README.txt has changed"),
    Forgery("Archive.__init__", "the bundle is too large: over {} files",
            Bundle({f"{n}.txt": b"" for n in range(MOST_FILES)})),
    Forgery("Archive.__init__", "the bundle is too large: over 2 GiB unpacked",
            Bundle(extra={"file_size": LARGEST_BUNDLE})),
    Forgery("Archive.__init__", "the bundle must use ZIP's deflate",
            Bundle(extra={"compress_type": zipfile.ZIP_BZIP2})),
    Forgery("Archive.__init__", "the bundle is encrypted; decrypt it first",
            Bundle(extra={"flag_bits": 1})),
    Forgery("Archive.__init__", "the bundle has a file twice",
            Bundle({"AUDIT.csv": b""})),
    Forgery("Archive.__init__", "this is not an audit bundle: it must have one {}",
            Bundle({"other/manifest.json": b"{}"})),
    Forgery("Archive.lines", "{} is too large: a line is over 16 MiB",
            Bundle(honest=with_too_long_a_line)),
    Forgery("Archive.text", "{} is too large: over 16 MiB",
            Bundle({"protocol.json": lambda old: old + b" " * LARGEST_DOCUMENT})),
    Forgery("Archive._reading", "the bundle has no {}",
            Bundle({"seed.txt": None}), otherwise=CRASH),
    Forgery("Archive._reading", "{} is damaged: {}",
            Bundle({"events.jsonl": lambda old: old + b"\xff"})),
    Forgery("_manifest", "the bundle has format {}, which needs a newer Equipoise",
            Bundle(manifest={"format": 99})),
    Forgery("_manifest", "{} is damaged: {} is missing or wrong",
            Bundle(manifest={"head": None}), otherwise=CRASH),
    Forgery("_seed", "{} is damaged: it must hold hex digits",
            Bundle({"seed.txt": b"not hex"})),
    Forgery("verify_bundle", "the seed's hash in the events is not the published one",
            Bundle(checked_with={"seed_hash": "f" * 64})),
    Forgery("verify_bundle", "{} is not the trial's seed",
            Bundle({"seed.txt": b"00" * 32}, checked_with={"seed": bytes.fromhex(SEED)})),
    Forgery("_check_ending", "it is missing: the manifest counts {}",
            Bundle(manifest={"events": 99}), otherwise="it is not the last event"),
    Forgery("_check_ending", "it is not the last event that the manifest names",
            Bundle(manifest={"head": "f" * 64})),
    Forgery("_check_ending", "the manifest's trial, status or seed hash disagrees with the events",
            Bundle(manifest={"status": "active"})),
    Forgery("_check_files", "{} is not the protocol that the events leave in force",
            Bundle({"protocol.json": b"{}"})),
    Forgery("_check_files", "{} has changed since the manifest was made",
            Bundle({"audit.pdf": b"another"}, is_resealed=False)),
    Forgery("_check_table", "{} has too many or too few rows",
            Bundle({"audit.csv": lambda old: old + b"one,more\r\n"}), otherwise=CRASH),
    Forgery("_check_table", "{} disagrees with the events at row {}, column {}",
            Bundle({"audit.csv": lambda old: old.replace(b"E1", b"E9")})),
    Forgery("_check_table", "{} is damaged: {}",
            Bundle({"audit.csv": b'"' + b"x" * 200_000})),
]

# The live tables. A forgery is SQL, or the type of an event that is appended with no row to match.

TABLES = [
    Forgery("verify", "its text is not what its stored hash was made from",
            "UPDATE events SET hash = 'another' WHERE chain = :id AND number = 1"),
    Forgery("verify", "the trial has no events",
            "DELETE FROM events WHERE chain = :id", otherwise=CRASH),
    Forgery("_check_tables", "the trial's stored status, protocol or seed hash disagrees with its events",
            "UPDATE trials SET status = 'paused' WHERE id = :id"),
    Forgery("_check_tables", "its stored stages disagree with its events",
            """UPDATE trials SET stages = '{"whole": {"engine": 1}}' WHERE id = :id"""),
    Forgery("_check_tables", "what is stored of the trial's restores disagrees with its events",
            "UPDATE trials SET draw_series = 'another' WHERE id = :id"),
    Forgery("_check_tables", "the stored patient disagrees with the events",
            "UPDATE patients SET unblinded = true WHERE trial_id = :id"),
    Forgery("_check_tables", "its patient is missing from the table of patients",
            "DELETE FROM patients WHERE trial_id = :id"),
    Forgery("_check_tables", "the stored counters of site {} disagree with the events",
            "UPDATE sites SET enrolled = 5 WHERE trial_id = :id"),
    Forgery("_check_tables", "the cached statistics of site {} disagree with the events",
            "UPDATE statistics SET scope = 'south' WHERE trial_id = :id"),
    Forgery("_check_tables", "the trial's stored lock disagrees with its events",
            "UPDATE trials SET locked_at = now() WHERE id = :id"),
    *(Forgery("_check_tables", "the stored kits disagree with the events",
              f"UPDATE kits SET {change} WHERE trial_id = :id")
      for change in ("withdrawn = true", "quarantined = true", "storage_in_doubt = true", "holder = 1")),
    Forgery("_check_tables", "the stored stops on dosing disagree with the events",
            """UPDATE trials SET dosing_stops = '{"trial": true}' WHERE id = :id"""),
    Forgery("_check_tables", "the stored patient disagrees with the events",
            """UPDATE patients SET visits = '["week 1"]' WHERE trial_id = :id"""),
    Forgery("_check_connections", "the stored webhooks disagree with the events",
            "webhook_added"),
    Forgery("_check_connections", "the stored link to REDCap disagrees with the events",
            "redcap_linked"),
    Forgery("_check_aliases", "the stored corrected ids and transfers disagree with the events",
            "INSERT INTO patient_aliases VALUES (:id, 'p2', 'north', 1)"),
    Forgery("_check_access", "{} stored tokens disagree with the events",
            "UPDATE tokens SET role = 'statistician' WHERE trial_id = :id"),
    Forgery("_check_access", "{} stored roles disagree with the events",
            "role_granted"),
]
# fmt: on


@pytest.fixture(scope="module")
def live_trial(api):
    trial = api.trial(kits=True)
    trial.stock_up(1)
    ok(trial.enrol("P1", {"age": 70, "stage": "II"}), 201)
    return trial.id


def verified_live(store, trial_id, forged):
    """The forgery is never committed."""
    with store.engine.connect() as db:
        db.execute(text("SET LOCAL session_replication_role = replica"))  # With no triggers
        if forged in TYPES:
            event = read_event(ACTIVE.then(forged).last, "")
            chain.append(db, trial_id, COMMAND_LINE.actor, event)
        else:
            db.execute(text(forged), {"id": trial_id})
        return verify(load(db, trial_id), None).failure


def assert_rejected_by_its_rule_alone(forgery, check):
    """`check` gives the failure, if there is one. So does this."""
    (rule,) = (r for r in RULES if (r.function, r.message) == forgery[:2])
    failure = check()
    assert failure, "the forgery passes"
    assert rule.says(failure.message), f"another rule rejects it: {failure}"
    with rule.switched_off():
        if forgery.otherwise == CRASH:
            with pytest.raises((AttributeError, KeyError, TypeError, UnboundLocalError)):
                check()
        elif forgery.otherwise:
            assert forgery.otherwise in str(check())
        else:
            assert check() is None
    return failure


def each_of(forgeries):
    return pytest.mark.parametrize("forgery", forgeries, ids=lambda f: f"{f.function}: {f.message}")


@each_of(EVENTS)
def test_a_forged_event(forgery):
    record = forgery.forged
    failure = assert_rejected_by_its_rule_alone(forgery, lambda: replayed(record))
    assert failure.event == len(record.events) or record.broken_link or record.checked_with


@each_of(BUNDLES)
def test_a_forged_bundle(forgery, tmp_path):
    assert_rejected_by_its_rule_alone(forgery, lambda: forgery.forged.failure(tmp_path))


@each_of(TABLES)
def test_a_forged_table(forgery, store, live_trial):
    assert_rejected_by_its_rule_alone(
        forgery, lambda: verified_live(store, live_trial, forgery.forged)
    )


def test_the_stored_trials_hold_as_they_were_written():
    for trial in {each["event"]["chain"] for each in EXAMPLES} - {chain.SERVICE}:
        assert replayed(Record.of(trial)) is None


def test_every_rule_has_a_forgery():
    forged = {forgery[:2] for forgery in EVENTS + BUNDLES + TABLES}
    rules = Counter((rule.function, rule.message) for rule in RULES)
    assert set(rules) == forged
    assert [rule for rule, count in rules.items() if count > 1] == []


def test_every_type_of_event_has_a_forgery():
    assert {forgery.forged.last["type"] for forgery in EVENTS} == set(TYPES)


def test_every_type_that_limits_its_kits_has_a_forgery_of_that():
    """They share one rule, which asks each type's `allows`."""
    limiting = {
        kind for kind in KitsChanged.types() if TYPES[kind].allows is not KitsChanged.allows
    }
    assert {each.forged.last["type"] for each in EVENTS if each.message == NOT_ALLOWED} == limiting
