from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from tests.support.load import SITES, SUPPLY, SiteClient, assert_kits_sound, assert_shipped_once


def race(trial, addresses, clients, per_arm):
    """More patients come than there are kits. Each is sent twice, and asks for a further kit."""
    for site in SITES:
        trial.stock_up(per_arm, site)
        trial.stock_up(per_arm, site, expires="2001-01-01")
    work = [i for i in range(2 * per_arm * len(SITES) + clients) for _ in range(2)]

    def run(number, client):
        replies = []
        for i in work[number::clients]:
            address = addresses[number % len(addresses)]
            replies.append(client.enrol(address, i))
            if replies[-1].is_success and i % 4 == 0:
                further = client.post(address, i, f"/P{i}/kits", {"reason": "x", "request_id": "1"})
                assert further.status_code in (200, 201, 409)
        return replies

    with ThreadPoolExecutor(clients) as pool:
        shares = pool.map(run, range(clients), [SiteClient(trial) for _ in range(clients)])
        replies = [reply for share in shares for reply in share]

    statuses = Counter(reply.status_code for reply in replies)
    assert set(statuses) == {200, 201, 409}
    assert len({reply.text for reply in replies if reply.is_error}) == 1
    items = assert_kits_sound(trial, [reply.json() for reply in replies if reply.is_success])
    assert len(items) == statuses[201]
    assert max(len(item["kits"]) for item in items) <= 2
    left = {
        (k["site"], k["arm"])
        for k in trial.kits().values()
        if k["status"] == "at_site" and not k["expires"]
    }
    assert len(left) == len(dict(left))  # Each site ran out of one of its two arms.
    print(f"\n{len(replies)} enrolments from {clients} clients: {dict(statuses)}")


def race_to_supply(trial, addresses, clients):
    """Every client sends the same request at the same moment."""
    each, barrier = [SiteClient(trial) for _ in range(clients)], Barrier(clients)

    def once(send):
        def run(number):
            barrier.wait(60)
            return send(each[number], addresses[number % len(addresses)])

        with ThreadPoolExecutor(clients) as pool:
            replies = sorted(pool.map(run, range(clients)), key=lambda reply: -reply.status_code)
        assert [reply.status_code for reply in replies] == [201] + [200] * (clients - 1)
        return [reply.json() for reply in replies]

    def named(path, **body):
        first, *repeats = once(lambda c, at: c.supply(at, path, {**body, "request_id": path}))
        assert all(repeat == first for repeat in repeats)
        return first

    trial.stock_up(3, SITES[0])
    each[0].enrol(addresses[0], 0)
    assert len({reply["kit"] for reply in once(lambda c, at: c.visit(at, 0))}) == 1
    assert named("/kits/generate", per_arm=30)["added"] == len(trial.kits()) - 6 == 60
    sent = [named("/shipments", site=SITES[0], about=4)]
    sent += named("/resupply", sites=SITES[1:2])["items"]
    # With no name, the others find that nothing more is needed.
    sent += [
        box for reply in once(lambda c, at: c.supply(at, "/resupply", {})) for box in reply["items"]
    ]
    assert [box["site"] for box in sent] == SITES
    assert_shipped_once(trial, sent)
    assert [len(item["kits"]) for item in assert_kits_sound(trial, [])] == [2]


def stocked(api, **fields):
    sites = [{"id": site} for site in SITES]
    return api.trial(blinding="blinded", kits=True, sites=sites, **fields)


def test_a_visit_and_a_shipment_that_are_asked_for_at_once_happen_once(api):
    race_to_supply(stocked(api, supply=SUPPLY), [api.address], clients=4)


def test_a_few_clients_race_for_the_last_kits(api):
    race(stocked(api), [api.address], clients=6, per_arm=2)


@pytest.mark.long
def test_32_clients_race_for_the_last_kits_through_two_processes(installation):
    first, second = installation.serve(), installation.serve()
    api = installation.api(first)
    for per_arm in (3, 3, 3, 40):
        race(stocked(api), [first.address, second.address], clients=32, per_arm=per_arm)
    race_to_supply(stocked(api, supply=SUPPLY), [first.address, second.address], clients=32)
