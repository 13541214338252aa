"""The accountability log of a site or of the depot, and a shipment's packing list."""

from functools import partial
from typing import Literal

from fastapi import Depends, Request, Response

from app.access.guard import KitReader, Staff
from app.reports import kit_routes
from app.reports.kit_routes import PACKERS, DepotLog, SiteLog
from app.trials.kits.accountability import SEE_PATIENTS
from app.web import navigation
from app.web.page import PageRouter, ThePage
from app.web.pages.enrolment import SITE
from app.web.pages.kits import KITS
from app.web.pages.site_stock import STOCK

router = PageRouter()


def _in_fullest_role(trial: str, site: str, request: Request, page: ThePage) -> None:
    """An admin who also works at the site, or monitors it, would otherwise get no patients."""
    here = {each.role for each in page.user.roles_in(trial) if each.site in (None, site)}
    if here.intersection(SEE_PATIENTS) and not navigation.chosen_role(page.user, request):
        request.state.caller = page.user.caller(SEE_PATIENTS, trial, site)


_site_route = partial(router.get, dependencies=[Depends(_in_fullest_role)])


@_site_route(f"{STOCK}/accountability")
def show_site_log(
    caller: Staff, tables: SiteLog, page: ThePage, by: Literal["site", "patient"] = "site"
) -> Response:
    return page.render("accountability", tables=tables, by=by, may_pack=caller.role in PACKERS)


@router.get(f"{KITS}/accountability")
def show_depot_log(caller: KitReader, tables: DepotLog, page: ThePage) -> Response:
    return show_site_log(caller, tables, page)


_site_route(f"{STOCK}/accountability.csv")(kit_routes.download_accountability_csv)
_site_route(f"{STOCK}/accountability.pdf")(kit_routes.download_accountability_pdf)
router.get(f"{KITS}/accountability.csv")(kit_routes.download_depot_log_csv)
router.get(f"{KITS}/accountability.pdf")(kit_routes.download_depot_log_pdf)
router.get(f"{SITE}/shipments/{{shipment}}/packing-list.pdf")(kit_routes.download_packing_list)
