"""Kits: first as blinded roles see them, and then the supplier's pages."""

import secrets
from dataclasses import replace
from typing import Any

from fastapi import Response

from app.access.guard import AtSite, Central, KitReader, Local, Supplier
from app.access.roles import Caller, Role
from app.formats.tables.mapping import DatedMapping
from app.http.files import download
from app.http.parameters import After
from app.protocol.fields import Mistake, refuse
from app.trials.kits import at_site, files, listings, recalls, supply
from app.trials.kits.files import FileKind, KitList, KitsImported
from app.trials.kits.recalls import like_withdrawn
from app.trials.kits.routes import OneShipment, ShipmentNumber
from app.trials.kits.schemas import (
    Damage,
    FurtherKit,
    KitChoice,
    KitOrder,
    KitsAdded,
    NewShipment,
    StockOrder,
    Withdrawal,
)
from app.trials.kits.stock import dispensing
from app.trials.patients.listings import site_patient
from app.trials.trial import reading
from app.web.mapping_form import MappingForm, grouping_mistakes
from app.web.page import PageRouter, ThePage, WebPage
from app.web.pages.enrolment import SITE
from app.web.pages.patients import PATIENT, TheRecord
from app.web.protocol_form import LINES, NUMBER
from app.web.site_table import site_table

router = PageRouter()
KITS = "/trials/{trial}/kits"


# Kits as blinded roles see them: totals, arrivals, damage, and a patient's further kits.


@router.get("/trials/{trial}/stock")
def show_totals(trial: str, _: Central, page: ThePage, q: str = "", start: After = 0) -> Response:
    table, page.form = site_table(page.trial().sites, q, start), {"q": q}
    with reading(page.store, trial) as stored:
        stock = listings.totals(stored, [site.id for site in table.rows])
    return page.render("stock", table=table, stock=stock)


