"""The manual as the console serves it, and the part of it that explains each page."""

import posixpath
import re
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from markdown_it import MarkdownIt
from markdown_it.token import Token
from markupsafe import Markup

from app.access.roles import Role

ADDRESS = "/manual"
_PACKAGE = Path(__file__).parents[1]
# A wheel holds the two folders inside the package, and a checkout beside it.
_ROOT = _PACKAGE / "manual" if (_PACKAGE / "manual").is_dir() else _PACKAGE.parent

_MANAGER, _STAFF = "guides/trial-manager", "guides/site-staff"
_STATISTICIAN, _SUPPLIER = "guides/statistician", "guides/supplier"
# By the start of a page's address, in which T is a trial, S one of its sites and P a patient.
# The longest that fits is taken, so a page with no entry gets that of the page above it.
PARTS = {
    "": "",
    "/account": "guides/sign-in#passwords-and-sessions",
    "/account/second-factor": "guides/sign-in#set-up-a-second-factor",
    "/account/sign-on": "guides/sign-in#connect-an-account",
    "/deliveries": "reference/notices#delivery",
    "/invitation": "guides/sign-in#passwords-and-sessions",
    "/new-trial": f"{_MANAGER}#set-up-a-trial",
    "/new-trial/manager": f"{_MANAGER}#managers-and-admins",
    "/new-trial/protocol": "reference/protocol",
    "/new-trial/redcap": "guides/redcap#start-a-draft-from-the-dictionary",
    "/notices": "reference/notices#types",
    "/notices/email": "reference/notices#email",
    "/people": f"{_MANAGER}#give-people-access",
    "/sign-in": "guides/sign-in#passwords-and-sessions",
    "/sign-in/reset": "guides/sign-in#reset-your-own-password",
    "/sign-in/second-factor": "guides/sign-in#set-up-a-second-factor",
    "/sign-on": "guides/sign-in#connect-an-account",
    "T": "guides/running-trial",
    "T/access": f"{_MANAGER}#give-people-access",
    "T/access/safeguards": "guides/safeguards",
    "T/access/safeguards/approvers": "guides/safeguards#require-a-second-approval",
    "T/access/safeguards/investigators": "guides/safeguards#name-investigators",
    "T/act-as": "guides/running-trial#rehearse-each-role",
    "T/activate": f"{_MANAGER}#set-up-a-trial",
    "T/amend": f"{_MANAGER}#amend-a-running-trial",
    "T/analysis": f"{_STATISTICIAN}#analyse-the-responses",
    "T/audit": "guides/monitor#review-the-record",
    "T/close-out": "guides/whole-trial#settle-what-is-outstanding",
    "T/close-out/flow": "guides/whole-trial#report-and-archive",
    "T/close-out/release": "guides/whole-trial#release-the-allocations",
    "T/codes": "guides/emergencies#unblind-a-patient-at-any-site",
    "T/committee": "guides/committee#read-the-reports",
    "T/committee/looks": "guides/committee#make-a-look",
    "T/design": f"{_STATISTICIAN}#choose-a-rule",
    "T/dosing": f"{_MANAGER}#stop-dosing",
    "T/edit": "reference/protocol",
    "T/emergencies": "guides/emergencies",
    "T/emergencies/code-break": "guides/emergencies#break-the-code-in-an-outage",
    "T/emergencies/code-break-file": "guides/emergencies#make-a-code-break-file",
    "T/emergencies/contacts": "guides/emergencies#name-the-contacts",
    "T/kits": f"{_SUPPLIER}#keep-the-sites-stocked",
    "T/kits/accountability": f"{_SUPPLIER}#the-accountability-log",
    "T/kits/collect": f"{_SUPPLIER}#returns-and-destruction",
    "T/kits/destroy": f"{_SUPPLIER}#returns-and-destruction",
    "T/kits/extend": f"{_SUPPLIER}#quarantine-and-extension",
    "T/kits/generate": f"{_SUPPLIER}#list-the-kits",
    "T/kits/quarantine": f"{_SUPPLIER}#quarantine-and-extension",
    "T/kits/release": f"{_SUPPLIER}#quarantine-and-extension",
    "T/kits/resupply": f"{_SUPPLIER}#resupply",
    "T/kits/sites": f"{_SUPPLIER}#stock-several-sites",
    "T/kits/upload": f"{_SUPPLIER}#a-packers-own-file",
    "T/kits/withdraw": f"{_SUPPLIER}#withdraw-a-batch",
    "T/lock": f"{_MANAGER}#lock-a-closed-trial",
    "T/monitoring": "explanation/monitoring",
    "T/patients": "guides/monitor#review-the-patients",
    "T/recovery": "guides/backup#recover-what-an-old-backup-lacks",
    "T/redcap": "guides/redcap#link-the-trial",
    "T/rehearse": "guides/running-trial#rehearse-each-role",
    "T/screening": f"{_STAFF}#keep-the-screening-log",
    "T/setup": f"{_MANAGER}#set-up-a-trial",
    "T/setup/people": f"{_MANAGER}#tables-of-sites-and-people",
    "T/setup/sites": f"{_MANAGER}#tables-of-sites-and-people",
    "T/status": f"{_MANAGER}#pause-or-close",
    "T/status/open": f"{_MANAGER}#open-the-sites",
    "T/stock": f"{_SUPPLIER}#keep-the-sites-stocked",
    "T/target": "guides/running-trial#recruitment",
    "T/trail": "guides/monitor#review-the-record",
    "T/unblind": "guides/emergencies#unblind-a-patient-at-any-site",
    "T/unlock": f"{_MANAGER}#lock-a-closed-trial",
    "T/webhooks": "reference/notices#webhooks",
    "S": _STAFF,
    "S/arms": "guides/whole-trial#release-the-allocations",
    "S/by-hand": f"{_STAFF}#when-the-service-cannot-be-reached",
    "S/confirm": f"{_STAFF}#enrol-a-patient",
    "S/enrol": f"{_STAFF}#enrol-a-patient",
    "S/import-allocations": f"{_MANAGER}#move-a-running-trial-to-equipoise",
    "S/import-responses": "reference/files#responses",
    "S/outage-sheet": "guides/emergencies#outage-sheets",
    "S/pharmacy": f"{_STAFF}#in-the-pharmacy",
    "S/redcap": "guides/redcap#settle-a-difference",
    "S/screening": f"{_STAFF}#keep-the-screening-log",
    "S/stock": f"{_STAFF}#kits",
    "S/stock/accountability": f"{_SUPPLIER}#the-accountability-log",
    "S/summary": f"{_MANAGER}#open-the-sites",
    "S/transfers": f"{_STAFF}#transfer-a-patient",
    "S/visits": f"{_STAFF}#kits",
    "P": f"{_STAFF}#record-responses",
    "P/actions/reinstate": f"{_STAFF}#withdraw-a-patient",
    "P/actions/unblind": f"{_STAFF}#unblind-a-patient-in-an-emergency",
    "P/actions/void": f"{_STAFF}#put-a-mistake-right",
    "P/actions/withdraw": f"{_STAFF}#withdraw-a-patient",
    "P/allocation": f"{_STAFF}#enrol-a-patient",
    "P/correct": f"{_STAFF}#put-a-mistake-right",
    "P/eligibility": f"{_STAFF}#put-a-mistake-right",
    "P/handed-over": f"{_STAFF}#the-wrong-kit",
    "P/id": f"{_STAFF}#put-a-mistake-right",
    "P/kit": f"{_STAFF}#kits",
    "P/transfer": f"{_STAFF}#transfer-a-patient",
}
_SHORT_FORMS = {"^/trials/[^/]+": "T", "^T/sites/[^/]+": "S", "^S/patients/[^/]+": "P"}
# These roles' overview has nothing of recruitment, so their own guide serves them better.
_OVERVIEWS: dict[Role | None, str] = {
    Role.SITE: _STAFF,
    Role.PHARMACIST: f"{_STAFF}#in-the-pharmacy",
    Role.SUPPLIER: _SUPPLIER,
}


