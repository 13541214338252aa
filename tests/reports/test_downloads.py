import csv
import io
import re
import threading

import numpy as np
import pytest

from app.audit.verification import verify_bundle
from app.formats.spreadsheets import inert
from app.protocol import wording
from app.protocol.design import Design
from app.protocol.rules import Rule
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text
from tests.support.histories import eventful, unpack

PATIENT = {"age": 46, "stage": "II"}
MARKUP = '<b>Étude</b> & "Ψυχή" Жизнь $\\frac$ 日本'


def rows(content):
    assert content.startswith(b"\xef\xbb\xbf")
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline="")))


@pytest.fixture(scope="module")
def trial(api):
    trial = api.trial(SEED, title=MARKUP, response=designs.VISITS)
    eventful(trial, np.random.default_rng(2), amended_rule={"coin": {"type": "efron"}})
    for name in ("007", "Müller, 7", "=1+1", "a;@SUM(A1)", "<i>x</i>"):
        ok(trial.enrol(name, PATIENT), 201)
    ok(
        trial.act(
            "007", "corrections", covariates={"age": 64}, reason=f"{MARKUP} " + "long " * 380
        ),
        201,
    )
    return trial


def test_the_csv_has_every_allocation_with_every_digit(trial):
    table, items = rows(trial.download("audit.csv")), trial.allocations()
    assert [row["receipt"] for row in table] == [item["receipt"] for item in items]
    for row, item in zip(table, items, strict=True):
        assert (row["arm"], row["status"], row["basis"]) == (
            item["arm"],
            item["status"],
            item["basis"],
        )
        if item["basis"] != "manual":
            assert (float(row["draw"]), float(row["probability_A"])) == (
                item["draw"],
                item["probabilities"]["A"],
            )
    assert [row["patient_id"] for row in table[-5:-1]] == [
        "007",
        "Müller, 7",
        "'=1+1",
        "a;'@SUM(A1)",
    ]
    assert (table[-5]["randomized_age"], table[-5]["current_age"]) == ("46", "64")


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        ("+44", "'+44"),
        ("-1", "-1"),
        ("-1+1", "'-1+1"),
        (" =1", "' =1"),
        ("a\n=1", "a\n'=1"),
        ("a-b", "a-b"),
    ],
)
def test_no_text_can_start_a_formula(text, safe):
    assert inert(text) == safe


def test_the_data_set_is_as_corrected_and_every_column_is_described(trial):
    files = unpack(trial.download("audit.zip"))
    data = rows(files["data.csv"])
    assert len(data) == 3 * trial.report()["overall"]["n"]
    assert "P4" not in {row["patient_id"] for row in data}
    assert [(r["age"], r["visit"]) for r in data if r["patient_id"] == "007"] == [
        ("64", v) for v in ("m1", "m2", "m3")
    ]
    assert next(r["response"] for r in data if r["patient_id"] == "P1") == "99"
    for name in ("data.csv", "audit.csv"):
        described = [row["column"] for row in rows(files["dictionary.csv"]) if row["file"] == name]
        assert described == list(rows(files[name])[0])


def test_a_covariate_named_like_a_column_keeps_its_own(api):
    trial = api.trial(
        covariates=[{"name": "arm", "type": "categorical", "levels": ["left", "right"]}]
    )
    arm = ok(trial.enrol("P1", {"arm": "left"}), 201)["arm"]
    (row,) = rows(unpack(trial.download("audit.zip"))["data.csv"])
    assert (row["arm"], row["covariate_arm"]) == (arm, "left")


def test_the_pdf_tells_the_whole_story_and_shows_text_as_text(trial):
    reply = trial.call("statistician", "GET", "/audit.pdf")
    assert reply.headers["content-disposition"] == f'attachment; filename="{trial.id}-audit.pdf"'
    text, head = pdf_text(reply), trial.events("unblinded_read")[-2]["hash"]
    for words in [
        '<b>Étude</b> & "Ψυχή" Жизнь $\\frac$ [U+65E5][U+672C]',
        "<i>x</i>",
        "REHEARSAL",
        head,
        ok(trial.as_admin("GET", ""))["seed_hash"],
        "and it holds",
        "atkinson, 1:1 → efron (p 0.667), 1:1",
        "Allocation concealment (item 9)",
        "For 22 of the allocations, patients were",
        "For 9 of the allocations, patients were",
        "One allocation was made by hand",
        "age 46 → 64",
        "Patient voided",
        "Emergency unblinding",
        f"{trial.report()['sites']['north']['loss']:.2f}",
        *(item["receipt"][:10] for item in trial.allocations()),
    ]:
        assert words in text
    assert len(re.findall(r"\blong\b", text)) == 380


@pytest.mark.parametrize("patients", [None, 0, 1])
def test_a_trial_with_little_in_it_still_downloads_and_verifies(api, rng, tmp_path, patients):
    trial = api.draft(covariates=[]) if patients is None else api.trial()
    trial.enrol_many(rng, patients or 0)
    (tmp_path / "a.zip").write_bytes(trial.download("audit.zip"))
    assert verify_bundle(tmp_path / "a.zip").holds
    assert ok(trial.call("statistician", "GET", "/analysis"))["pooled"]["sigma"] is None
    assert trial.download("analysis/qq.svg").startswith(b"<?xml")


def test_a_bundle_is_one_snapshot_while_sites_enrol(api, rng, tmp_path):
    trial, done = api.trial(), threading.Event()
    trial.enrol_many(rng, 5)
    trial.token("statistician")

    def enrol():
        for i in range(2000):
            if done.wait(0.02):
                return
            ok(trial.enrol(f"X{i}", designs.patient(rng)), 201)

    thread = threading.Thread(target=enrol)
    thread.start()
    (tmp_path / "a.zip").write_bytes(trial.download("audit.zip"))
    done.set()
    thread.join()
    verdict = verify_bundle(tmp_path / "a.zip")
    assert verdict.holds
    assert verdict.allocations < len(trial.allocations())


def test_every_rule_has_its_own_words():
    design, rules = Design(**designs.design(3)), designs.every_rule(3).values()
    assert len({wording.rule_in_words(design, Rule(**rule)) for rule in rules}) == len(rules)


def test_expected_ranges_follow_the_theory(api, rng):
    sites = [{"id": "north", "rule": {"coin": {"type": "random"}}}, {"id": "south"}]
    trial = api.trial(sites=sites)
    for site in ("north", "south"):
        trial.enrol_many(rng, 100, site)
    found = ok(trial.call("statistician", "GET", "/report/expected?points=4"))["sites"]
    north, south = found["north"][-1], found["south"][-1]
    # With q = 4, loss tends to χ²₄ at random (median 3.36), and to a fifth of it under atkinson.
    for band in (north["loss"], north["random_loss"], south["random_loss"]):
        assert (band["median"], band["high"]) == pytest.approx((3.36, 11.14), rel=0.12)
    assert south["loss"]["median"] == pytest.approx(3.36 / 5, rel=0.15)
    assert north["bias"]["high"] == south["random_bias"]["high"] == 0 < south["bias"]["low"]