@router.form(f"{SITE}/stock")
def show_site_stock(trial: str, site: str, caller: Local, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            request = Damage.model_validate(page.fields("kit", "reason"))
            at_site.report_damage(locked, caller, site, request)
            return page.go(page.path, "saved")
    stock = listings.blinded_stock(page.store, caller, trial).sites
    codes = listings.coming(page.store, trial, site)
    return page.render("site_stock", stock=stock, codes=codes)


@router.post(f"{SITE}/stock/{{shipment}}")
def receive(
    trial: str, site: str, shipment: ShipmentNumber, caller: Local, page: ThePage
) -> Response:
    with page.changing() as locked:
        at_site.receive(locked, caller, site, shipment, None)
    return page.go(f"/trials/{trial}/sites/{site}/stock", "saved")


@router.form(f"{PATIENT}/kit")
def give_further(
    trial: str, site: str, caller: AtSite, page: ThePage, patient: TheRecord
) -> Response:
    """The form names its request, so that sending it twice gives one kit."""
    given = None
    if page.is_post:
        with page.attempt():
            request = FurtherKit.model_validate(page.fields("reason", "replaces", "request_id"))
            with dispensing(page.store, trial, site) as locked:
                given, _ = at_site.give_further(locked, caller, site, patient.patient_id, request)
            patient = site_patient(page.store, trial, site, patient.patient_id)
    page.form.setdefault("request_id", secrets.token_hex(8))
    return page.render("further_kit", patient=patient, given=given)


# The supplier's pages. They show arms, and no patient.


@router.get(KITS)
def show_inventory(trial: str, caller: KitReader, page: ThePage) -> Response:
    inventory = listings.inventory(page.store, caller, trial).items
    stock = listings.blinded_stock(page.store, caller, trial).sites
    is_supplier = any(held.role == Role.SUPPLIER for held in page.user.roles_in(trial))
    return page.render("kits", inventory=inventory, stock=stock, is_supplier=is_supplier)


@router.get(f"{KITS}.xlsx")
@router.get(f"{KITS}.csv")
def download_list(
    trial: str, caller: KitReader, page: ThePage, shipment: OneShipment = None
) -> Response:
    kind: FileKind = "csv" if page.path.endswith(".csv") else "xlsx"
    return download(
        trial, f"kits.{kind}", files.packing_list(page.store, caller, trial, shipment, kind)
    )


@router.form(f"{KITS}/generate")
def generate(trial: str, caller: Supplier, page: ThePage) -> Response:
    arms = listings.arms(page.store, trial)
    if page.is_post:
        with page.attempt():
            document: dict[str, Any] = _counts(page, arms) | page.fields("batch", "expires")
            if new_arm := _new_arm(page):
                document["counts"][new_arm] = NUMBER.read(page.form.get("new_count", ""))
                document["new_arm"] = new_arm
            order = KitOrder.model_validate(document)
            with page.changing() as locked:
                added = supply.generate(locked, caller, order)
                is_like_withdrawn = any(like_withdrawn(locked, [order.batch]))
            # That no expiry was given needs no page of its own: the next one warns of it.
            if is_like_withdrawn or (order.expires and added.warnings):
                return page.render("kits_added", added=added)
            return page.go(KITS.format(trial=trial), "saved")
    return page.render("generate_kits", arms=arms)


@router.form(f"{KITS}/upload")
def upload(trial: str, caller: Supplier, page: ThePage) -> Response:
    view, mapper, found, added = page.trial(), None, None, None
    if page.is_post:
        if page.sent and "file" in page.files:  # A mended file takes the place of the last one.
            page.form |= {"carried": "", "file_name": page.sent.files["file"].name}
        arms = dict.fromkeys([*listings.arms(page.store, trial), *page.fields("new_arm").values()])
        wanted = files.wanted_columns(list(arms), [site.id for site in view.sites])
        mapper = MappingForm(page, wanted, DatedMapping(), guesses_codes=False)
        with page.attempt(), grouping_mistakes():
            mapper.read("file")
            found = files.read_list(
                page.store, trial, mapper.content, mapper.mapping, _new_arm(page)
            )
            added = _import(page, caller, trial, mapper, found)
        if added and not added.preview:
            return page.render("kits_added", added=added)
        if mapper.carried:
            page.forget_files()
    unused = found.unused if found else []
    return page.render("upload_kits", mapper=mapper, unused=unused, added=added)


def _import(
    page: WebPage, caller: Caller, trial: str, mapper: MappingForm, found: KitList
) -> KitsImported:
    """It is saved as it was previewed, or at once if it needs no choice and asks for no preview."""
    form = page.form
    is_seen = (
        form["previewed"] == mapper.digest if form.get("previewed") else not mapper.is_proposed
    )
    undecided = [column for column in found.unused if not form.get(f"ignore.{column.header}")]
    is_final = is_seen and "preview" not in form
    if is_final:
        cause = "choose it above as one of the columns to read, or tick this box"
        with page.attempt():
            refuse(Mistake(f"ignore.{column.header}", cause) for column in undecided)
    found = replace(found, dismissed={column.place for column in found.unused})
    return files.import_list(
        page.store, caller, trial, found, preview=not is_final or bool(undecided)
    )


@router.form(f"{KITS}/send")
def send(trial: str, caller: Supplier, page: ThePage) -> Response:
    arms = listings.arms(page.store, trial)
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            document = _counts(page, arms) | _codes(page) | page.fields("site", "batch")
            request = NewShipment.model_validate(document)
            supply.send(locked, caller, request, must_mix=not page.form.get("one_arm"))
            return page.go(KITS.format(trial=trial), "shipped")
    return page.render("send_kits", arms=arms)


@router.form(f"{KITS}/sites")
def stock_sites(trial: str, caller: Supplier, page: ThePage) -> Response:
    view, arms = page.trial(), listings.arms(page.store, trial)
    stock = listings.blinded_stock(page.store, caller, trial).sites
    if page.is_post:
        with page.attempt():
            ticked = [site.id for site in view.sites if page.form.get(f"to.{site.id}")]
            document = _counts(page, arms) | page.fields("source", "batch", "expires")
            order = StockOrder.model_validate({**document, "sites": ticked})
            with page.changing() as locked:
                warnings = supply.stock_sites(locked, caller, order)
            if warnings:
                count = len(ticked) * sum(order.counts.values())
                added = KitsAdded(added=count, unchanged=0, kits=[], warnings=warnings)
                return page.render("kits_added", added=added)
            done = "stocked" if order.source == "on_shelf" else "shipped"
            return page.go(KITS.format(trial=trial), done)
    else:
        closed = {site.id for site in view.sites if site.status == "closed"}
        short = [each.site for each in stock if not each.can_enrol and not each.on_their_way]
        page.form = {"source": "new"} | {f"to.{site}": "on" for site in short if site not in closed}
    return page.render("stock_sites", arms=arms, stock=stock)


@router.form(f"{KITS}/withdraw")
def withdraw(trial: str, caller: Supplier, page: ThePage) -> Response:
    found, is_trace = None, bool(page.form.get("trace"))
    if page.is_post:
        with page.attempt():
            chosen = _codes(page) | page.fields("batch")
            if is_trace:
                found = recalls.trace(page.store, caller, trial, KitChoice.model_validate(chosen))
            else:
                request = Withdrawal.model_validate(chosen | page.fields("reason"))
                with page.changing() as locked:
                    found = recalls.withdraw(locked, caller, request)
    return page.render("withdraw_kits", found=found, is_trace=is_trace)


def _new_arm(page: WebPage) -> str | None:
    return KitOrder.model_validate(page.fields("new_arm")).new_arm


def _counts(page: WebPage, arms: list[str]) -> dict[str, Any]:
    typed = page.fields(*(f"counts.{arm}" for arm in arms))
    return {"counts": {name.partition(".")[2]: NUMBER.read(text) for name, text in typed.items()}}


def _codes(page: WebPage) -> dict[str, Any]:
    return {"codes": LINES.read(page.form.get("codes", ""))}
