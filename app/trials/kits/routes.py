"""Routes for kits."""

from typing import Annotated

from fastapi import Path, Query, Response

from app.access.guard import (
    AtSite,
    KitReader,
    Local,
    Managing,
    Staff,
    Supplier,
    guarded_router,
)
from app.formats.tables.mapping import DatedMapping
from app.http.files import (
    TAKES_A_FILE,
    FileContent,
    FileDateOrder,
    IgnoredColumns,
    MappingFields,
    Preview,
    UnusableFile,
    download,
    sends,
)
from app.http.parameters import (
    PATIENT,
    SITE,
    TRIAL,
    Paging,
    SiteId,
    ThePatient,
    TheStore,
    TrialId,
    created_if_new,
    repeatable,
)
from app.http.problems import documented
from app.http.schemas import Page, Reason
from app.protocol.fields import parse
from app.protocol.supply import DosingStops
from app.trials.errors import OutOfStock, PatientVoid, TrialLocked, WrongStatus
from app.trials.kits import (
    at_site,
    dispensing,
    dosing,
    files,
    listings,
    recalls,
    resupply,
    shipments,
    stock,
    supply,
)
from app.trials.kits.files import KitsImported
from app.trials.kits.schemas import (
    Approval,
    Arrival,
    Damage,
    DosingRequest,
    Extension,
    FurtherKit,
    GivenKit,
    HandedOver,
    HandOver,
    Inventory,
    KitChoice,
    KitOrder,
    KitsAdded,
    KitsAffected,
    KitsWithdrawn,
    KitUpload,
    KitView,
    NewArm,
    NewShipment,
    NextVisits,
    PackedShipment,
    Proposals,
    Release,
    Return,
    ShelfList,
    Shipment,
    Shipments,
    SiteHold,
    SiteStock,
    SomeKits,
    Stock,
    Withdrawal,
)
from app.trials.trial import changing

router = guarded_router("Kits")
KITS = f"{TRIAL}/kits"
ShipmentNumber = Annotated[int, Path(ge=1, lt=2**31)]
OneShipment = Annotated[int | None, Query(ge=1, lt=2**31, description="Only this shipment's.")]
SHIPMENT = f"{TRIAL}/shipments/{{shipment}}"
_MET_BEFORE = "A request of this name was met before: the same kits."
_CONFLICTS = (WrongStatus, TrialLocked)


@router.post(KITS, **repeatable(KitsAdded, "All were listed already.", *_CONFLICTS))
def add_kits(
    trial: TrialId, body: KitUpload, caller: Supplier, store: TheStore, reply: Response
) -> KitsAdded:
    """List kits that have codes. One with a `site` is usable there at once. All or nothing."""
    with changing(store, trial) as locked:
        added = supply.upload(locked, caller, body)
    return created_if_new(reply, added, added.added > 0)


@router.post(
    f"{KITS}/import", openapi_extra=TAKES_A_FILE, responses=documented(UnusableFile, *_CONFLICTS)
)
def import_kits(
    trial: TrialId,
    caller: Supplier,
    content: FileContent,
    store: TheStore,
    fields: MappingFields,
    ignore: IgnoredColumns,
    preview: Preview = False,
    date_order: FileDateOrder = None,
    new_arm: NewArm = None,
) -> KitsImported:
    """Columns `code`, `arm` and, optionally, `batch`, `expires` and `site`. All or nothing.

    `status` and `withdrawn` are checked. Any other column that could be the kits' missing expiry,
    batch, site or status must be mapped with `column`, or dismissed with `ignore`.
    """
    mapping = parse(DatedMapping, fields | {"date_order": date_order})
    found = files.read_list(store, trial, content, mapping, new_arm, ignore)
    return files.import_list(store, caller, trial, found, preview=preview)


@router.post(f"{KITS}/generate", **repeatable(KitsAdded, _MET_BEFORE, *_CONFLICTS))
def generate_kits(
    trial: TrialId, body: KitOrder, caller: Supplier, store: TheStore, reply: Response
) -> KitsAdded:
    """Make kits with random codes."""
    with changing(store, trial) as locked:
        return created_if_new(reply, *supply.generate(locked, caller, body))


@router.post(f"{KITS}/quarantine", responses=documented(WrongStatus))
def quarantine_kits(
    trial: TrialId, body: Withdrawal, caller: Supplier, store: TheStore
) -> KitsWithdrawn:
    """Hold a batch, or some kits, until they are released. This works in a locked trial too."""
    with changing(store, trial) as locked:
        return recalls.quarantine(locked, caller, body)


@router.post(f"{KITS}/release", responses=documented(*_CONFLICTS))
def release_kits(trial: TrialId, body: Release, caller: Supplier, store: TheStore) -> KitsAffected:
    """A batch leaves your quarantine, a site's kits leave the site's, and named kits leave both."""
    with changing(store, trial) as locked:
        return recalls.release(locked, caller, body)


@router.post(f"{KITS}/extend", responses=documented(*_CONFLICTS))
def extend_kits(trial: TrialId, body: Extension, caller: Supplier, store: TheStore) -> KitsAffected:
    """Give a batch, or some kits, a later expiry."""
    with changing(store, trial) as locked:
        return recalls.extend(locked, caller, body)


