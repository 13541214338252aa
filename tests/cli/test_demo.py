import re

import pytest

from tests.support.client import Api, ok
from tests.support.pages import Visitor
from tests.support.processes import is_gone


@pytest.mark.long
def test_the_demo_runs_both_centres_and_keeps_serving(installation):
    scratch = installation.directory / "scratch"
    scratch.mkdir()
    installation.environment = {"TMPDIR": str(scratch), "EQUIPOISE_DATABASE_URL": "must be ignored"}
    demo = installation.start("demo", "--port", 0)
    token = demo.expect(r"statistician +(eq_\S+)\n")[1]
    api = Api(demo.expect(r"Serving at (\S+) ")[1], None)

    sites = ok(api.call("GET", "/v1/trials/parkinson/report", token))["sites"]
    assert (sites["centre-1"]["n"], sites["centre-2"]["n"]) == (184, 108)
    assert sites["centre-1"]["bias"] == 0 < sites["centre-2"]["bias"]
    for name, site in sites.items():
        assert site["responses"] > 0.8 * site["n"]
        assert re.search(rf"{name} .* {site['loss']:.2f} +{site['bias']:.3f}\n", demo.output)

    demo.expect(r"HAR-004 is refused: eligibility.consent")
    assert len(set(re.findall(r"is given kit (\S+)", demo.output))) == 6

    password = demo.expect(r"Password: +(\S+)\n")[1]
    for login in demo.expect(r"User names: (.*)")[1].split(", "):
        home = Visitor(api.address).submit("/sign-in", login=login, password=password)
        assert "(synthetic demo)" in home.text

    family = demo.family()
    assert demo.ctrl_c() == 0
    assert all(map(is_gone, family))
    assert list(scratch.iterdir()) == []
    assert not installation.data_dir.exists()
