"""Routes for kits."""

from typing import Annotated

from fastapi import Path, Query, Response

from app.access.guard import Anyone, AtSite, KitReader, Local, Supplier, guarded_router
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
from app.http.schemas import Page
from app.protocol.fields import parse
from app.trials.errors import OutOfStock, PatientVoid, TrialLocked, WrongStatus
from app.trials.kits import at_site, files, listings, recalls, supply
from app.trials.kits.files import KitsImported
from app.trials.kits.schemas import (
    Damage,
    FurtherKit,
    GivenKit,
    Inventory,
    KitChoice,
    KitOrder,
    KitsAdded,
    KitsWithdrawn,
    KitUpload,
    KitView,
    NewArm,
    NewShipment,
    PackedShipment,
    SiteStock,
    Stock,
    Withdrawal,
)
from app.trials.kits.stock import dispensing
from app.trials.lifecycle.schemas import StatusChange
from app.trials.trial import changing

router = guarded_router("Kits")
KITS = f"{TRIAL}/kits"
ShipmentNumber = Annotated[int, Path(ge=1, lt=2**31)]
OneShipment = Annotated[int | None, Query(ge=1, lt=2**31, description="Only this shipment's.")]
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


@router.post(f"{KITS}/generate", status_code=201, responses=documented(*_CONFLICTS))
def generate_kits(trial: TrialId, body: KitOrder, caller: Supplier, store: TheStore) -> KitsAdded:
    """Make kits with random codes."""
    with changing(store, trial) as locked:
        return supply.generate(locked, caller, body)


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
    return download(trial, "kits.xlsx", files.packing_list(store, caller, trial, shipment, "xlsx"))


@router.get(f"{KITS}.csv", **sends("csv"))
def download_kits(
    trial: TrialId, caller: KitReader, store: TheStore, shipment: OneShipment = None
) -> Response:
    """The same list, for software. A spreadsheet would read the code 00123 as 123."""
    return download(trial, "kits.csv", files.packing_list(store, caller, trial, shipment, "csv"))


@router.get(f"{KITS}/inventory")
def count_kits_by_arm(trial: TrialId, caller: KitReader, store: TheStore) -> Inventory:
    """What the depot and each site hold of each arm. The read is recorded."""
    return listings.inventory(store, caller, trial)


@router.get(f"{TRIAL}/stock")
def count_kits(trial: TrialId, caller: Anyone, store: TheStore) -> Stock:
    """Blinded totals, and shipments on their way. A site or pharmacist gets its own site's."""
    return listings.blinded_stock(store, caller, trial)


@router.post(f"{TRIAL}/shipments", status_code=201, responses=documented(OutOfStock, *_CONFLICTS))
def send_kits(
    trial: TrialId, body: NewShipment, caller: Supplier, store: TheStore
) -> PackedShipment:
    """Send kits from the depot. They become usable when the site confirms their arrival."""
    with changing(store, trial) as locked:
        return supply.send(locked, caller, body)


@router.post(f"{SITE}/shipments/{{shipment}}/receive", responses=documented(TrialLocked))
def receive_kits(
    trial: TrialId,
    site: SiteId,
    shipment: ShipmentNumber,
    caller: Local,
    store: TheStore,
    body: StatusChange | None = None,
) -> SiteStock:
    """Confirm that a shipment has arrived. Report any damaged or missing kit first."""
    with changing(store, trial) as locked:
        return at_site.receive(locked, caller, site, shipment, body.reason if body else None)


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
    """A further or replacement kit of the patient's arm."""
    with dispensing(store, path.trial, path.site) as locked:
        given, is_new = at_site.give_further(locked, caller, path.site, path.patient_id, body)
    return created_if_new(reply, given, is_new)
