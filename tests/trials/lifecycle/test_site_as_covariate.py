import pytest

from tests.support.client import ok, pdf_text

LEVELS = {"type": "categorical", "levels": ["north", "south"]}


@pytest.mark.parametrize(
    ("name", "history", "warned"),
    [
        ("Site", "pooled", 1),
        ("centre", "pooled", 1),
        ("site", "per_site", 1),
        ("site", "pooled", 0),
    ],
)
def test_a_covariate_that_only_looks_like_the_site_is_warned_of(api, name, history, warned):
    trial = api.draft(covariates=[{"name": name, **LEVELS}], history=history)
    found = ok(trial.as_admin("GET", ""))["warnings"]
    assert sum("could name another" in each for each in found) == warned


def test_the_pdf_lists_the_sites_once(api):
    trial = api.trial(covariates=[{"name": "site", **LEVELS}], history="pooled")
    for site in LEVELS["levels"]:
        ok(trial.enrol("P1", {}, site), 201)
    words = pdf_text(trial.call("statistician", "GET", "/audit.pdf"))
    balance = words.rpartition("Covariate balance")[2].partition("Loss and selection bias")[0]
    whole, _, north = balance.partition("north Covariate")
    assert (whole.count("north"), whole.count("south"), north.count("north")) == (1, 1, 0)
