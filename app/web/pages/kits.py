"""The supplier's pages. They show arms, and no patient."""

import secrets
from dataclasses import replace
from typing import Any

from fastapi import Response

from app.access.guard import KitReader, Supplier
from app.access.roles import Caller, Role
from app.formats.numbers import plural
from app.formats.tables.mapping import DatedMapping
from app.http.files import download
from app.http.problems import Conflict
from app.protocol.fields import Mistake, invalid, refuse
from app.trials.kits import files, listings, recalls, resupply, shipments, supply
from app.trials.kits.files import FileKind, KitList, KitsImported
from app.trials.kits.recalls import like_withdrawn
from app.trials.kits.routes import OneShipment, ShipmentNumber
from app.trials.kits.schemas import (
    Approval,
    Extension,
    KitChoice,
    KitOrder,
    KitsAdded,
    KitsAffected,
    NewShipment,
    Release,
    SomeKits,
    StockOrder,
    Withdrawal,
)
from app.trials.trial import LockedTrial
from app.web.mapping_form import MappingForm, grouping_mistakes
from app.web.page import PageRouter, Question, ThePage, WebPage
from app.web.pages.site_stock import destruction
from app.web.protocol_form import LINES, NUMBER

router = PageRouter()
KITS = "/trials/{trial}/kits"
_SHARED = "kit_type", "request_id"  # The fields of `kit_counts` in forms.html, beside the numbers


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
        trial, f"kits.{kind}", files.picking_list(page.store, caller, trial, shipment, kind)
    )


@router.form(f"{KITS}/generate")
def generate(trial: str, caller: Supplier, page: ThePage) -> Response:
    arms = listings.arms(page.store, trial)
    if page.is_post:
        with page.attempt():
            document: dict[str, Any] = _counts(page, arms) | page.fields(
                "batch", "expires", *_SHARED
            )
            if new_arm := _new_arm(page):
                document["counts"][new_arm] = NUMBER.read(page.form.get("new_count", ""))
                document["new_arm"] = new_arm
            order = KitOrder.model_validate(document)
            with page.changing() as locked:
                added, _ = supply.generate(locked, caller, order)
                is_like_withdrawn = any(like_withdrawn(locked, [order.batch]))
            # That no expiry was given needs no page of its own: the next one warns of it.
            if is_like_withdrawn or (order.expires and added.warnings):
                return page.render("kits_added", added=added)
            return page.go(KITS.format(trial=trial), "saved")
    return _render_order(page, "generate_kits", arms=arms)


@router.form(f"{KITS}/upload")
def upload(trial: str, caller: Supplier, page: ThePage) -> Response:
    view, mapper, found, added = page.trial(), None, None, None
    if page.is_post:
        if page.sent and "file" in page.files:  # A mended file takes the place of the last one.
            page.form |= {"carried": "", "file_name": page.sent.files["file"].name}
        arms = dict.fromkeys([*listings.arms(page.store, trial), *page.fields("new_arm").values()])
        wanted = files.wanted_columns(
            list(arms), [site.id for site in view.sites], view.protocol.supply.kit_types
        )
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
            about = {name: NUMBER.read(text) for name, text in page.fields("about").items()}
            document = _counts(page, arms) | _codes(page) | about
            document |= page.fields("site", "origin", "batch", *_SHARED)
            request = NewShipment.model_validate(document)
            shipments.send(locked, caller, request, must_mix=not page.form.get("one_arm"))
            return page.go(KITS.format(trial=trial), "shipped")
    return _render_order(page, "send_kits", arms=arms)


@router.form(f"{KITS}/sites")
def stock_sites(trial: str, caller: Supplier, page: ThePage) -> Response:
    view, arms = page.trial(), listings.arms(page.store, trial)
    stock = listings.blinded_stock(page.store, caller, trial).sites
    if page.is_post:
        with page.attempt():
            ticked = [site.id for site in view.sites if page.form.get(f"to.{site.id}")]
            document = _counts(page, arms) | page.fields("source", "batch", "expires", *_SHARED)
            order = StockOrder.model_validate({**document, "sites": ticked})
            with page.changing() as locked:
                warnings = supply.stock_sites(locked, caller, order)
            if warnings:
                types = 1 if order.kit_type else len(view.protocol.supply.types)
                sent = [sum(order.counts_at(locked.protocol, site).values()) for site in ticked]
                count = types * sum(sent)
                added = KitsAdded(added=count, unchanged=0, kits=[], warnings=warnings)
                return page.render("kits_added", added=added)
            done = "stocked" if order.source == "on_shelf" else "shipped"
            return page.go(KITS.format(trial=trial), done)
    else:
        closed = {site.id for site in view.sites if site.status == "closed"}
        short = [each.site for each in stock if not each.can_enrol and not each.on_their_way]
        page.form = {"source": "new"} | {f"to.{site}": "on" for site in short if site not in closed}
    return _render_order(page, "stock_sites", arms=arms, stock=stock)


