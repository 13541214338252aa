"""Synthetic years of supply: what they waste, and what a site could learn. Run with -s to see."""

import random

import pytest
from sqlalchemy import select

from app.integrations.notices import NoticeType
from app.storage.settings import Outbound
from app.storage.tables import notices
from app.trials.kits import resupply
from app.web.setup.sites import _SAFE_SUPPLY
from tests.support import guessing
from tests.support.clock import store_with_clock
from tests.support.serving import serving
from tests.support.supply_year import SHIPPING_DAYS, Year

SUPPLY = {
    **_SAFE_SUPPLY,
    "resupply": {**_SAFE_SUPPLY["resupply"], "shipping_days": SHIPPING_DAYS},
    "schedule": [{"visit": f"week {w}", "day": 7 * w, "window": w and 7} for w in (0, 4, 8, 12)],
}
SITE_SIZES = [1, 1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 10]
# The guesses take minutes, so only the soak test makes them.
with_and_without_guesses = pytest.mark.parametrize(
    "samples", [pytest.param(0, marks=pytest.mark.long), pytest.param(10, marks=pytest.mark.soak)]
)


@pytest.fixture
def new_year(new_database, data_dir, rng, monkeypatch):
    monkeypatch.setattr("app.trials.kits.shipments._RANDOM", random.Random(2040))
    with store_with_clock(data_dir, new_database()) as store, serving(store) as api:
        yield lambda *arguments: Year(api, store, rng, *arguments)


def told(year, kind):
    with year.store.snapshot() as db:
        return list(db.scalars(select(notices.c.data).where(notices.c.type == kind)))


def assert_concealed(year, rng, samples):
    print(f"\n{dict(year.tally)}")
    assert guessing.is_every_arm_in_doubt(year)
    if samples:
        print(figures := guessing.guesses(year, rng, samples))
        assert figures["guessed rightly"] < 0.8 * figures["patients"]


@with_and_without_guesses
def test_a_year_runs_on_the_proposals_alone(new_year, rng, samples):
    year, short = new_year(SITE_SIZES, 450, SUPPLY, [(450, 240), (650, 730)]), {}

    def approve_on_weekdays(year):
        is_reviewed = year.day % 14 == 0
        for _ in range(2 * is_reviewed):
            with year.store.transaction() as db:
                resupply.review(db, Outbound(), year.trial.id)
        if year.today.weekday() < 5 and (sent := year.approve()) and is_reviewed:
            short[str(year.today)] = sent

    tally = year.live(approve_on_weekdays).tally
    assert tally["turned away"] == 0
    assert tally["given"] == 4 * tally["enrolled"]
    assert tally["refused"] < 0.01 * 450
    assert tally["expired"] + tally["left"] < 0.25 * tally["given"]
    assert year.trial.verdict()["holds"]
    assert_concealed(year, rng, samples)
    proposals = told(year, NoticeType.RESUPPLY)
    assert sorted((n["day"], set(n["sites"])) for n in proposals) == sorted(short.items())
    assert [notice["expires"] for notice in told(year, NoticeType.KITS_EXPIRING)] == ["2040-08-29"]


def starved(new_year, supply, ship):
    year = new_year([1, 2, 3, 4], 160, supply, [(400, 730)]).live(ship)
    assert year.tally["refused"] >= 10
    return year


@pytest.mark.soak
def test_equal_boxes_give_patients_away_when_a_site_runs_out(new_year, rng):
    year = starved(new_year, {}, lambda year: year.ship_when_out(per_arm=6))
    print(f"\n{dict(year.tally)}\n{(figures := guessing.guesses(year, rng, 10))}")
    assert figures["99% sure and right"] >= 15


@with_and_without_guesses
def test_boxes_drawn_in_ratio_leave_every_arm_in_doubt_when_a_site_runs_out(new_year, rng, samples):
    year = starved(new_year, {"reserve": 1}, lambda year: year.ship_when_out(about=12))
    assert_concealed(year, rng, samples)


@with_and_without_guesses
def test_so_do_proposals_that_are_approved_too_seldom(new_year, rng, samples):
    year = starved(new_year, SUPPLY, lambda year: year.day % 56 or year.approve())
    assert_concealed(year, rng, samples)
