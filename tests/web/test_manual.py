"""The manual as the service has it, and each page's link to it."""

import re

import pytest

from app.web import manual
from tests.support.pages import Visitor, text
from tests.support.routes import PAGES

HELP = r'<a href="(/manual/[^"]*)" target="equipoise-manual">Help'


@pytest.fixture(scope="module")
def served(api):
    """To someone who has not signed in."""
    stranger = Visitor(api.address)
    return {f"/manual/{name}": stranger.get(f"/manual/{name}") for name in manual.files()}


def exists(served, link):
    address, _, anchor = link.partition("#")
    return address in served and (not anchor or f' id="{anchor}"' in served[address].text)


def test_every_page_links_to_a_part_that_exists(api, busy, served):
    for (method, path), roles in PAGES.items():
        if method == "GET" and "." not in path:
            (link,) = re.findall(HELP, busy.visitors[roles[-1]].get(busy.address(path)).text)
            assert exists(served, link), path
            assert link != "/manual/" or path == "/", path
    for path in ("/sign-in", "/nowhere"):
        (link,) = re.findall(HELP, Visitor(api.address).get(path).text)
        assert exists(served, link)
    assert [part for part in manual.PARTS.values() if not exists(served, f"/manual/{part}")] == []


@pytest.mark.parametrize(
    ("path", "part"),
    [
        ("/trials/kits/sites/stock/patients/3/transfer", "guides/site-staff#transfer-a-patient"),
        ("/trials/a/sites/b/stock/new-page", "guides/site-staff#kits"),
        ("/trials/a/new-page", "guides/running-trial"),
        ("/new-page", ""),
    ],
)
def test_a_page_has_its_own_part_or_that_of_the_page_above_it(path, part):
    assert manual.help_address(path) == f"/manual/{part}"


def test_the_manual_is_whole_and_needs_nothing_that_the_policy_forbids(served):
    assert {reply.status_code for reply in served.values()} == {200}
    assert served["/manual/images/overview.png"].headers["content-type"] == "image/png"
    assert "Guide for site staff" in text(served["/manual/guides/site-staff"])
    for address, reply in served.items():
        if reply.headers["content-type"].startswith("text/html"):
            assert "style-src 'self'" in reply.headers["content-security-policy"]
            article = reply.text.partition("<article")[2].partition("</article>")[0]
            assert not re.search(r"<(script|style)|<[^>]* style=", article), address
            for link in re.findall(r'<(?:a|img) (?:href|src)="(?!https:|/openapi)([^"]*)', article):
                assert exists(served, address + link if link[0] == "#" else link), (address, link)


def test_a_file_that_is_not_part_of_the_manual_is_not_found(api):
    for name in ("guides/nothing", "guides", "pyproject.toml"):
        assert Visitor(api.address).get(f"/manual/{name}").status_code == 404
