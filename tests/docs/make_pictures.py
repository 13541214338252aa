"""Remakes docs/images from the tutorial and a guide: `python -m tests.docs.make_pictures`."""

import tempfile
from functools import partial
from io import BytesIO
from itertools import takewhile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from app.storage.settings import Settings
from app.storage.store import open_store
from tests.docs import tutorial
from tests.docs.whole_trial import WholeTrial
from tests.support.browser import PASSWORD, Window, launch, signed_in
from tests.support.pages import Visitor
from tests.support.processes import ROOT
from tests.support.serving import serving

TITLE = "Complex care in Parkinson's disease"
WIDTH = 1000
HEIGHTS = {"amendment-review": 900, "close-out": 1600, "flow": 900, "release": 760}


def save_small(content, path):
    image = Image.open(BytesIO(content)).convert("RGB")
    image.thumbnail((WIDTH, 2 * WIDTH))
    image.quantize(128, method=Image.Quantize.FASTOCTREE).save(path, optimize=True)


def photograph(window, path, height):
    window.page.set_viewport_size({"width": WIDTH, "height": height})
    window.page.wait_for_load_state("networkidle")
    save_small(window.page.screenshot(), path)


def add_person(admin, name, login, role, site=None):
    admin.click("People and tokens")
    admin.click("Add a person")
    admin.fill({"Full name": name, "User name": login})
    admin.page.get_by_label("Role").select_option(role)
    if site:
        admin.page.get_by_label("Site", exact=True).select_option(site)
    admin.click("Add")


def visit_console(browser, link, folder):
    reader = Window(browser, link.partition("/invitation/")[0])
    reader.page.goto(link)
    reader.fill({"Full name": "Tutorial reader", "User name": "reader", **PASSWORD})
    reader.click("Set password and sign in")
    reader.click(TITLE)
    add_person(reader, "Tutorial reader", "reader", "statistician")
    reader.click("Give myself the role")
    reader.click("Monitoring")
    photograph(reader, folder / "monitoring.png", 900)
    reader.click("Audit report")
    reader.click("Verify the record")
    assert "probabilities of 41 allocations" in reader.reads()
    photograph(reader, folder / "verified.png", 700)
    reader.click("Overview")
    photograph(reader, folder / "overview.png", 700)

    add_person(reader, "Centre 2 nurse", "nurse", "site", "centre-2")
    site = Window(browser, reader.address)
    site.page.goto(reader.page.locator("#secret").inner_text())
    site.fill(PASSWORD)
    site.click("Set password and sign in")
    site.click("Enrol at centre-2")
    site.fill({"Patient id": "P042", "bdi": 12, "hoehn_yahr": 2.5})
    site.click("Continue")
    site.click("Randomize")
    photograph(site, folder / "allocation.png", 640)


def follow_whole_trial(folder):
    def see(window, name):
        photograph(window, folder / f"trial-{name}.png", HEIGHTS.get(name, 640))

    with (
        tempfile.TemporaryDirectory() as home,
        open_store(Settings(Path(home))) as store,
        serving(store) as api,
        sync_playwright() as playwright,
    ):
        window = partial(Window, launch(playwright))
        WholeTrial(window, see).follow(signed_in(window, Visitor.holding(api, store, ("admin",))))


def make_pictures(folder):
    follow_whole_trial(folder)
    before_closing = takewhile(lambda step: "/close" not in step, tutorial.steps())
    with (
        tempfile.TemporaryDirectory() as home,
        tutorial.shell([*before_closing, "read -r"], Path(home)) as shell,
        sync_playwright() as playwright,
    ):
        line = next(line for line in shell.stdout if "/invitation/" in line)
        link = next(word for word in line.split() if "/invitation/" in word)
        visit_console(launch(playwright), link, folder)
        save_small(Path(home, tutorial.FOLDER, "design.png").read_bytes(), folder / "design.png")


if __name__ == "__main__":
    make_pictures(ROOT / "docs/images")