@router.post(f"{KITS}/collect", responses=documented(*_CONFLICTS))
def collect_kits(trial: TrialId, body: SomeKits, caller: Supplier, store: TheStore) -> KitsAffected:
    """Take kits back from sites. Unused ones are then in quarantine in the depot."""
    with changing(store, trial) as locked:
        return shipments.collect(locked, caller, body)


@router.post(f"{KITS}/destroy", responses=documented(*_CONFLICTS))
def destroy_kits(trial: TrialId, body: SomeKits, caller: Supplier, store: TheStore) -> KitsAffected:
    """Record the destruction of kits that are in the depot, or have been collected."""
    with changing(store, trial) as locked:
        return shipments.destroy(locked, caller, body)


@router.post(f"{KITS}/withdraw", responses=documented(*_CONFLICTS))
def withdraw_kits(
    trial: TrialId, body: Withdrawal, caller: Supplier, store: TheStore
) -> KitsWithdrawn:
    """Stop a batch, or some kits, from being given. This works in a locked trial too."""
    with changing(store, trial) as locked:
        return recalls.withdraw(locked, caller, body)


@router.post(f"{KITS}/trace", responses=documented(WrongStatus))
def trace_kits(
    trial: TrialId, body: KitChoice, caller: KitReader, store: TheStore
) -> KitsWithdrawn:
    """Which of a batch, or of some kits, patients have had. Nothing is withdrawn."""
    return recalls.trace(store, caller, trial, body)


@router.get(KITS)
def list_kits(trial: TrialId, caller: KitReader, store: TheStore, window: Paging) -> Page[KitView]:
    """Every kit with its arm, in order of code. The read is recorded."""
    return listings.whole_list(store, caller, trial, window)


@router.get(f"{KITS}.xlsx", **sends("xlsx"))
def download_kits_workbook(
    trial: TrialId, caller: KitReader, store: TheStore, shipment: OneShipment = None
) -> Response:
    """The same list, for the packer. Its cells are text, so codes keep their leading zeros."""
    return download(trial, "kits.xlsx", files.picking_list(store, caller, trial, shipment, "xlsx"))


@router.get(f"{KITS}.csv", **sends("csv"))
def download_kits(
    trial: TrialId, caller: KitReader, store: TheStore, shipment: OneShipment = None
) -> Response:
    """The same list, for software. A spreadsheet would read the code 00123 as 123."""
    return download(trial, "kits.csv", files.picking_list(store, caller, trial, shipment, "csv"))


@router.get(f"{KITS}/inventory")
def count_kits_by_arm(trial: TrialId, caller: KitReader, store: TheStore) -> Inventory:
    """What the depot and each site hold of each arm. The read is recorded."""
    return listings.inventory(store, caller, trial)


@router.get(f"{TRIAL}/stock")
def count_kits(trial: TrialId, caller: Staff, store: TheStore) -> Stock:
    """Blinded totals, and shipments on their way. A site or pharmacist gets its own site's."""
    return listings.blinded_stock(store, caller, trial)


@router.post(
    f"{TRIAL}/shipments", **repeatable(PackedShipment, _MET_BEFORE, OutOfStock, *_CONFLICTS)
)
def send_kits(
    trial: TrialId, body: NewShipment, caller: Supplier, store: TheStore, reply: Response
) -> PackedShipment:
    """Send kits from the depot. They become usable when the site confirms their arrival."""
    with changing(store, trial) as locked:
        return created_if_new(reply, *shipments.send(locked, caller, body))


@router.post(f"{SHIPMENT}/cancel", responses=documented(*_CONFLICTS))
def cancel_shipment(
    trial: TrialId, shipment: ShipmentNumber, body: Reason, caller: Supplier, store: TheStore
) -> Shipment:
    """Its kits that have not arrived never left, and are usable where they were."""
    with changing(store, trial) as locked:
        return shipments.end(locked, caller, shipment, body.reason, is_lost=False)


@router.post(f"{SHIPMENT}/lost", responses=documented(*_CONFLICTS))
def record_lost_shipment(
    trial: TrialId, shipment: ShipmentNumber, body: Reason, caller: Supplier, store: TheStore
) -> Shipment:
    """Its kits that have not arrived never will."""
    with changing(store, trial) as locked:
        return shipments.end(locked, caller, shipment, body.reason, is_lost=True)


@router.get(f"{TRIAL}/resupply")
def propose_shipments(trial: TrialId, caller: KitReader, store: TheStore) -> Proposals:
    """What each site that is short should be sent now. The read is recorded."""
    return resupply.propose(store, caller, trial)


@router.post(f"{TRIAL}/resupply", **repeatable(Shipments, "Nothing more was sent.", *_CONFLICTS))
def approve_shipments(
    trial: TrialId, body: Approval, caller: Supplier, store: TheStore, reply: Response
) -> Shipments:
    """Send the proposed shipments, as they stand now."""
    with changing(store, trial) as locked:
        return created_if_new(reply, *resupply.approve(locked, caller, body))


