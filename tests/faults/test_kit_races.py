from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.load import SITES, SiteClient, assert_kits_sound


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


def stocked(api):
    return api.trial(blinding="blinded", kits=True, sites=[{"id": site} for site in SITES])


def test_a_few_clients_race_for_the_last_kits(api):
    race(stocked(api), [api.address], clients=6, per_arm=2)


@pytest.mark.long
def test_32_clients_race_for_the_last_kits_through_two_processes(installation):
    first, second = installation.serve(), installation.serve()
    api = installation.api(first)
    for per_arm in (3, 3, 3, 40):
        race(stocked(api), [first.address, second.address], clients=32, per_arm=per_arm)
