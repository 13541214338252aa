"""Kits as blinded roles see them: a site's stock, its visits, and a patient's further kits."""

import secrets

from fastapi import Response

from app.access.guard import AtSite, Central, Local, Managing
from app.access.roles import Role
from app.formats.numbers import plural
from app.http.parameters import After
from app.protocol.fields import invalid, required
from app.protocol.supply import DosingStops
from app.trials.kits import at_site, by_hand, dispensing, dosing, listings, stock
from app.trials.kits.routes import ShipmentNumber
from app.trials.kits.schemas import (
    Arrival,
    Damage,
    DosingRequest,
    FurtherKit,
    HandOver,
    Return,
    SiteHold,
    SomeKits,
)
from app.trials.patients.listings import site_patient
from app.trials.trial import reading
from app.web.page import PageRouter, Question, ThePage, WebPage
from app.web.pages.enrolment import SITE
from app.web.pages.patients import PATIENT, TheRecord
from app.web.protocol_form import LINES, NUMBER
from app.web.site_table import site_table

router = PageRouter()
STOCK = f"{SITE}/stock"


@router.get("/trials/{trial}/stock")
def show_totals(trial: str, _: Central, page: ThePage, q: str = "", start: After = 0) -> Response:
    table, page.form = site_table(page.trial().sites, q, start), {"q": q}
    with reading(page.store, trial) as stored:
        totals = listings.totals(stored, [site.id for site in table.rows])
    return page.render("stock", table=table, stock=totals)