def help_address(path: str, role: Role | None = None) -> str:
    for pattern, letter in _SHORT_FORMS.items():
        path = re.sub(pattern, letter, path)
    if path == "T" and role in _OVERVIEWS:
        return f"{ADDRESS}/{_OVERVIEWS[role]}"
    while path not in PARTS:
        path = path.rpartition("/")[0]
    return f"{ADDRESS}/{PARTS[path]}"


@cache
def files() -> dict[str, Path]:
    """All that is served, by what follows ADDRESS. No path is ever made from a request."""
    docs = _ROOT / "docs"
    found = [*docs.rglob("*.md"), *docs.glob("images/*"), *_ROOT.glob("examples/*.*")]
    return {_name(file.relative_to(_ROOT).as_posix()): file for file in found}


def _name(path: str) -> str:
    return path.removeprefix("docs/").removesuffix(".md").removesuffix("README")


class Chapter(NamedTuple):
    title: str
    sections: list[tuple[str, str]]  # Each as (anchor, heading)
    html: Markup


@cache
def chapter(file: Path) -> Chapter:
    """HTML in the Markdown is escaped, so the result can go into a page as it is."""
    markdown = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = markdown.parse(file.read_text(encoding="utf-8"))
    folder = file.parent.relative_to(_ROOT).as_posix()
    title, sections, seen = "", [], Counter[str]()
    for i, token in enumerate(tokens):
        if token.type == "heading_open":
            text = "".join(part.content for part in tokens[i + 1].children or ())
            # As GitHub makes anchors, so that the same links serve in both places.
            slug = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
            anchor = token.attrs["id"] = f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1
            title = title or text
            if token.tag == "h2":
                sections.append((anchor, text))
        # The content security policy allows no style attribute.
        if token.attrs.pop("style", None) == "text-align:right":
            token.attrs["class"] = "number"
        for part in token.children or ():
            _relink(part, folder)
    html = markdown.renderer.render(tokens, markdown.options, {})
    # What scrolls sideways must be within reach of the keyboard.
    html = html.replace("<table>", '<div class="scroll" tabindex="0"><table>')
    html = html.replace("</table>", "</table></div>").replace("<pre>", '<pre tabindex="0">')
    return Chapter(title, sections, Markup(html))


def _relink(token: Token, folder: str) -> None:
    """A link to a file that is not served, such as source code, is left as its text."""
    attribute = "src" if token.type == "image" else "href"
    url = urlsplit(str(token.attrs.get(attribute, "")))
    if url.scheme or not url.path:
        return
    name = _name(posixpath.normpath(f"{folder}/{url.path}"))
    if name in files():
        token.attrs[attribute] = f"{ADDRESS}/{name}" + (f"#{url.fragment}" if url.fragment else "")
    elif name == "openapi.json":
        token.attrs[attribute] = "/openapi.json"
    else:
        del token.attrs[attribute]
