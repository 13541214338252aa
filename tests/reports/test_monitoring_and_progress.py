"""Balance tables, the monitoring page's ranges, and downloads that tell their progress."""

import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from pypdf import PdfReader

from app.audit.verification import verify_bundle
from app.reports import pool
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text
from tests.support.pages import Visitor, text

SITE = {"name": "site", "type": "categorical"}
MINIMIZED = {
    "history": "pooled",
    "covariates": [designs.AGE, designs.STAGE, SITE],
    "rule": {"coin": {"type": "minimization", "p": 0.8}},
}


@pytest.fixture(scope="module")
def trial(api):
    trial, rng = api.trial(SEED, **MINIMIZED), np.random.default_rng(8)
    for site in ("north", "south"):
        for made in trial.enrol_many(rng, 10, site):
            ok(trial.respond(made["patient_id"], round(rng.normal(30, 5), 1), site=site), 201)
    return trial


@pytest.fixture(scope="module")
def statistician(store, trial):
    return Visitor.in_role(store, trial, "statistician")


def test_the_bands_have_their_own_difference_and_a_site_lists_no_other(trial):
    report, items = trial.report(), trial.allocations()
    is_old = {arm: [i["covariates"]["age"] > 65 for i in items if i["arm"] == arm] for arm in "AB"}
    gap = abs(np.mean(is_old["A"]) - np.mean(is_old["B"]))
    balance = report["overall"]["balance"]
    assert balance["age"]["band_difference"] == pytest.approx(
        gap / np.std(is_old["A"] + is_old["B"], ddof=1)
    )
    assert "band_difference" not in balance["stage"]
    assert list(balance["site"]["levels"]) == ["north", "south"]
    south = report["sites"]["south"]
    assert south["balance"]["site"]["levels"] == {"south": south["counts"]}
    # q counts the intercept, age and two stages, and the other site only for the whole trial.
    for summary, q in ((south, 4), (report["overall"], 5)):
        assert summary["normalized_loss"] == pytest.approx(summary["loss"] / q)


def test_effects_allow_for_the_site_as_the_analysis_does(trial):
    analysis = ok(trial.call("statistician", "GET", "/analysis"))
    estimate = analysis["pooled"]["differences"][0]["estimate"]
    assert trial.report()["overall"]["effects"] == pytest.approx({"A": 0, "B": estimate})


def test_the_console_and_the_pdf_list_bands_under_their_factor(trial, statistician):
    overall = trial.report()["overall"]
    age, stage = overall["balance"]["age"], overall["balance"]["stage"]
    young = " ".join(
        f"{count} ({count / overall['counts'][arm]:.0%})"
        for arm, count in age["levels"]["<= 65"].items()
    )
    page = text(statistician.get(f"/trials/{trial.id}/monitoring"))
    pdf = pdf_text(trial.call("statistician", "GET", "/audit.pdf"))
    for words in (page, pdf):
        assert f"age, in bands {age['band_difference']:.2f} ≤ 65 {young} > 65" in words
        assert f"stage {stage['standardized_difference']:.2f} I " in words
    assert re.findall(r"([a-z]+) Covariate A B", pdf) == ["sites", "north", "south"]
    one_site = text(statistician.get(f"/trials/{trial.id}/monitoring", at="north"))
    assert "south" not in one_site.partition("Shares and covariate balance")[2]


def test_ranges_follow_and_are_kept_only_until_the_trial_changes(api, store, rng):
    trial = api.trial()
    trial.enrol_many(rng, 12)
    reader, path = Visitor.in_role(store, trial, "statistician"), f"/trials/{trial.id}/monitoring"
    monitor = Visitor.in_role(store, trial, "monitor")
    first = text(reader.get(path))
    assert "Patients 12" in first
    assert "Show the expected ranges" in first
    assert "Expected" not in first
    with_ranges = text(reader.get(path, ranges="true"))
    assert "middle 95% of 1,000 simulations" in with_ranges
    assert text(reader.get(path)) == with_ranges
    assert "Expected" not in text(reader.get(path, at="north"))
    assert monitor.get(path, ranges="true").status_code == 403

    ok(trial.act("P1", "corrections", covariates={"age": 19}, reason="Typo"), 201)
    corrected = text(reader.get(path))
    assert "Expected" not in corrected
    assert corrected != first
    reads = [event["data"]["what"] for event in trial.events("unblinded_read")]
    assert reads[:5] == ["report", "expected ranges", "report", "report", "report"]


def test_a_flag_is_the_same_everywhere_and_small_sites_have_no_pages(api, store, rng):
    """North sends an old patient whenever it foresees A. Blocks of two let it."""
    sites = [{"id": "north", "name": "North General"}, {"id": "south"}, {"id": "east"}]
    trial = api.trial(
        SEED, sites=sites, rule={"coin": {"type": "blocks", "sizes": [2], "strata": []}}
    )
    for i in range(16):
        arm = ok(trial.enrol(f"P{i}", {"age": 60, "stage": "I"}), 201)["arm"]
        ok(trial.enrol(f"Q{i}", {"age": 90 if arm == "B" else 30, "stage": "I"}), 201)
    for site in ("south", "east"):
        trial.enrol_many(rng, 3, site)
    found = ok(trial.call("statistician", "GET", "/report/expected?points=1"))
    assert found["overall"][-1]["flagged_sites"] == ["north"]
    assert [each[-1].get("flagged") for each in found["sites"].values()] == [["loss"], None, None]
    reader, path = Visitor.in_role(store, trial, "statistician"), f"/trials/{trial.id}/monitoring"
    assert "worse than expected at North General" in text(reader.get(path, ranges="true"))
    assert "Worse than expected" in text(reader.get(path, ranges="true", at="north"))
    assert "Worse than expected" not in text(reader.get(path, ranges="true", at="south"))
    pdf = pdf_text(trial.call("statistician", "GET", "/audit.pdf"))
    assert "Worse than expected (*): All sites; North General." in pdf
    assert re.findall(r"(\w+): course over", pdf) == ["sites", "General"]
    assert re.findall(r"(\w+) Covariate A B", pdf) == ["sites", "General"]


