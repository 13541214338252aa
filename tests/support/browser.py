"""Chromium, driven by Playwright, with every page checked as it is seen."""

import os
import re
import shutil
from pathlib import Path

import pytest

NO_BROWSER = (
    "The browser tests were skipped. To run them, install Chromium (apt-get install chromium, or "
    ".venv/bin/playwright install chromium), or set EQUIPOISE_TEST_BROWSER to its path."
)
PASSWORD = {"New password": "correct horse battery", "New password again": "correct horse battery"}
DESKTOP, PHONE = {"width": 1200, "height": 760}, {"width": 375, "height": 700}
# Emulating a GPU, and drawing a toolbar that nobody sees, cost nearly as much as the pages do.
# This list of features replaces Playwright's, so it repeats those that bear on these tests.
_UNWANTED = """
    InitialWebUI PreloadTopChromeWebUI WebUIReloadButton
    WebUIOmniboxPopup WebUIOmniboxAimPopup WebUIOmniboxFullPopup
    AimEnabled AvoidUnnecessaryBeforeUnloadCheckSync DestroyProfileOnBrowserClose
    HttpsFirstBalancedModeAutoEnable HttpsUpgrades LensOverlay MediaRouter
    NetworkTimeServiceQuerying OptimizationHints PaintHolding PreconnectToSearch
"""
_LEAN = [
    "--disable-gpu",
    "--disable-software-rasterizer",
    "--disable-features=" + ",".join(_UNWANTED.split()),
]
# The rest of axe-core's result is large, and slow to bring out of the browser.
_VIOLATIONS = "axe.run({resultTypes: ['violations']}).then(result => result.violations)"


def launch(playwright):
    names = ("chromium", "chromium-browser", "google-chrome")
    places = [os.environ.get("EQUIPOISE_TEST_BROWSER"), *map(shutil.which, names)]
    for place in [*places, playwright.chromium.executable_path]:
        if place and Path(place).exists():
            return playwright.chromium.launch(executable_path=place, args=_LEAN)
    pytest.skip(NO_BROWSER)


def signed_in(window, visitor, **options):
    from app.web.page import COOKIE  # xdist's controller loads this module, and needs no more.

    opened = window(visitor.address, **options)
    opened.context.add_cookies([{"name": COOKIE, "value": visitor.secret, "url": visitor.address}])
    return opened


class Window:
    """One person's browser. It notes every console error and every request to another host."""

    def __init__(self, browser, address, **options):
        self.address, self.faults = address, []
        self.submissions = []  # Every request that is not a GET, from any tab or script
        self.context = browser.new_context(base_url=address, viewport=DESKTOP, **options)
        self.context.set_default_timeout(300_000)
        self.context.on("request", self._note_request)
        self.page = self.context.new_page()
        self.page.on(
            "console", lambda m: m.type in ("error", "warning") and self.faults.append(m.text)
        )
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))

    def _note_request(self, request):
        if request.method != "GET":
            self.submissions.append(request.url)
        if not request.url.startswith((self.address + "/", "data:")):
            self.faults.append(request.url)

    def fill(self, values):
        for label, value in values.items():
            self.page.get_by_label(label, exact=True).fill(str(value))

    def click(self, name):
        """A link or a button, waiting for the page that it leads to."""
        main = self.page.get_by_role("link", name=name, exact=True)
        with self.page.expect_navigation():
            main.or_(self.page.get_by_role("button", name=name, exact=True)).first.click()

    def reads(self):
        return " ".join(self.page.locator("main").inner_text().split())

    def expect_refusal(self, status):
        """Chromium reports every reply of 400 or more as a console error."""
        (fault,) = self.faults
        assert f"status of {status}" in fault
        self.faults.clear()

    def inspect(self, name):
        """No serious violation of axe-core's rules, and nothing wider than a phone."""
        from axe_playwright_python.base import AXE_SCRIPT

        for label, size in (("phone", PHONE), ("desktop", DESKTOP)):
            self.page.set_viewport_size(size)
            assert self.page.evaluate("document.documentElement.scrollWidth") <= size["width"], name
            if folder := os.environ.get("EQUIPOISE_TEST_SCREENSHOTS"):
                file = f"{label}-{re.sub(r'[^a-z0-9]+', '-', name.lower())}.png"
                self.page.screenshot(path=Path(folder, file), full_page=True)
        self.page.evaluate(AXE_SCRIPT)
        violations = self.page.evaluate(_VIOLATIONS)
        grave = [v for v in violations if v["impact"] in ("serious", "critical")]
        assert [(v["id"], v["nodes"][0]["html"]) for v in grave] == [], name