@router.form(STOCK)
def show_site_stock(trial: str, site: str, caller: Local, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            request = Damage.model_validate(page.fields("kit", "reason"))
            at_site.report_damage(locked, caller, site, request)
            return page.go(page.path, "saved")
    return page.render(
        "site_stock",
        stock=listings.blinded_stock(page.store, caller, trial).sites,
        codes=listings.coming(page.store, trial, site),
        shelf=listings.shelf_list(page.store, trial, site).items,
    )


@router.form(f"{STOCK}/return")
def record_return(trial: str, site: str, caller: Local, page: ThePage) -> Response:
    done = None
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            left = {name: NUMBER.read(text) for name, text in page.fields("units_left").items()}
            request = Return.model_validate(page.fields("kit", "reason") | left)
            at_site.record_return(locked, caller, site, request)
            done, page.form = (request.kit, by_hand.returned_by(locked, site, request.kit)), {}
    return page.render("returned_kit", done=done, back=STOCK.format(trial=trial, site=site))


@router.form(f"{STOCK}/quarantine")
@router.form(f"{STOCK}/release")
@router.form(f"{STOCK}/destroy")
def change_shelf(trial: str, site: str, caller: Local, page: ThePage) -> Response:
    action, back = page.path.rpartition("/")[2], STOCK.format(trial=trial, site=site)
    if page.is_post and "change" not in page.form:
        with page.attempt(), page.changing() as locked:
            document = {"codes": LINES.read(page.form.get("codes", "")), **page.fields("reason")}
            if action != "destroy":
                request = SiteHold.model_validate(document)
                at_site.hold(locked, caller, site, request, is_release=action == "release")
                return page.go(back, "saved")
            kits = SomeKits.model_validate(document)
            with page.unless_confirmed(locked):
                at_site.destroy(locked, caller, site, kits)
            return page.review(destruction(kits), back) or page.go(back, "saved")
    return page.render("change_shelf", action=action, back=back)


def destruction(kits: SomeKits) -> Question:
    codes = list(dict.fromkeys(kits.codes))
    explanation = f"This cannot be undone. There are {len(codes):,}: {', '.join(codes)}."
    return Question("Record these kits as destroyed", explanation, "They are destroyed", True)


# After the pages above, whose paths this would match.
@router.post(f"{STOCK}/{{shipment}}")
def receive(
    trial: str, site: str, shipment: ShipmentNumber, caller: Local, page: ThePage
) -> Response:
    missing = [name.removeprefix("missing.") for name in page.form if name.startswith("missing.")]
    with page.changing() as locked:
        request = Arrival(missing=missing, quarantine="quarantine" in page.form)
        at_site.receive(locked, caller, site, shipment, request)
    return page.go(STOCK.format(trial=trial, site=site), "saved")


@router.get(f"{SITE}/visits")
def list_visits(trial: str, site: str, _: Local, page: ThePage) -> Response:
    return page.render("visits", visits=dispensing.next_visits(page.store, trial, site).items)


@router.form(f"{PATIENT}/kit")
def give_further(
    trial: str, site: str, caller: AtSite, page: ThePage, patient: TheRecord
) -> Response:
    """The form names its request, so that sending it twice gives one kit."""
    given, is_new = None, False
    if page.is_post:
        with page.attempt():
            # The form shows one of these for each purpose, but sends them all.
            supply, purpose = page.trial().protocol.supply, page.form.get("purpose", "")
            if not supply.schedule and len(supply.types) == 1:
                purpose = "replaces"  # Or none, for a further kit
            elif purpose not in ("visit", "replaces", "kit_type"):
                raise required("purpose")
            elif purpose != "kit_type" and not page.fields(purpose):
                raise required(purpose)
            request = FurtherKit.model_validate(page.fields("reason", "request_id", purpose))
            with stock.dispensing(page.store, trial, site) as locked:
                given, is_new = dispensing.give(locked, caller, site, patient.patient_id, request)
            patient = site_patient(page.store, trial, site, patient.patient_id)
    elif due := patient.next_visit:
        page.form = {"visit": due.visit, "purpose": "" if due.state == "upcoming" else "visit"}
    page.form.setdefault("request_id", secrets.token_hex(8))
    is_old = given and given.visit and not is_new
    return page.render("further_kit", patient=patient, given=given, is_old=is_old)


@router.form(f"{PATIENT}/handed-over")
def record_hand_over(
    trial: str, site: str, caller: Local, page: ThePage, patient: TheRecord
) -> Response:
    back = page.path.removesuffix("/handed-over")
    if caller.role == Role.PHARMACIST:  # A pharmacist has no page of the patient's.
        back = f"{SITE}/pharmacy".format(trial=trial, site=site)
    if page.is_post and "change" not in page.form:
        with page.attempt(), page.changing() as locked:
            request = HandOver.model_validate(page.fields("kit", "instead_of", "visit", "reason"))
            with page.unless_confirmed(locked):
                told, _ = dispensing.record_hand_over(
                    locked, caller, site, patient.patient_id, request
                )
            facts = ["Nobody else will be given it, and the trial's manager and monitors are told."]
            if told.instead_of:
                facts.append(f"Set kit {told.instead_of} aside: it will not be named again.")
            if told.was_named_for:
                facts.append(by_hand.displacement(told.was_named_for))
            facts += told.warnings
            title = f"Patient {told.patient_id} was handed kit {told.kit}"
            question = Question(title, "\n".join(facts), "Record it")
            return page.review(question, back) or page.go(back, "saved")
    return page.render("handed_over", patient=patient, back=back)


@router.form("/trials/{trial}/dosing")
def change_dosing(trial: str, caller: Managing, page: ThePage) -> Response:
    view = page.trial()
    if page.is_post and "change" not in page.form:
        with page.attempt(), page.changing() as locked:
            scope, is_stop = page.form.get("scope", ""), page.form.get("do") != "resume"
            arms = [arm for i, arm in enumerate(view.protocol.arms) if page.form.get(f"arm.{i}")]
            chosen = {"arms": arms, "site": page.form.get("site")}.get(scope)
            if not chosen and scope != "trial":
                raise invalid("scope", "choose some arms, a site or the whole trial")
            named = {scope: chosen} if chosen else {}
            request = DosingRequest.model_validate({**named, **page.fields("reason")})
            with page.unless_confirmed(locked):
                after = dosing.change_as_asked(locked, caller, request, is_stop=is_stop)
            if after == locked.dosing_stops:
                raise invalid("scope", f"is {'stopped already' if is_stop else 'not stopped'}")
            question = _about_dosing(page, request, after, is_stop)
            return page.review(question, page.path) or page.go(page.path, "saved")
    return page.render("dosing")


def _about_dosing(
    page: WebPage, request: DosingRequest, after: DosingStops, is_stop: bool
) -> Question:
    """It counts nobody by arm, or an admin could learn the numbers without doing anything."""
    view, protocol = page.trial(), page.protocol()
    where = f"at {view.site_name(request.site)}" if request.site else "in the whole trial"
    what = f"of {', '.join(request.arms)}" if request.arms else where
    sites = [site for site in view.sites if request.site in (None, site.id) and site.enrolled]
    lifted = "Dosing can go on again." if after == DosingStops() else "Other stops still apply."
    stopped, told = "No kit is given to these patients from now on.", "Sites and the supplier"
    if not protocol.kits:
        stopped, told = "These patients are marked as not to be treated.", "Sites"
    facts = [
        stopped if is_stop else lifted,
        f"So far, on all arms: {plural(sum(site.enrolled for site in sites), 'patient')} "
        f"at {plural(len(sites), 'site')}. {told} are told.",
    ]
    dosed = [arm for arm in protocol.arms if arm not in after.arms]
    if view.blinding == "blinded" and request.arms and after.arms and dosed:
        facts.append(
            "Sites, and the trial's admins and monitors, will see which of the patients in "
            f"treatment are on {' or '.join(after.arms)}. This is recorded as an unblinding of "
            "every one of them, and cannot be undone."
        )
        if len(dosed) == 1:
            facts.append(f"It follows that all the others are on {dosed[0]}.")
    if is_stop and not request.arms:
        facts.append("Nobody can be enrolled there meanwhile.")
    elif set(after.arms) & set(protocol.open_arms):
        way = ", so close it by amendment" if len(set(dosed) & set(protocol.open_arms)) > 1 else ""
        facts.append(f"Nobody can be enrolled while a stopped arm is open{way}.")
    verb = "Stop dosing" if is_stop else "Resume dosing"
    return Question(f"{verb} {what}", "\n".join(facts), verb, is_grave=is_stop)
