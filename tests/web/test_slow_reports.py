from pathlib import Path

import pytest
from playwright.sync_api import expect

from app.audit.verification import verify_bundle
from app.web.page import COOKIE
from tests.support.pages import Visitor


@pytest.mark.long
def test_ranges_follow_the_figures_and_a_download_shows_its_progress(api, store, rng, window):
    trial = api.trial(arms=["usual care", "<b>new</b> & $x$"])
    trial.enrol_many(rng, 40)
    secret, reader = Visitor.in_role(store, trial, "statistician").secret, window(api.address)
    reader.context.add_cookies([{"name": COOKIE, "value": secret, "url": api.address}])
    page = reader.page
    page.goto(f"/trials/{trial.id}/monitoring")
    page.get_by_text("middle 95% of 1,000 simulations").wait_for()
    assert page.evaluate("[...document.querySelectorAll('.charts img')].length") == 3
    page.wait_for_function("[...document.images].every((image) => image.naturalWidth > 0)")
    reader.inspect("monitoring with ranges")

    reader.click("Audit report")
    link, held = page.get_by_role("link", name="Audit bundle (ZIP)"), []
    page.route("**/audit.zip?progress=true", lambda route: held.append(route))
    link.click()
    expect(page.get_by_role("progressbar", name="Audit bundle (ZIP)")).to_be_visible()
    reader.inspect("download under way")
    held.pop().fulfill(body="0.5\nfile 100 cut-short.zip\nPK")
    page.get_by_text("Nothing was downloaded. The connection was lost.").wait_for()

    page.unroute("**/audit.zip?progress=true")
    with page.expect_download() as download:
        link.click()
    assert download.value.suggested_filename == f"{trial.id}-audit.zip"
    assert verify_bundle(Path(download.value.path())).allocations == 40
    page.get_by_text(f"Downloaded {trial.id}-audit.zip.").wait_for()