def test_the_charts_name_each_arm_as_text(api, store, rng):
    arms = ["Плацебо", "<b>&$x^$", "_low", "治療"]
    trial = api.trial(arms=arms)
    trial.enrol_many(rng, 1)
    reader = Visitor.in_role(store, trial, "statistician")
    page = reader.get(f"/trials/{trial.id}/monitoring", ranges="true").text
    empty = reader.get(f"/trials/{trial.id}/monitoring", ranges="true", at="south")
    assert "No patients here yet" in text(empty)
    _, _, share = re.findall(r"svg\+xml;base64,([\w+/=]+)", page)
    assert set(arms) <= set(ElementTree.fromstring(base64.b64decode(share)).itertext())
    pdf = pdf_text(trial.call("statistician", "GET", "/audit.pdf"))
    key = "Плацебо <b>&$x^$ _low [U+6CBB][U+7642] target now"
    assert key in pdf.partition("north: course over one patient ")[2]


def with_progress(visitor, trial, name):
    content = visitor.get(f"/trials/{trial.id}/{name}", progress="true").content
    fractions, ending, rest = re.match(rb"([0-9.\n]+)(.*)\n((?s:.*))", content).groups()
    return [float(each) for each in fractions.split()], ending.decode(), rest


def test_a_download_tells_its_progress_and_then_sends_the_file(
    trial, statistician, tmp_path, monkeypatch
):
    monkeypatch.setattr("app.web.pages.reports._SECONDS_BETWEEN_LINES", 0.005)
    fractions, ending, content = with_progress(statistician, trial, "audit.zip")
    assert fractions == sorted(fractions)
    assert any(0 < each < 1 for each in fractions)
    assert ending == f"file {len(content)} {trial.id}-audit.zip"
    (tmp_path / "audit.zip").write_bytes(content)
    assert verify_bundle(tmp_path / "audit.zip").holds
    assert trial.events("unblinded_read")[-2]["data"] == {"what": "audit.zip"}


def test_a_monitor_gets_the_blinded_copy_with_progress_too(trial, store):
    monitor = Visitor.in_role(store, trial, "monitor")
    _, _, content = with_progress(monitor, trial, "audit.pdf")
    assert "BLINDED COPY" in PdfReader(io.BytesIO(content)).pages[0].extract_text()
    assert monitor.get(f"/trials/{trial.id}/audit.zip", progress="true").status_code == 403


def test_a_download_that_fails_says_why(trial, statistician, monkeypatch):
    async def refuse(*_):
        raise pool.Busy("A reporting process stopped; try again.")

    monkeypatch.setattr(pool.ReportPool, "run", refuse)
    _, ending, rest = with_progress(statistician, trial, "audit.csv")
    assert (ending, rest) == ("failed A reporting process stopped; try again.", b"")


@pytest.mark.long
def test_every_report_works_at_2000_sites(api, store, rng, tmp_path):
    sites = [{"id": f"s{i}"} for i in range(2_000)]
    trial = api.trial(SEED, **MINIMIZED, sites=sites, response=designs.DEATH)
    with_patients = [f"s{i}" for i in range(0, 2_000, 9)]
    for site in with_patients:
        for name in ("P1", "P2"):
            ok(trial.enrol(name, designs.patient(rng), site), 201)
            ok(trial.respond(name, str(rng.choice(designs.DEATH["levels"])), site=site), 201)
    report, items = trial.report(), trial.allocations()
    columns = [
        [i["covariates"]["age"], *(i["covariates"]["stage"] == each for each in ("II", "III"))]
        + [i["site"] == site for site in with_patients]
        for i in items
    ]
    f, signs = np.array(columns, float), [1 if item["arm"] == "A" else -1 for item in items]
    assert report["overall"]["loss"] == pytest.approx(signs @ f @ np.linalg.pinv(f) @ signs)
    assert (len(report["sites"]), report["sites"]["s9"]["n"]) == (2_000, 2)

    analysis = ok(trial.call("statistician", "GET", "/analysis"))
    assert analysis["pooled"]["differences"][0]["standard_error"] > 0
    assert "not adjusted for site" in analysis["notes"][0]
    test = ok(trial.call("statistician", "POST", "/analysis/rerandomization", {"replicates": 19}))
    assert test["replicates"] == 19
    reader = Visitor.in_role(store, trial, "statistician")
    page = text(reader.get(f"/trials/{trial.id}/monitoring", ranges="true"))
    assert "middle 95% of 200 simulations" in page
    assert f"site ({len(with_patients)} with patients, not listed)" in page
    (tmp_path / "audit.zip").write_bytes(trial.download("audit.zip"))
    assert verify_bundle(tmp_path / "audit.zip").allocations == len(items)