@router.form(f"{KITS}/resupply")
def approve_resupply(trial: str, caller: Supplier, page: ThePage) -> Response:
    view = page.trial()
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            if not (ticked := [site.id for site in view.sites if page.form.get(f"to.{site.id}")]):
                raise invalid("sites", "tick at least one")
            request = Approval.model_validate({"sites": ticked, **page.fields("request_id")})
            sent, _ = resupply.approve(locked, caller, request)
            if not sent.items:
                raise Conflict("Nothing was sent: those sites need nothing that the depot has.")
            return page.go(KITS.format(trial=trial), "shipped")
    proposals = resupply.propose(page.store, caller, trial).items
    if not page.is_post:
        page.form = {f"to.{each.site}": "on" for each in proposals}
    return _render_order(page, "resupply", proposals=proposals)


@router.form(f"{KITS}/shipments/{{shipment}}/cancel")
@router.form(f"{KITS}/shipments/{{shipment}}/lost")
def end_shipment(trial: str, shipment: ShipmentNumber, caller: Supplier, page: ThePage) -> Response:
    cancelling = Question(
        f"Cancel shipment {shipment}",
        "Only if the box never left. Its kits can then be sent or given from where they were, and "
        "the site is told not to expect it.",
        "Cancel the shipment",
    )
    losing = Question(
        f"Record shipment {shipment} as lost",
        "Its kits that the site has not confirmed are never given, and the site is told. If they "
        "turn up, take them back to the depot by their codes.",
        "It is lost",
        is_grave=True,
    )
    is_lost = page.path.endswith("/lost")

    def act(reason: str) -> None:
        with page.changing() as locked:
            shipments.end(locked, caller, shipment, reason, is_lost=is_lost)

    return page.ask(losing if is_lost else cancelling, KITS.format(trial=trial), act)


@router.form(f"{KITS}/release")
@router.form(f"{KITS}/extend")
@router.form(f"{KITS}/collect")
@router.form(f"{KITS}/destroy")
def change_kits(
    trial: str, caller: Supplier, page: ThePage, at: str = "", finished: bool = False
) -> Response:
    action, done = page.path.rpartition("/")[2], None
    if page.is_post and "change" not in page.form:
        with page.attempt(), page.changing() as locked:
            if action == "release":
                document = _codes(page) | page.fields("batch", "site", "reason")
                done = recalls.release(locked, caller, Release.model_validate(document))
            else:
                with page.unless_confirmed(locked):
                    done, question = _change_for_good(page, locked, caller, action)
                if review := page.review(question, KITS.format(trial=trial)):
                    return review
    elif at or finished:
        codes = listings.finished_with(page.store, caller, trial, at or None)
        page.form = {"at": at, "codes": LINES.write(codes)}
    return page.render("change_kits", action=action, done=done)


def _change_for_good(
    page: WebPage, trial: LockedTrial, caller: Caller, action: str
) -> tuple[KitsAffected, Question]:
    document = _codes(page) | page.fields("reason")
    if action == "extend":
        extension = Extension.model_validate(document | page.fields("batch", "expires"))
        done = recalls.extend(trial, caller, extension)
        title = f"Extend {plural(done.count, 'kit')} to {extension.expires:%-d %B %Y}"
        explanation = " ".join(["They can then be given up to that day.", *done.warnings])
        return done, Question(title, explanation, "Extend")
    request = SomeKits.model_validate(document)
    if action == "destroy":
        return shipments.destroy(trial, caller, request), destruction(request)
    done = shipments.collect(trial, caller, request)
    explanation = f"The sites are told, and can no longer give them: {', '.join(request.codes)}."
    return done, Question(f"Take back {plural(done.count, 'kit')}", explanation, "Take them back")


@router.form(f"{KITS}/withdraw")
@router.form(f"{KITS}/quarantine")
def withdraw(trial: str, caller: Supplier, page: ThePage) -> Response:
    is_final = page.path.endswith("/withdraw")
    found, is_trace = None, bool(page.form.get("trace"))
    if page.is_post:
        with page.attempt():
            chosen = _codes(page) | page.fields("batch")
            if is_trace:
                found = recalls.trace(page.store, caller, trial, KitChoice.model_validate(chosen))
            else:
                request = Withdrawal.model_validate(chosen | page.fields("reason"))
                with page.changing() as locked:
                    found = (recalls.withdraw if is_final else recalls.quarantine)(
                        locked, caller, request
                    )
    return page.render("withdraw_kits", found=found, is_trace=is_trace, is_final=is_final)


def _render_order(page: WebPage, template: str, **context: Any) -> Response:
    """The form names its request, so that sending it twice makes or ships its kits once."""
    page.form.setdefault("request_id", secrets.token_hex(8))
    return page.render(template, **context)


def _new_arm(page: WebPage) -> str | None:
    return KitOrder.model_validate(page.fields("new_arm")).new_arm


def _counts(page: WebPage, arms: list[str]) -> dict[str, Any]:
    typed = page.fields(*(f"counts.{arm}" for arm in arms))
    return {"counts": {name.partition(".")[2]: NUMBER.read(text) for name, text in typed.items()}}


def _codes(page: WebPage) -> dict[str, Any]:
    return {"codes": LINES.read(page.form.get("codes", ""))}