@router.post(f"{SITE}/shipments/{{shipment}}/receive", responses=documented(*_CONFLICTS))
def receive_kits(
    trial: TrialId,
    site: SiteId,
    shipment: ShipmentNumber,
    caller: Local,
    store: TheStore,
    body: Arrival | None = None,
) -> SiteStock:
    """Confirm that a shipment has arrived, in whole or in part. Report any damaged kit first."""
    with changing(store, trial) as locked:
        return at_site.receive(locked, caller, site, shipment, body or Arrival())


@router.get(f"{SITE}/kits")
def list_shelf(trial: TrialId, site: SiteId, _: Local, store: TheStore) -> ShelfList:
    """The kits that should be at the site, by code and without arms."""
    return listings.shelf_list(store, trial, site)


@router.post(f"{SITE}/kits/quarantine", responses=documented(WrongStatus))
def quarantine_at_site(
    trial: TrialId, site: SiteId, body: SiteHold, caller: Local, store: TheStore
) -> SiteStock:
    """Hold the whole shelf, or some kits, as after a temperature excursion."""
    with changing(store, trial) as locked:
        return at_site.hold(locked, caller, site, body)


@router.post(f"{SITE}/kits/release", responses=documented(*_CONFLICTS))
def release_at_site(
    trial: TrialId, site: SiteId, body: SiteHold, caller: Local, store: TheStore
) -> SiteStock:
    """End the site's own quarantine. Any of the supplier's goes on."""
    with changing(store, trial) as locked:
        return at_site.hold(locked, caller, site, body, is_release=True)


@router.post(f"{SITE}/returned-kits", responses=documented(*_CONFLICTS))
def record_returned_kit(
    trial: TrialId, site: SiteId, body: Return, caller: Local, store: TheStore
) -> SiteStock:
    """A patient has brought a kit back. It is never given again."""
    with changing(store, trial) as locked:
        return at_site.record_return(locked, caller, site, body)


@router.post(f"{SITE}/destroyed-kits", responses=documented(*_CONFLICTS))
def record_destroyed_kits(
    trial: TrialId, site: SiteId, body: SomeKits, caller: Local, store: TheStore
) -> SiteStock:
    """Kits of the shelf list have been destroyed at the site."""
    with changing(store, trial) as locked:
        return at_site.destroy(locked, caller, site, body)


@router.post(f"{SITE}/damaged-kits", responses=documented(*_CONFLICTS))
def report_damaged_kit(
    trial: TrialId, site: SiteId, body: Damage, caller: Local, store: TheStore
) -> SiteStock:
    """Take a damaged or lost kit out of use. If a patient has it, ask for a replacement too."""
    with changing(store, trial) as locked:
        return at_site.report_damage(locked, caller, site, body)


@router.post(
    f"{PATIENT}/kits",
    **repeatable(
        GivenKit, "This request was met before: the same kit.", OutOfStock, PatientVoid, *_CONFLICTS
    ),
)
def give_further_kit(
    path: ThePatient, body: FurtherKit, caller: AtSite, store: TheStore, reply: Response
) -> GivenKit:
    """A visit's kits, a replacement or a further kit, of the patient's arm."""
    with stock.dispensing(store, path.trial, path.site) as locked:
        given, is_new = dispensing.give(locked, caller, path.site, path.patient_id, body)
    return created_if_new(reply, given, is_new)


@router.post(
    f"{PATIENT}/handed-over",
    **repeatable(HandedOver, "Already recorded.", PatientVoid, *_CONFLICTS),
)
def record_kit_handed_over(
    path: ThePatient, body: HandOver, caller: Local, store: TheStore, reply: Response
) -> HandedOver:
    """The patient was handed a kit that was not named for them, by mistake or in an outage."""
    with changing(store, path.trial) as locked:
        told, is_new = dispensing.record_hand_over(locked, caller, path.site, path.patient_id, body)
    return created_if_new(reply, told, is_new)


@router.get(f"{SITE}/visits")
def list_next_visits(trial: TrialId, site: SiteId, _: Local, store: TheStore) -> NextVisits:
    """Each patient's next dispensing visit, and whether it is due or late."""
    return dispensing.next_visits(store, trial, site)


@router.post(f"{TRIAL}/dosing/stop", responses=documented(*_CONFLICTS))
def stop_dosing(
    trial: TrialId, body: DosingRequest, caller: Managing, store: TheStore
) -> DosingStops:
    """Give no more kits. To stop only some arms of a blinded trial unblinds their patients."""
    with changing(store, trial) as locked:
        return dosing.change_as_asked(locked, caller, body, is_stop=True)


@router.post(f"{TRIAL}/dosing/resume", responses=documented(*_CONFLICTS))
def resume_dosing(
    trial: TrialId, body: DosingRequest, caller: Managing, store: TheStore
) -> DosingStops:
    """Lift one stop. The reply has those that remain."""
    with changing(store, trial) as locked:
        return dosing.change_as_asked(locked, caller, body, is_stop=False)
